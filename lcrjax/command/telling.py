"""Say what was read and done, in plain lines and as JSON."""

import collections
import json
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from lcrjax import __version__
from lcrjax.data.bank import Bank
from lcrjax.imputation.diagnosis import label
from lcrjax.imputation.results import Imputation
from lcrjax.solvers.storage import plain

_ROW_COUNTS = {
    "rows_added": "absent added",
    "rows_merged": "merged into a shared slot",
    "rows_moved": "moved to the nearest slot",
    "rows_unsorted": "out of order",
    "rows_never_existed": "empty ones dropped, at times that summer time skips",
}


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
    if rejected := layout.get("cells_below_quality"):
        yield f"{rejected:,} cells are below the quality threshold, and count as gaps."


def what_was_filled(result: Imputation) -> Iterator[str]:
    """Yield lines about the fills, and about what stays empty and why."""
    summary = result.summary
    made = summary["filled"] + summary["extrapolated"]
    share, outside = made.sum() / result._cells.flags.size, summary["extrapolated"].sum()
    most = [
        f"{label(name)} {n:,}"
        for name, n in made.sort_values(ascending=False, kind="stable").items()
        if n
    ]
    line = f"Filled {made.sum():,} cells ({share:.1%})" + (f": {_some(most)}." if most else ".")
    yield line + (
        f" {outside:,} are extrapolated, outside their series' observed span." if outside else ""
    )
    if count := summary["gap_too_long"].sum():
        yield f"Left {count:,} cells empty, in gaps longer than --max-gap."
    if empty := [label(name) for name in summary.index[summary["no_data"] > 0]]:
        yield f"Left {len(empty):,} series empty, which have no observation: {_some(empty)}."


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its index as text in a first column, and plain column names."""
    names = [
        "_".join(filter(None, name)) if isinstance(name, tuple) else name for name in table.columns
    ]
    result = table.set_axis(names, axis=1).reset_index(drop=True)
    result.insert(0, table.index.name or "series", [label(name) for name in table.index])
    return result


def report(settings: Mapping[str, Any], bank: Bank, facts: Mapping[str, Any]) -> bytes:
    """Return the version, every setting, what was found in the file, and these facts."""

    def ready(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return ready(flat(value).to_dict("records"))
        if isinstance(value, Mapping):
            return {str(key): ready(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [ready(item) for item in value]
        return None if isinstance(value, float) and value != value else plain(value)

    document = {"format": "lcrjax-report", "version": 1, "lcrjax_version": __version__}
    body = ready(document | {"settings": settings, "layout": bank.layout, **facts})
    return (json.dumps(body, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()
