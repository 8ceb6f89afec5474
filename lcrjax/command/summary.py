"""Say what was read and done, in plain lines."""

import collections
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np
import pandas as pd

from lcrjax.command.ending import printable
from lcrjax.command.settings import Settings
from lcrjax.data.bank import Bank
from lcrjax.data.stamps import HOUR
from lcrjax.imputation.results import Imputation
from lcrjax.model.fitted import Model
from lcrjax.reporting.tables import label, percent
from lcrjax.reporting.totals import period_starts, rest_of_days

_ROW_COUNTS = {
    "rows_added": "absent added",
    "rows_merged": "merged into a shared slot",
    "rows_moved": "moved to the nearest slot",
    "rows_unsorted": "out of order",
    "rows_never_existed": "empty ones dropped, at times that summer time skips",
}


def say(settings: Settings, lines: Iterable[str], doubts: list[str]) -> None:
    """Print a summary and its warnings."""
    for line in [*(() if settings.quiet else lines), *(f"Warning: {doubt}" for doubt in doubts)]:
        click.echo(printable(line), err=True)


def _some(names: list[Any], most: int = 6) -> str:
    shown = ", ".join(str(name) or "(unnamed)" for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def what_was_read(source: str, bank: Bank) -> Iterator[str]:
    """Yield lines about the file, its columns and its rows."""
    layout, (series, steps) = bank.layout, bank.values.shape
    grid = f" of {layout['step']}" if layout.get("step") else ""
    facts = [
        layout["shape"],
        layout.get("encoding"),
        "hours across" * ("hours_across" in layout),
        "transposed" * layout.get("transposed", False),
    ]
    facts += [f"{key} {layout[key]!r}" for key in ("separator", "sheet") if key in layout]
    form = ", ".join(filter(None, facts))
    yield f"Read {source} ({form}): {series:,} series, {steps:,} steps{grid}."
    by_role = collections.defaultdict(list)
    for name, role in layout.get("roles", {}).items():
        by_role[role].append(name)
    if by_role:
        yield (
            "Columns: "
            + "; ".join(f"{role}: {_some(names)}" for role, names in by_role.items())
            + "."
        )
    rows = [f"{layout[key]:,} {words}" for key, words in _ROW_COUNTS.items() if layout.get(key)]
    if layout.get("conflicts"):
        rows.append(f"{layout['conflicts']:,} cells in conflict averaged")
    if skipped := layout.get("rows_skipped"):
        rows.append(f"title, unit or footer rows skipped: {_some(skipped)}")
    if rows:
        yield f"Rows: {layout['rows_read']:,} read; {'; '.join(rows)}."
    if source := layout.get("date_from", ""):
        yield f"The table has times of day only, so its date comes from {source!r}."
    if flags := layout.get("flags"):
        yield f"The fills that {flags} marks count as gaps."
    if rejected := layout.get("cells_below_quality"):
        yield f"{rejected:,} cells are below the quality threshold, and count as gaps."


def what_they_are(kinds: np.ndarray, names: Any) -> Iterator[str]:
    """Yield a line about the kinds of series."""
    parts = []
    for kind, count in collections.Counter(kinds.tolist()).most_common():
        own = _some([label(names[i]) for i in np.flatnonzero(kinds == kind)])
        parts.append(f"{count:,} {kind}{'s' * (count > 1)}" + f" ({own})" * (count <= 6))
    yield f"Series: {'; '.join(parts)}."


def what_was_filled(result: Imputation) -> Iterator[str]:
    """Yield lines about the fills, and about what stays empty and why."""
    table = result.summary
    yield from what_was_rejected(result.rejected)
    made = pd.Series(result._cells.outcomes["filled"], table.index)
    share, outside = made.sum() / result._cells.flags.size, table["extrapolated"].sum()
    most = [
        f"{label(name)} {n:,}"
        for name, n in made.sort_values(ascending=False, kind="stable").items()
        if n
    ]
    line = f"Filled {made.sum():,} cells ({percent(share)})" + (
        f": {_some(most)}." if most else "."
    )
    yield line + (
        f" {outside:,} are extrapolated, outside their series' observed span." if outside else ""
    )
    if inferred := [label(name) for name in table.index[table["inferred"] > 0]]:
        yield f"Inferred {len(inferred):,} series from their neighbours: {_some(inferred)}."
    blank = np.isnan(result._cells.filled).all(1) & (table["gap_too_long"] == 0)
    if empty := [label(name) for name in table.index[blank]]:
        yield f"Left {len(empty):,} series empty, which have no observation: {_some(empty)}."
    total = result._cells.outcomes["empty"].sum()
    causes = {
        "in gaps longer than --max-gap": table["gap_too_long"].sum(),
        "in series without an observation": table["no_data"][blank].sum(),
        "before a series' first reading or after its last": table["no_data"][~blank].sum(),
    }
    causes["in place of rejected readings"] = total - sum(causes.values())
    if len(given := {cause: count for cause, count in causes.items() if count}) == 1:
        yield f"Left {total:,} cells empty, {next(iter(given))}."
    elif given:
        yield f"Left {total:,} cells empty: {'; '.join(f'{n:,} {c}' for c, n in given.items())}."


def what_was_rejected(rejected: pd.DataFrame) -> Iterator[str]:
    """Yield a line about the readings that were rejected."""
    if len(rejected):
        counts = rejected.groupby("reason")["readings"].sum().sort_values(ascending=False)
        reasons = _some([f"{reason} {count:,}" for reason, count in counts.items()], 8)
        series = rejected["series"].nunique()
        yield f"Rejected {counts.sum():,} readings in {series:,} series: {reasons}."


def what_has_changed(changes: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence about the lasting changes of level."""
    if len(changes):
        some = [f"{label(c.series)} × {c.factor:.2f} from {c.start}" for c in changes.itertuples()]
        late = changes["revise_until"].notna().any()
        yield (
            f"The level has changed for good: {_some(some)}."
            + " Revise what was published since." * bool(late)
        )


def what_is_faulty(health: pd.DataFrame) -> Iterator[str]:
    """Yield a line about the detectors that do not work at the data's end."""
    if len(faulty := health[health["status"] != "working"]):
        some = [f"{label(name)} ({status})" for name, status in faulty["status"].items()]
        yield f"{len(faulty):,} series need attention: {_some(some)}."


def what_was_learned(model: Model, bank: Bank) -> Iterator[str]:
    """Yield a line about the waves along a road."""
    if model.wave_speed is not None:
        speed, line = float(model.wave_speed), bank.timeline
        hourly = f", or {speed * HOUR / line.length:.3g} an hour" if line else ""
        yield f"Waves travel {speed:.3g} units of position a step{hourly}."


def about_periods(bank: Bank, every: Any, completed: bool) -> Iterator[str]:
    """Yield a sentence if the data begins or ends within a period of the totals."""
    starts, steps = period_starts(bank, every, margin=1), bank.values.shape[1]
    if cut := [word for word, step in (("first", 0), ("last", steps)) if step not in starts]:
        rest = " The rest of its days is filled." * (completed and any(rest_of_days(bank, every)))
        ends = " and the ".join(cut)
        yield f"The data covers only a part of the {ends} period of the totals.{rest}"


def about_volumes(annual: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence about the series that have no annual figures at all."""
    if len(names := annual["series"][annual.filter(like="madt").isna().all(axis=1)].unique()):
        yield (
            f"The annual table is empty for {_some(list(map(label, names)))}. It is for volumes: "
            "series that ebb at night, or are named volume, count or flow."
        )
