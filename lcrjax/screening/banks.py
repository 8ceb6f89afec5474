"""Screen a bank group by group, by its own past or by a fitted model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lcrjax.backends.threads import map_on_cores, one_blas_thread
from lcrjax.core import xp
from lcrjax.model.encoding import Encoding
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import AROUND, Window
from lcrjax.model.state.days import look_up
from lcrjax.model.state.health import Reason
from lcrjax.screening.states import STATES
from lcrjax.screening.verdicts import Known, screen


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
