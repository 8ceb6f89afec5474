"""The page's tables. Each cell comes as text, with the number by which it sorts."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.core.robust import median
from lcrjax.imputation.results import Cells, Imputation
from lcrjax.plots.audit.run import Run, rounded
from lcrjax.reporting.tables import percent

#: What each entry of the log means. Any other reason is one that the user has given.
MEANINGS = {
    "sentinel": "A code such as -1 or 9999 stood in place of a reading.",
    "stuck": "The detector kept repeating one value, or a few, for longer than it does by chance.",
    "zeros": "The detector counted nothing, or only strays, while traffic was expected.",
    "spike": "The values lay far from those around them, or far above the usual ones.",
    "halved": "For most of a day the detector counted half of what was expected, or less.",
    "doubled": "For most of a day the detector counted twice what was expected, or more.",
    "level": "The whole night lay far from the model's level, as it would in other units.",
    "outage": "The input has no reading for an hour or more.",
}
LISTED = "It is on the list of readings to reject that was given to the run."
_STATUSES = ("dead", "stuck", "silent", "no data", "in doubt", "working")
# The most entries of the log that a page holds.
_LOG = 30_000
# The days after a change around which a click on it zooms.
_AFTER_A_CHANGE = 7

Column = tuple[str, Any, Callable[[Any], str] | None]


def table(columns: Sequence[Column], **more: Any) -> dict[str, Any]:
    """A column is its title, its values, and how to write them if they are numbers."""
    return more | {
        "columns": [
            {"title": title, "texts": list(values)}
            if write is None
            else {"title": title, "texts": list(map(write, values)), "keys": _keys(values)}
            for title, values, write in columns
        ]
    }


def _keys(values: Any) -> list[float | None]:
    return [v if np.isfinite(v) else None for v in np.asarray(values, float).tolist()]


def _whole(count: int) -> str:
    return f"{count:,}"


def statuses(run: Run) -> np.ndarray:
    """Return each detector's status, or no text where nobody has looked."""
    nothing = np.isnan(run.bank.values).all(1)
    if not (run.result and run.screened):
        return np.where(nothing, "no data", "")
    found = run.result.health["status"].to_numpy(str)
    return np.where(nothing & np.isin(found, ("working", "silent")), "no data", found)


def by_need(run: Run) -> np.ndarray:
    """Return the detectors' rows: the faulty first, and then from the least observed."""
    rank = np.array([_STATUSES.index(status or "working") for status in statuses(run)])
    if run.result:
        return np.lexsort((run.result._cells.outcomes["observed"], rank))
    assert run.errors
    return np.argsort(-run.mean_errors(), kind="stable")


def detectors(run: Run, order: np.ndarray) -> dict[str, Any]:
    """Return the table of all detectors."""
    columns: list[Column] = [("Detector", np.array(run.names, object)[order], None)]
    if (status := statuses(run)[order].tolist()) != [""] * len(order):
        columns.append(("Status", status, None))
    if run.result:
        cells = run.result._cells
        shares = {key: a[order] / cells.filled.shape[1] for key, a in cells.outcomes.items()}
        columns += [(key.title(), shares[key], percent) for key in ("observed", "filled", "empty")]
        columns.append(("Rejected readings", cells.counts["rejected"][order], _whole))
        columns.append(("Longest gap, steps", cells.counts["longest_gap"][order], _whole))
    if run.errors:
        columns.append(("Mean error", run.mean_errors()[order], rounded))
        columns.append(("Readings tested", run.errors.by_series["cells"].to_numpy()[order], _whole))
    return table(columns, detector=order.tolist())


def faults(run: Run, result: Imputation, order: np.ndarray) -> dict[str, Any]:
    """Return the table of the detectors that do not work at the data's end."""
    status, since = statuses(run), result.health["since"].tolist() if run.screened else None
    rows = [row for row in order.tolist() if status[row] not in ("", "working")]
    shares = {key: a[rows] / run.bank.values.shape[1] for key, a in result._cells.outcomes.items()}
    known = [bool(since) and status[row] != "no data" for row in rows]
    return table(
        [
            ("Detector", [run.names[row] for row in rows], None),
            ("Status", status[rows].tolist(), None),
            (
                "Since",
                [_time(since[r]) if since and k else "" for r, k in zip(rows, known, strict=True)],
                None,
            ),
            *((key.title(), shares[key], percent) for key in ("filled", "empty")),
        ],
        detector=rows,
    )


def changes(run: Run, result: Imputation) -> dict[str, Any]:
    """Return the table of lasting changes of level."""
    found = result.changes
    rows, late = _rows(run, found["series"]), list(map(_time, found["revise_until"]))
    stamps, line = run.bank.stamps, run.bank.timeline
    steps = found["start"] if stamps is None else pd.Index(list(stamps)).get_indexer(found["start"])
    after = _AFTER_A_CHANGE * ((line and line.cycle) or 1)
    return table(
        [
            ("Detector", [run.names[row] for row in rows], None),
            ("From", list(map(_time, found["start"])), None),
            ("Factor", found["factor"], "× {:.3f}".format),
            *[("Revise what was published until", late, None)] * any(late),
        ],
        detector=rows,
        span=[(step, step + after) for step in np.maximum(steps, 0).tolist()],
    )


def annual(run: Run) -> dict[str, Any]:
    """Return the main columns of the annual table."""
    found, rows = run.annual, _rows(run, run.annual["series"])
    titles = {
        "aadt": "AADT",
        "aadt_lower": "Lower",
        "aadt_upper": "Upper",
        "aadt_aashto": "AASHTO average",
        "hour_30": "30th hour",
        "hour_30_lower": "Its lower",
        "hour_30_upper": "Its upper",
        "k30": "K30",
    }
    return table(
        [
            ("Detector", [run.names[row] for row in rows], None),
            ("Year", found["year"], str),
            *((title, found[key], rounded) for key, title in titles.items()),
            ("Filled", found["imputed"], percent),
            ("Level changed", np.where(found["changed"], "yes", "").tolist(), None),
        ],
        detector=rows,
    )


def methods(run: Run) -> dict[str, Any]:
    """Return the error of the median detector, and that of all cells together, by method."""
    assert run.errors
    overall = run.errors.overall
    words = {
        "linear": "a straight line",
        "seasonal": "the hour's usual value",
        "weekly": "the weekday's usual value",
    }
    return table(
        [
            ("Filled by", [words.get(method, method) for method in overall.index], None),
            (
                "Median detector",
                [median(run.mean_errors(method), 0) for method in overall.index],
                rounded,
            ),
            ("All cells together", overall["mae"], rounded),
        ]
    )


def log(run: Run, cells: Cells) -> dict[str, Any]:
    """Return the table of rejections and outages, with the ``kind`` and the ``span`` of each."""
    entries: list[tuple[Any, ...]] = [
        (row, int(steps[0]), int(steps[-1]), reason, len(steps), _range(values))
        for row, steps, values, reason in cells.rejections
    ]
    entries.sort(key=lambda entry: -entry[4])
    longest = run.outages.T[np.argsort(-run.outages[2], kind="stable")[:_LOG]].tolist()
    entries += [(row, at, at + steps - 1, "outage", steps, "") for row, at, steps in longest]
    entries = sorted(entries[:_LOG], key=lambda entry: entry[1])
    row, first, last, kind, count, values = ([entry[i] for entry in entries] for i in range(6))
    return table(
        [
            ("Detector", [run.names[i] for i in row], None),
            ("From", run.when(first), None),
            ("To", run.when(last), None),
            ("Reason", kind, None),
            ("Readings", count, _whole),
            ("Rejected values", values, None),
        ],
        detector=list(map(int, row)),
        span=list(zip(first, last, strict=True)),
        kind=kind,
        omitted=len(cells.rejections) + run.outages.shape[1] - len(entries),
    )


def _range(values: np.ndarray) -> str:
    return " to ".join(f"{value:,.12g}" for value in sorted({values.min(), values.max()}))


def _rows(run: Run, names: Any) -> list[int]:
    rows = {name: row for row, name in enumerate(run.bank.names)}
    return [rows[name] for name in names]


def _time(time: Any) -> str:
    if time is None or time != time:
        return ""
    return (
        f"step {int(time) + 1}"
        if isinstance(time, int | float)
        else str(time)[:16].replace("T", " ")
    )
