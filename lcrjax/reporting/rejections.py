"""The lists of rejected readings: those that a user gives, and the one that a result shows."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.model.state.health import Reason
from lcrjax.reporting.tables import label, labels_at, times_at

if TYPE_CHECKING:
    import pandas as pd

REASONS = ("", *(reason.name.lower() for reason in Reason))


class Rejection(NamedTuple):
    """Readings of one series that are rejected for one reason, with none that is sound between."""

    row: int
    steps: np.ndarray
    values: np.ndarray
    reason: str


def spans(y: np.ndarray, reasons: np.ndarray) -> Iterator[Rejection]:
    """Yield the runs of readings that share a reason. A gap does not end one."""
    for row in np.flatnonzero(reasons.any(1)):
        steps = np.flatnonzero(y[row] == y[row])
        for run in np.split(steps, np.flatnonzero(np.diff(reasons[row, steps])) + 1):
            if reason := reasons[row, run[0]]:
                yield Rejection(int(row), run, y[row, run], REASONS[reason])


def listed(
    table: Any, bank: Bank, earlier: Sequence[Any], what: str = "reject", strict: bool = True
) -> Iterator[tuple[int, np.ndarray, str]]:
    """Yield the row, steps and reason of each span in a table like ``Imputation.rejected``.

    It may also name ``earlier`` series, which the bank no longer has, or any if not ``strict``.
    A span with no name holds for all series.
    """
    from lcrjax.data.lists import read_spans

    rows = {text: i for i, name in enumerate(bank.names) for text in (str(name), label(name))}
    for name, steps, reason in read_spans(table, bank, f"The list to {what}"):
        if name is None:
            yield from ((row, steps, reason) for row in range(len(bank.names)))
            continue
        text = label(name) if isinstance(name, tuple) else str(name)
        # A spreadsheet's guard before a name is no part of it.
        row = rows.get(text, rows.get(text.removeprefix("'")))
        if strict and row is None and len(steps) and text not in map(label, earlier):
            raise ValueError(f"The list to {what} names {text!r}, which is not among the series.")
        if row is not None:
            yield row, steps, reason


def table(rejections: list[Rejection], names: Any, stamps: Any) -> "pd.DataFrame":
    """Return ``Imputation.rejected``."""
    import pandas as pd

    ordered = sorted(rejections, key=lambda r: (r.row, r.steps[0]))
    row, first, last = np.array([(r.row, *r.steps[[0, -1]]) for r in ordered], int).reshape(-1, 3).T
    columns = {
        "series": labels_at(names, row),
        "start": times_at(stamps, first),
        "end": times_at(stamps, last),
        "reason": pd.Series([r.reason for r in ordered], dtype=object),
        "readings": np.array([len(r.steps) for r in ordered], int),
        "values": pd.Series([r.values.tolist() for r in ordered], dtype=object),
    }
    return pd.DataFrame(columns)
