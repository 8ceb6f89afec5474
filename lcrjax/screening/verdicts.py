"""Screen related series: take the likeliest states, learn without what they reject, and repeat."""

from typing import NamedTuple

import numpy as np

from lcrjax.core.robust import median, quantiles
from lcrjax.core.runs import paint, runs
from lcrjax.model.state.health import Reason
from lcrjax.model.state.meters import dropouts, find_meters
from lcrjax.model.terms.steps import LASTING
from lcrjax.screening.expectation import Hours, Scale, expect, find_copies, folded, usual_week
from lcrjax.screening.path import likeliest_path
from lcrjax.screening.spikes import find_spikes
from lcrjax.screening.states import STATES, evidence

_ROUNDS = 2
# At first, a day is not trusted if it has under this share of a good day's swing.
_LEAST_SWING = 0.15
# Nor is any day of a series that never leaves this share of its level.
_FROZEN = 1e-3
# The steps from which the least of them is taken for a series' resolution.
_MOVES = 4


class Known(NamedTuple):
    """What a fitted model knows of some series, whose first ``past`` steps are its context.

    Attributes:
        usual: Its calendar at each step, or NaN.
        fault: The ``Reason`` of each one's fault that goes on, or 0.
        past: Those steps.
    """

    usual: np.ndarray
    fault: np.ndarray
    past: int


def screen(
    y: np.ndarray,
    clock: np.ndarray,
    period: int | None,
    holiday: np.ndarray,
    known: Known | None = None,
) -> np.ndarray:
    """Return a ``Reason`` for each cell, or 0.

    Args:
        y: The readings, ``(series, time)``.
        clock: Each step's place in the week.
        period: The steps in a day.
        holiday: The steps that lie on one.
        known: Without it, the usual week is learned from ``y``.
    """
    meter = find_meters(y, np.zeros(len(y), bool), np.ones(len(y), bool))
    found = np.zeros(y.shape, np.uint8)
    found[meter] = dropouts(y[meter]) * Reason.SPIKE
    y, hours = np.where(meter[:, None], np.nan, y), Hours.of(period)
    if not known and not (np.fmax.reduce(y, 1) > np.fmin.reduce(y, 1)).any():
        return found  # where nothing moves, nothing shows how a sound series would

    quantum, hourly = _quantum(y), np.s_[:: hours.width]
    copies, quantum = find_copies(y, quantum), np.nan_to_num(quantum)
    trusted = np.where(_shapeless(y, hours.width * hours.day, known), np.nan, y)
    reasons, costs = (np.array(a) for a in zip(*STATES, strict=True))
    fault = known.fault if known else np.zeros(len(y))
    first, judged = (reasons[:, None] == fault[None]) & (fault > 0)[None], y == y
    judged[fault > 0, : known.past if known else 0] = False
    past = known.past // hours.width if known else 0
    positive = np.all(~(y < 0), 1, keepdims=True)

    for _ in range(_ROUNDS):
        means = hours.mean(trusted).astype(np.float32)
        ordinary = np.where(holiday[hourly][None], np.nan, means)
        usual = usual_week(ordinary, clock[hourly] // hours.width, hours.day, bool(period))
        if known:
            usual = np.where(known.usual[:, :1] >= -np.inf, hours.mean(known.usual), usual)
        scale = Scale.of(usual, positive)
        grain = (quantum / hours.width).astype(np.float32)
        expected = expect(means, usual, scale, grain, holiday[hourly], hours.day, copies, past)
        spikes = find_spikes(y, trusted, expected, quantum, hours)
        ratios = evidence(y, trusted, expected, quantum, clock, hours)
        path = likeliest_path(ratios * judged[None], costs, judged, first)
        verdicts = np.append(reasons, 0).astype(np.uint8)[path]
        verdicts[_changed(verdicts, judged, hours.width * hours.day)] = 0
        verdicts[spikes & (verdicts == 0)] = Reason.SPIKE
        if np.array_equal(verdicts > 0, np.isnan(trusted) & (y == y)):
            break
        trusted = np.where(verdicts > 0, np.nan, y)
    return found + verdicts


def _quantum(y: np.ndarray) -> np.ndarray:
    """Return the least step of each series. One that hardly moves cannot show a coarse one."""
    steps = abs(np.diff(y))
    least = np.fmin.reduce(np.where(steps > 0, steps, np.nan), 1, keepdims=True, initial=np.nan)
    return np.where((steps > 0).sum(1, keepdims=True) < _MOVES, np.minimum(least, 1), least)


def _shapeless(y: np.ndarray, day: int, known: Known | None) -> np.ndarray:
    """Mark the days that swing far less than the series' good days, and than other series do.

    A fault may fill most of a table, and must still not pass for the usual.
    """
    low, high = (a[..., 0] for a in quantiles(folded(y, day), 0.1, 0.9))
    good = quantiles(high - low, 0.85)[0]
    if known:  # the days in view may all be faulty
        quiet, busy = quantiles(known.usual, 0.1, 0.9)
        good = np.fmax(good, (busy - quiet) / 2)
    swing = np.where(high > low, (high - low) / good, 0 * high)
    others = np.vstack([np.where(swing > 0, swing, np.nan), np.ones_like(swing[:1])])
    flat = swing < _LEAST_SWING * np.minimum(median(others, 0), 1)[None]
    flat[(good[:, 0] == 0) & (y > 0).any(1)] = False  # it is sparse by nature
    least, most = quantiles(low, 0.1)[0], quantiles(high, 0.9)[0]
    flat |= (most - least < _FROZEN * abs(most)) & (len(y[0]) >= day)
    return flat.repeat(day, 1)[:, : y.shape[1]]


def _changed(verdicts: np.ndarray, seen: np.ndarray, day: int) -> np.ndarray:
    """Mark the wrong gains that have lasted. A detector that keeps its shape has changed."""
    scaled = (verdicts == Reason.HALVED) | (verdicts == Reason.DOUBLED)
    last = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1])[None], 0), 1)
    row, start, length = runs(np.take_along_axis(scaled, last, 1))
    long = length >= LASTING * day
    return paint(seen.shape, row[long], start[long], length[long])
