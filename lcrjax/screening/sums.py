"""Notice the sums that the readings obey, and those that they contradict."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lcrjax.core.robust import closest
from lcrjax.reporting.tables import label

# A total's parts are looked for among this many series that follow it best, on this many steps.
_CANDIDATES, _STEPS, _LEAST_STEPS = 8, 96, 12


def about_sums(given: list[np.ndarray], x: np.ndarray, y: np.ndarray, names: Any) -> Iterator[str]:
    """Yield sentences about sums that fail, and about those that hold but were not given."""
    sums = [np.bincount(own, [-1] + [1] * (len(own) - 1), len(y)) for own in given]
    for identity in sums:
        rows = np.flatnonzero(identity)
        if broken := int(_misses(identity[rows], x[rows]).sum()):
            yield (
                f"{_spelled(identity, names)} fails at {broken:,} steps, where readings contradict "
                "it or the bounds. Readings are kept as they are."
            )
    known = {tuple(np.flatnonzero(identity)) for identity in sums}
    found = [i for i in _noticed(y) if tuple(np.flatnonzero(i)) not in known]
    if found and np.isnan(y[np.any(found, 0)]).any():
        more = f" So do {len(found) - 1:,} more sums." * (len(found) > 1)
        yield (
            f"{_spelled(found[0], names)} holds in all observed rows.{more} For the fills to obey "
            "it, pass it to --sum (sums=)."
        )


def _noticed(y: np.ndarray) -> Iterator[np.ndarray]:
    if not 3 <= len(y) <= 4096 or y.shape[1] < _LEAST_STEPS:
        return
    counts = (y == y).sum(0)
    steps = np.argsort(-counts + np.arange(len(counts)) * 0.618034 % 1 * len(y) / 20)
    wide = y[:, np.sort(steps[:1024])].astype(float)
    sample, changes = y[:, steps[:_STEPS]].astype(float), np.nan_to_num(np.diff(wide))
    changes /= abs(changes).max(1, keepdims=True) + 1e-300
    partners = closest(changes, changes, _CANDIDATES)[0]
    subsets = np.indices([2] * partners.shape[1]).reshape(partners.shape[1], -1).T
    subsets = subsets[subsets.sum(1) > 1]
    gap, values = np.isnan(sample), np.nan_to_num(sample)
    largest = values.sum(1).argmax()
    for total, rows in enumerate(partners):
        usable = subsets[~subsets[:, rows < 0].any(1)].astype(float)
        whole = (usable @ gap[rows] == 0) & ~gap[total][None]
        same = np.isclose(usable @ values[rows], values[total][None], 1e-6, 0) & whole
        fits = (same == whole).all(1) & ((same & (values[total] != 0)).sum(1) >= 3)
        choices = [rows[subset > 0] for subset in usable[fits][:1]]
        for parts in choices or [np.delete(np.arange(len(y)), total)] * int(total == largest):
            identity = np.bincount(parts, minlength=len(y)) - (np.arange(len(y)) == total)
            own = y[identity != 0]
            telling = (np.isfinite(own).all(0) & (y[total] != 0)).sum() >= _LEAST_STEPS
            if (
                telling
                and np.nan_to_num(own).any(1).all()
                and not _misses(identity[identity != 0], own).any()
            ):
                yield identity


def _misses(signs: np.ndarray, x: np.ndarray) -> np.ndarray:
    x = x.astype(float)
    whole = ~(x % 1 > 0).any()
    return abs(signs @ x) > (0 if whole else 1e-5) * abs(x).sum(0)


def _spelled(identity: np.ndarray, names: Any) -> str:
    parts = [label(names[i]) for i in np.flatnonzero(identity > 0)]
    return f"{label(names[identity.argmin()])} = {' + '.join(parts[:8])}" + " + …" * (
        len(parts) > 8
    )
