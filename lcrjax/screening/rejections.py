"""Screen a bank group by group, add the user's own rejections, and list them all."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from lcrjax.backends.groups import Executor
from lcrjax.backends.threads import map_on_cores, one_blas_thread
from lcrjax.data.bank import Bank
from lcrjax.model.encoding import Encoding, encode
from lcrjax.model.fitted import Model, low_counts
from lcrjax.model.inference import surprise
from lcrjax.model.state.context import AROUND, Window
from lcrjax.model.state.days import look_up
from lcrjax.model.state.health import Reason
from lcrjax.model.terms.steps import Steps
from lcrjax.model.tracking import day_sums
from lcrjax.reporting.tables import label, labels_at, times_at
from lcrjax.screening.verdicts import screen

if TYPE_CHECKING:
    import pandas as pd

REASONS = ("", *(reason.name.lower() for reason in Reason))

# A spike is at least this surprising, and twice as much as all but a thousandth of the trials.
_SPIKE, _RARE = 12.0, 3.1
# It stands above the readings beside it by this share of its series' range.
_PEAK = 0.3
# A level that was rejected the day before is so again if it is off by this factor.
_STILL_WRONG = 1.4


class Rejection(NamedTuple):
    """Readings of one series that are rejected for one reason, with none that is sound between."""

    row: int
    steps: np.ndarray
    values: np.ndarray
    reason: str


def by_itself(
    window: Window, groups: Sequence[np.ndarray], period: int | None, level: Steps | None
) -> np.ndarray:
    """Return a ``Reason`` for each cell, by the window's own past and its changes of level."""
    y, holiday = window.y, _holidays(window)
    gain = level.gain(np.arange(y.shape[1])) if level else np.ones((len(y), 1), y.dtype)
    return _each(
        y, groups, lambda rows: screen(y[rows], window.clock, period, holiday, None, gain[rows])
    )


def by_model(model: Model, window: Window) -> np.ndarray:
    """Return a ``Reason`` for each cell, by a fitted model's calendar and last week."""
    y, size = window.y, len(model.context.clock)
    clock = np.concatenate([window.clock[0] + np.arange(-size, 0), window.clock])
    holiday = np.pad(_holidays(window), (size, 0))
    context = model.context.before(size if window.lag is None else window.lag, size).astype(y.dtype)
    around = (
        None
        if window.around is None
        else np.pad(window.around, (size, 0), constant_values=AROUND + 1)
    )
    lag = -model.steps if window.lag is None else window.lag
    gain, shift = Encoding.of(model, Window(y, clock, lag - size, around=around)).gain
    gain = np.ones((len(y), 1)) if gain is None else gain
    shift = np.zeros((len(y), 1)) if shift is None else shift

    def one(rows: np.ndarray) -> np.ndarray:
        scale, usual = jax.tree.map(lambda a: a[rows], model.scale), None
        past = (scale.units.undo(context[rows]) + shift[rows, :size]) * gain[rows, :size]
        if not (y[rows] % 1 > 0).any():  # the model's units cost whole numbers their last bits
            past = np.where(np.isclose(past, past.round(), 1e-5), past.round(), past)
        if model.calendar:
            usual = scale.undo(look_up(model.calendar.profile[rows], clock), float) + shift[rows]
            usual[~model.health.learned[rows]] = np.nan
        return screen(np.hstack([past, y[rows]]), clock, model.period, holiday, usual, gain[rows])[
            :, size:
        ]

    groups = [rows[rows < len(y)] for rows in model.spectrum.members]
    found = _each(y, [rows for rows in groups if len(rows)], one)
    return _lasting(model, window, found) if lag + y.shape[1] > 0 else found


def _lasting(model: Model, window: Window, found: np.ndarray) -> np.ndarray:
    """A detector that was dead or stuck stays so until it moves, whatever its partners do."""
    status, (units, warp) = model.health.status, model.scale
    assert status
    for i in np.flatnonzero(np.isin(status.fault, (Reason.ZEROS, Reason.STUCK))):
        own = jax.tree.map(lambda a, i=i: a[i : i + 1], units)
        y, value = window.y[i], own.undo(status.value[i : i + 1, None].astype(float)).item()
        slack = 1e-5 * abs(value) + 0.005 * np.ldexp(float(warp.span[i, 0]), own.exponent.item())
        slack = 0 if status.fault[i] == Reason.ZEROS else max(slack, 2 * model.kinds.whole[i])
        moved = abs(y - (value if slack else 0)) > slack
        found[i, (y == y) & (moved.cumsum() == 0)] = status.fault[i]
    side = (status.fault == Reason.DOUBLED).astype(int) - (status.fault == Reason.HALVED)
    if side.any() and (period := model.period):  # and a wrong level stays so while it is as wrong
        with np.errstate(all="ignore"):
            observed, expected = (a[: len(side)] for a in day_sums(model, encode(model, window)))
            wrong = side[:, None] * np.log(observed / expected) > np.log(_STILL_WRONG)
        wrong = wrong[:, np.maximum(window.clock // period - window.clock[0] // period, 0)]
        wrong = np.logical_and.accumulate(wrong, 1) & (window.y == window.y) & (found == 0)
        found = np.where(wrong, status.fault[:, None], found)
    return found


def by_surprise(model: Model, window: Window, executor: Executor) -> np.ndarray:
    """Return a ``Reason`` for the single readings that nothing around them bears out.

    A wrong reading also makes those beside it surprising, but less so.
    """
    z = np.nan_to_num(surprise(model, window, executor))
    z[low_counts(model)[: len(z)]] = 0  # a rare vehicle is no spike
    around = np.pad(abs(z), [(0, 0), (2, 2)])
    around = np.max([around[:, i : i + z.shape[1]] for i in range(5)], 0)
    limit = max(_SPIKE, 2 * model.calibration.score(np.float32(_RARE)))
    spike = (z > limit) & (z >= around) & (z >= abs(z).max(0, keepdims=True))
    span = np.ldexp(model.scale.warp.span.astype(float), model.scale.units.exponent)[: len(z)]
    row, step = np.nonzero(spike)
    y, beside = window.y, np.clip(step[:, None] + [-1, 1], 0, z.shape[1] - 1)
    spike[row, step] = (
        y[row, step] - np.fmax.reduce(y[row[:, None], beside], 1) > _PEAK * span[row, 0]
    )
    spike[model.kinds.constraints.directions] = False
    if model.kinds.meters is not None:
        spike[model.kinds.meters] = False
    # Where zero is the usual reading, as with rain, any other is a surprise.
    spike[2 * (window.y == 0).sum(1) > (window.y == window.y).sum(1)] = False
    return spike * np.uint8(Reason.SPIKE)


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
    """
    from lcrjax.data.lists import read_spans

    rows = {text: i for i, name in enumerate(bank.names) for text in (str(name), label(name))}
    for name, steps, reason in read_spans(table, bank, f"The list to {what}"):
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
