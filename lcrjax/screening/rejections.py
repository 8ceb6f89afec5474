"""Screen a bank group by group, add the user's own rejections, and list them all."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcrjax.backends.threads import map_on_cores, one_blas_thread
from lcrjax.core import xp
from lcrjax.data.bank import Bank
from lcrjax.model.encoding import Encoding
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import AROUND, Window
from lcrjax.model.state.days import look_up
from lcrjax.model.state.health import Reason
from lcrjax.reporting.tables import label, labels_at, times_at
from lcrjax.screening.states import STATES
from lcrjax.screening.verdicts import Known, screen

if TYPE_CHECKING:
    import pandas as pd

REASONS = ("", *(reason.name.lower() for reason in Reason))


class Rejection(NamedTuple):
    """Readings of one series that are rejected for one reason, with none that is sound between."""

    row: int
    steps: np.ndarray
    values: np.ndarray
    reason: str


def by_itself(window: Window, groups: Sequence[np.ndarray], period: int | None) -> np.ndarray:
    """Return a ``Reason`` for each cell, by the window's own past."""
    y, holiday = window.y, _holidays(window)
    return _each(y, groups, lambda rows: screen(y[rows], window.clock, period, holiday))


def by_model(model: Model, window: Window) -> np.ndarray:
    """Return a ``Reason`` for each cell, by a fitted model's calendar, last week and states."""
    y, size, status = window.y, len(model.context.clock), model.health.status
    assert status
    clock = np.concatenate([window.clock[0] + np.arange(-size, 0), window.clock])
    holiday, around = np.pad(_holidays(window), (size, 0)), window.around
    around = None if around is None else np.pad(around, (size, 0), constant_values=AROUND + 1)
    lag = -model.steps if window.lag is None else window.lag
    level = Encoding.of(model, Window(y, clock, lag - size, around=around)).gain
    usual = np.full((len(model.health.learned), len(clock)), np.nan)
    if model.calendar:
        usual = level.apply(model.scale.undo(look_up(model.calendar.profile, clock), float))
        usual[~model.health.learned] = np.nan

    fault = status.fault * np.isin(status.fault, [state.reason for state in STATES])
    fault = fault * (lag + y.shape[1] > 0)
    both = np.hstack([recent_readings(model, window), y])
    # A run goes on from the last reading, which the context lacks if it was rejected.
    last = model.scale.units.undo(np.resize(status.value, (len(usual), 1)).astype(float))[: len(y)]
    first = xp.pick(y, np.isfinite(y).argmax(1)[:, None])
    stuck = fault == Reason.STUCK
    both[stuck, size - 1] = np.where(np.isclose(last, first, 1e-5), first, last)[stuck, 0]

    def one(rows: np.ndarray) -> np.ndarray:
        known = Known(usual[rows], fault[rows], size)
        return screen(both[rows], clock, model.period, holiday, known)[:, size:]

    groups = [rows[rows < len(y)] for rows in model.spectrum.members]
    return _each(y, [rows for rows in groups if len(rows)], one)


def recent_readings(model: Model, window: Window) -> np.ndarray:
    """Return those that a model holds of the week before a window, in the data's units."""
    size, count = len(model.context.clock), len(window.y)
    lag = size if window.lag is None else window.lag
    past = model.scale.units.undo(model.context.before(lag, size).astype(window.y.dtype))
    clock = window.clock[0] + np.arange(-size, 0)
    past = Encoding.of(model, Window(past, clock, lag - size)).gain.apply(past)[:count]
    # The model's units cost whole numbers their last bits.
    return np.where(model.kinds.whole[:, None], past.round(), past)


def _holidays(window: Window) -> np.ndarray:
    return np.zeros(len(window.clock), bool) if window.holidays is None else window.holidays


def _each(y: np.ndarray, groups: Sequence[np.ndarray], work: Any) -> np.ndarray:
    def quietly(rows: np.ndarray, _: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return work(rows)

    reasons = np.zeros(y.shape, np.uint8)
    with one_blas_thread:
        for rows, found in zip(groups, map_on_cores(quietly, groups, lambda _: None), strict=True):
            reasons[rows] = found
    return reasons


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
