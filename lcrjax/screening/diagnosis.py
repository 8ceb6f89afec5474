"""Point out what a person should look at before they trust a fill. Nothing here changes a value."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from lcrjax.core.runs import runs
from lcrjax.model.state.days import WEEK
from lcrjax.model.state.health import Reason
from lcrjax.model.terms.stuck import stuck_length
from lcrjax.reporting.tables import label

_THIN = 0.2
_NAMED = 12
# The days from which a span can hide a season.
_SEASON = 14
# Readings pile up at a limit if it has this many, and this many times those of the next value.
_PILE, _PILED = 5, 3


def about_readings(
    y: np.ndarray, names: Any, fills: np.ndarray, period: int | None
) -> Iterator[str]:
    """Yield sentences about the series that never move, or have few readings for their fills."""
    counts, low = np.count_nonzero(y == y, 1), np.fmin.reduce(y, 1)
    still = (counts >= stuck_length(period)) & (low == np.fmax.reduce(y, 1))
    if stuck := [(0, names[i], f"always {low[i]:g}") for i in np.flatnonzero(still)]:
        yield f"Values look stuck: {_listing(stuck)}."
    if len(rows := np.flatnonzero((fills > 0) & (counts < _THIN * y.shape[1]))):
        thin = [(fills[i], names[i], f"{counts[i] / y.shape[1]:.0%} observed") for i in rows]
        yield f"Fills rest on little data: {_listing(thin)}."


def _listing(hits: Sequence[tuple[Any, Any, str]]) -> str:
    worst = sorted(hits, key=lambda hit: -hit[0])[:_NAMED]
    text = ", ".join(f"{label(name)} ({detail})" for _, name, detail in worst)
    return text + (f" and {len(hits) - _NAMED} more series" if len(hits) > _NAMED else "")


def about_faults(reasons: np.ndarray, names: Any) -> Iterator[str]:
    """Yield a sentence about the readings that screening would reject."""
    faults = []
    for row in np.flatnonzero(reasons.any(1)):
        counts = np.bincount(reasons[row])[1:]
        kinds = (f"{n:,} {Reason(i).name.lower()}" for i, n in enumerate(counts, 1) if n)
        faults.append((counts.sum(), names[row], ", ".join(kinds)))
    if faults:
        yield (
            f"Screening would reject {np.count_nonzero(reasons):,} of the readings: "
            f"{_listing(faults)}. They are kept; --screen (screen=True) fills them instead."
        )


def about_limits(
    y: np.ndarray, filled: np.ndarray, names: Sequence[Any], kinds: Callable[[], np.ndarray]
) -> Iterator[str]:
    """Yield a sentence about fills that pass a value at which the readings pile up."""
    for end, option, word in ((np.fmax, "--max", "ceiling"), (np.fmin, "--min", "floor")):
        limits, found = end.reduce(y, 1), []
        for i in np.flatnonzero((end.reduce(filled, 1) != limits) & (limits == limits)):
            rest = y[i][y[i] != limits[i]]
            beside = int((rest == end.reduce(rest, initial=np.nan)).sum())
            if beside and len(y[i]) - len(rest) >= max(_PILE, _PILED * beside):
                found.append(int(i))
        if found := found and np.compress(kinds()[found] != "meter", found).tolist():
            own = {f"{_quantity(names[i])}={limits[i]:.12g}" for i in found}
            if len(own) > 1 and (limits[found] == end.reduce(limits)).all():
                own = {f"{limits[found[0]]:.12g}"}
            options = " ".join(f"{option} {shlex.quote(text)}" for text in sorted(own)[:_NAMED])
            some = _listing([(0, names[i], f"{limits[i]:.12g}") for i in found])
            yield (
                f"Fills pass what looks like a {word} of the readings: {some}. "
                f"{options} (bounds=) keeps them within it."
            )


def _quantity(name: Any) -> Any:
    return name[-1] if isinstance(name, tuple) else name


def about_short(short: np.ndarray, names: Sequence[Any], permanent: int) -> str:
    """Return a sentence about the series that are expanded."""
    rows = np.flatnonzero(short)
    named = ", ".join(label(names[i]) for i in rows[:3])
    return (
        f"Short counts ({named}{f' and {len(rows) - 3:,} more' * (len(rows) > 3)}) take their week "
        f"and year from {permanent:,} permanent series. Their level rests on their own few days."
    )


def about_seasons(
    y: np.ndarray, filled: np.ndarray, period: int | None, when: Callable[[int], str]
) -> Iterator[str]:
    """Yield a sentence about the longest filled span in which no series has a reading."""
    _, start, length = runs((np.isnan(y).all(0) & ~np.isnan(filled).all(0))[None])
    if period and period > WEEK and length.max(initial=0) >= _SEASON * period:
        first, steps = int(start[length.argmax()]), int(length.max())
        yield (
            f"No series has a reading from {when(first)} to {when(first + steps - 1)}, and no "
            "other year shows that season. Its intervals are as wide as the other weeks vary; a "
            "holiday season can lie beyond them. Add last year to the table."
        )
