"""Predict each reading from its series' usual week and from its partners, by medians.

The default model would learn the faults that it is to find. Medians pass over them.
"""

from typing import NamedTuple

import numpy as np

from lcrjax.core.robust import closest, median, quantiles
from lcrjax.model.state.days import WEEK

PARTNERS = 7
# Readings are compared as log(value + this share of a high value), so that a quiet night's few
# vehicles do not count as large factors.
_SOFT = 0.1
# From this many weeks each weekday has a profile of its own. With fewer, its kind has one.
_WEEKS = 5
# A level that holds for most of this many days around it is the series' own.
_DRIFT = 29
# Half of a logarithm of two, so that a day with a wrong gain is beyond it.
_ODD = 0.35
# The noise is measured apart in this many ranges of the expected value.
_LEVELS = 4


class Scale(NamedTuple):
    """A logarithm for the series that are ``positive``, and a plain factor for the others."""

    unit: np.ndarray
    positive: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray) -> "Scale":
        """Return the scale of ``(series, time)``."""
        low, high = quantiles(y, 0.05, 0.9)
        positive = ~(np.fmin.reduce(y, 1, keepdims=True) < 0)
        unit = np.where(positive, high, high - low)
        return cls(np.where(unit > 0, unit, np.nan), positive)

    def apply(self, y: np.ndarray) -> np.ndarray:
        """Return values on this scale."""
        u = (y / self.unit).clip(-1e9, 1e9).astype(np.float32)
        return np.where(self.positive, np.log(np.maximum(u, 0) + _SOFT), u)

    def undo(self, v: np.ndarray) -> np.ndarray:
        """Return values in the data's units."""
        return np.where(self.positive, np.exp(v.clip(max=30)) - _SOFT, v) * self.unit


class Expectation(NamedTuple):
    """What each cell should read, on a ``Scale``.

    Attributes:
        usual: By the series' own past.
        value: By its partners too.
        noise: The standard deviation of sound readings around that.
        partners: The rows that each series follows best, best first; -1 where there are no more.
    """

    usual: np.ndarray
    value: np.ndarray
    noise: np.ndarray
    partners: np.ndarray


def expect(v: np.ndarray, usual: np.ndarray, day: int, copies: np.ndarray) -> Expectation:
    """Predict the readings ``v`` from what their partners' differ from the usual.

    ``copies`` marks the pairs of series that are one detector, and so no partners.
    """
    residual = v - usual
    size = 1.5 * median(abs(residual), 1)[:, None] + 1e-3
    # Changes apart from zeros choose the partners, or series with like faults would pair up.
    lag = max(day // 12, 1)
    lively = np.where(abs(v - np.log(_SOFT)) < 1e-5, np.nan, residual)
    changes = (lively[:, lag:] - lively[:, :-lag]) / size
    changes = np.nan_to_num(changes).clip(-4, 4)
    partners, slopes = closest(changes, changes, PARTNERS + min(copies.sum(1).max(), PARTNERS))
    partners[np.take_along_axis(copies, partners, 1)] = -1
    kept = np.argsort(partners < 0, 1, kind="stable")[:, :PARTNERS]
    partners, slopes = (np.take_along_axis(a, kept, 1) for a in (partners, slopes))
    others = np.vstack([residual / size, np.full_like(v[:1], np.nan)])[partners.T]
    # A median of regressions on one partner each is too timid, so it is regressed once more.
    common = np.nan_to_num(median(others * slopes.T[..., None], 0))
    own, mild = np.nan_to_num(residual / size).clip(-4, 4), common.clip(-3, 3) * ~np.isnan(v)
    factor = (own * mild).sum(1, keepdims=True) / ((mild**2).sum(1, keepdims=True) + 1)
    value = usual + factor.clip(0, 2) * common * size
    return Expectation(usual, value, _noise(abs(v - value), value), partners)


def find_copies(y: np.ndarray, quantum: np.ndarray) -> np.ndarray:
    """Mark the pairs of series that are fixed shares of one count, up to their rounding."""
    y, copies = y[:, :: y.shape[1] // 512 + 1], np.zeros((len(y), len(y)), bool)
    changes = np.nan_to_num(np.diff(y / (np.fmax.reduce(abs(y), 1, keepdims=True) + 1e-30)))
    for other in closest(changes, changes, 4)[0].T:
        both = np.isfinite(y + y[other])
        a, b = np.where(both, y, 0), np.where(both, y[other], 0)
        share = median(np.where(b > b.mean(1, keepdims=True), a / b, np.nan), 1)[:, None]
        fits = (abs(a - share * b) <= 0.6 * (quantum + share * quantum[other]) + 0.003 * a) & both
        same = (fits.sum(1) > 0.9 * both.sum(1)) & (
            np.maximum(a / quantum, b / quantum[other]).max(1) >= 20
        )
        rows = np.flatnonzero(same & (other >= 0))
        copies[rows, other[rows]] = copies[other[rows], rows] = True
    return copies


def usual_week(
    v: np.ndarray, clock: np.ndarray, period: int | None, weekly: bool = True
) -> np.ndarray:
    """Return each series' median at each step's place in the week, or NaN if it has none."""
    if not period or len(clock) < 3 * period:
        return np.broadcast_to(median(v, 1)[:, None], v.shape)
    place = clock - clock[0] // (WEEK * period) * WEEK * period
    weeks = np.full((len(v), (place.max() // (WEEK * period) + 1) * WEEK * period), np.nan, v.dtype)
    weeks[:, place] = v
    weeks = weeks.reshape(len(v), -1, WEEK, period)
    if len(clock) >= _WEEKS * WEEK * period:
        profile = median(weeks, 1)
    else:
        profile = np.empty_like(weeks[:, 0])
        weekly &= len(clock) >= (WEEK - 1) * period
        weekend = _weekend(weeks) if weekly else np.zeros(WEEK, bool)
        for kind in filter(np.any, (weekend, ~weekend)):
            profile[:, kind] = median(weeks[:, :, kind].reshape(len(v), -1, period), 1)[:, None]
    return profile.reshape(len(v), -1)[:, place % (WEEK * period)]


def odd_days(v: np.ndarray, day: int) -> np.ndarray:
    """Mark the days whose level strays far from that of the other series. They may be sound."""
    whole = np.pad(v, [(0, 0), (0, -v.shape[1] % day)], constant_values=np.nan)
    days = whole.reshape(len(v), -1, day)
    level = days - median(days, 1)[:, None]
    level = median(level - median(level, 0)[None], 2)
    return (abs(level - median(level, 1)[:, None]) > _ODD).repeat(day, 1)[:, : v.shape[1]]


def drift(residual: np.ndarray, day: int) -> np.ndarray:
    """Return the level of the weeks around each step."""
    days = by_day(residual, day)
    if days.shape[1] <= _DRIFT:
        return np.zeros((len(days), 1), residual.dtype)
    levels = median(np.lib.stride_tricks.sliding_window_view(days, _DRIFT, 1), 2)
    levels = np.pad(np.nan_to_num(levels), [(0, 0), (_DRIFT // 2,) * 2], "edge")
    return levels.repeat(day, 1)[:, : residual.shape[1]]


def by_day(a: np.ndarray, day: int) -> np.ndarray:
    """Return the median of each run of ``day`` steps."""
    whole = np.pad(a, [(0, 0), (0, -a.shape[1] % day)], constant_values=np.nan)
    return median(whole.reshape(len(a), -1, day), 2)


def _weekend(weeks: np.ndarray) -> np.ndarray:
    """Return the two weekdays in a row that differ most from the rest."""
    days = weeks[:: len(weeks) // 32 + 1].transpose(2, 0, 1, 3)
    apart = abs(days - median(np.concatenate(days, 1), 1)[None, :, None])
    score = np.nansum(apart.clip(max=1), (1, 2, 3)) / ((apart == apart).sum((1, 2, 3)) + 1)
    return np.roll(np.arange(WEEK) < 2, np.argmax(score + np.roll(score, -1)))


def _noise(error: np.ndarray, value: np.ndarray) -> np.ndarray:
    low, high = quantiles(value, 0.02, 0.98)
    level = np.nan_to_num(_LEVELS * (value - low) / (high - low + 1e-6)).clip(0, _LEVELS - 1)
    label = level.astype(int) + _LEVELS * np.arange(len(value))[:, None]
    seen, typical = error == error, quantiles(error, 0.8)[0] + 1e-3
    # A series with no sound reading in view is taken to be as noisy as the others.
    typical = np.where(typical > 0, typical, median(typical, 0))
    size = _LEVELS * len(value)
    total = np.bincount(label[seen], np.minimum(error, 4 * typical)[seen], size)
    count = np.bincount(label[seen], minlength=size)
    noise = (total + 10 * typical.repeat(_LEVELS)) / (count + 10)
    return 1.25 * noise.astype(np.float32)[label]
