"""What a sound detector would read in each hour, without a look at its own recent readings.

That is its usual week, moved as its sound partners have moved. Medians pass over the faults that
have not been found yet.
"""

from typing import NamedTuple

import numpy as np

from lcrjax.core.interpolation import window_sum
from lcrjax.core.robust import closest, median, quantiles
from lcrjax.model.state.days import WEEK

_PARTNERS = 7
# Readings are compared as log(value + this share of a high value), so that a quiet night's few
# vehicles do not count as large factors.
_SOFT = 0.1
# From this many weeks each weekday has a profile of its own. With fewer, its kind has one.
_WEEKS = 5
# With fewer days than this, a series' noise is drawn towards that of the others.
_AMPLE = 42
# The share of the series, on either side, whose only weekend is too odd to be believed.
_ODDEST = 0.08
# A level that holds for most of this many days around it is the series' own.
_DRIFT = 29
# The accepted days before new data from which they give a series' level.
_PAST_DAYS = 2
# The least noise, and that which a holiday adds.
_LEAST_NOISE, _HOLIDAY = 0.03, 0.5
# Where the partners have moved, this share of the move is in doubt.
_UNEVEN = 0.3
# The hours of a series whose whole days stray further than this are worth less.
_STEADY = 0.1
# A series is smooth if its hours are worth less than this.
_SMOOTH = 0.1


class Hours(NamedTuple):
    """Blocks of ``width`` steps that last about an hour, of which a ``day`` has so many."""

    width: int
    day: int

    @classmethod
    def of(cls, period: int | None) -> "Hours":
        """Return those of a period. Without one, each step stands for an hour."""
        period = period or 24
        width = max(n for n in range(1, max(period // 24, 1) + 1) if period % n == 0)
        return cls(width, period // width)

    def mean(self, a: np.ndarray) -> np.ndarray:
        """Return that of each, passing over NaN."""
        if self.width == 1:
            return a
        a = folded(a, self.width)
        ones = np.ones(self.width, a.dtype)
        return np.where(a == a, a, 0) @ ones / ((a == a).astype(a.dtype) @ ones)

    def spread(self, a: np.ndarray, steps: int) -> np.ndarray:
        """Give each of so many steps its hour's value."""
        return a.repeat(self.width, -1)[..., :steps]


class Scale(NamedTuple):
    """A logarithm for the series that are ``positive``, and a plain factor for the others."""

    unit: np.ndarray
    positive: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, positive: np.ndarray) -> "Scale":
        """Return the scale of ``(series, time)``."""
        low, high = quantiles(y, 0.05, 0.9)
        unit = np.where(positive, high, high - low)
        return cls(np.where(unit > 0, unit, np.nan), positive)

    def apply(self, y: np.ndarray) -> np.ndarray:
        """Return values on this scale."""
        u = (y / self.unit).clip(-1e9, 1e9).astype(np.float32, copy=False)
        v, plain = np.log(u.clip(0) + _SOFT), ~self.positive[:, 0]
        v[plain] = u[plain]
        return v

    def undo(self, v: np.ndarray) -> np.ndarray:
        """Return values in the data's units."""
        return np.where(self.positive, (np.exp(v.clip(max=30)) - _SOFT).clip(0), v) * self.unit


class Expectation(NamedTuple):
    """The law of each hour's mean, if its detector is sound.

    Attributes:
        value: Its centre, in the data's units.
        noise: Its standard deviation, on the ``scale``.
        doubt: The relative error of what the partners' days have changed in it.
        weight: The share of an independent hour that its level is worth.
        steadiness: From 0 to 1, how seldom whole days stray as far as a wrong gain would.
        partners: The rows that each series follows best; -1 where there are no more.
        scale: That on which readings are compared.
    """

    value: np.ndarray
    noise: np.ndarray
    doubt: np.ndarray
    weight: np.ndarray
    steadiness: np.ndarray
    partners: np.ndarray
    scale: Scale

    @property
    def smooth(self) -> np.ndarray:
        """Whether each series' errors last for many hours, as a river's do."""
        return self.weight.max(1, keepdims=True) < _SMOOTH


def usual_week(y: np.ndarray, clock: np.ndarray, day: int, weekly: bool) -> np.ndarray:
    """Return each series' median at each hour's place in the week, at the level of those weeks."""
    usual = np.broadcast_to(median(y, 1)[:, None], y.shape)
    if weekly and len(clock) >= 3 * day:
        place = clock - clock[0] // (WEEK * day) * WEEK * day
        weeks = np.full((len(y), place.max() + 1), np.nan, y.dtype)
        weeks[:, place] = y
        weeks = folded(weeks, WEEK * day)
        profile = _pooled(weeks.reshape(len(y), -1, WEEK, day), len(clock) / (WEEK * day))
        profile = profile.reshape(len(y), -1)[:, place % (WEEK * day)]
        usual = np.where(profile == profile, profile, usual)
    if len(clock) <= _DRIFT * day:
        return usual
    scale = Scale.of(y, np.all(~(y < 0), 1, keepdims=True))
    days = median(folded(scale.apply(y) - scale.apply(usual), day), 2)
    levels = median(np.lib.stride_tricks.sliding_window_view(days, _DRIFT, 1), 2)
    levels = np.pad(np.nan_to_num(levels), [(0, 0), (_DRIFT // 2,) * 2], "edge")
    moved = scale.undo(scale.apply(usual) + levels.repeat(day, 1)[:, : len(clock)])
    return np.where((usual == 0) | np.isnan(moved), usual, moved)


def _pooled(days: np.ndarray, weeks: float) -> np.ndarray:
    """Return the median of ``(series, week, weekday, hour)`` over each weekday, or its kind."""
    daily = median(days.reshape(len(days), -1, days.shape[3]), 1)[:, None]
    if weeks >= _WEEKS:
        found = median(days, 1)
    else:  # the weekend is the pair of days that differs most from the rest
        apart = abs(days - daily[:, None]) / median(abs(daily), 2)[..., None, None]
        score = np.nan_to_num(
            median(np.nansum(apart.clip(max=1), (1, 3)) / (apart == apart).sum((1, 3)), 0)
        ) * (weeks > 0.8)
        weekend = np.roll(np.arange(WEEK) < 2, np.argmax(score + np.roll(score, -1))) & score.any()
        found = np.empty_like(days[:, 0])
        for kind in filter(np.any, (weekend, ~weekend)):
            own = days[:, :, kind].reshape(len(days), -1, days.shape[3])
            found[:, kind] = median(np.hstack([own, daily]), 1)[:, None]
        if weeks < 2:  # a lone weekend would predict itself, so the other series must bear it out
            low, high = quantiles(found / daily, _ODDEST, 1 - _ODDEST, axis=0)
            found = np.where(daily > 0, found.clip(low * daily, high * daily), found)
    return np.where(found == found, found, daily)


def expect(
    y: np.ndarray,
    usual: np.ndarray,
    scale: Scale,
    grain: np.ndarray,
    holiday: np.ndarray,
    day: int,
    copies: np.ndarray,
    past: int,
) -> Expectation:
    """Learn from the hourly means that are trusted.

    Args:
        y: Those means.
        usual: What each series reads at that time of the week.
        scale: That on which to compare them.
        grain: What one more vehicle adds to a mean, as a column.
        holiday: The hours that are no ordinary ones.
        day: The hours in a day.
        copies: The pairs of series that are one detector, and so no partners.
        past: The first hours, if those have been judged already.
    """
    has_past = np.isfinite(y[:, :past]).sum(1, keepdims=True) >= _PAST_DAYS * day

    def tempered(own: np.ndarray) -> np.ndarray:
        """In a short history, a series that is far noisier than the others may well be faulty."""
        typical = median(own, 0)[None]
        share = np.where(has_past, 1, min(y.shape[1] / day / _AMPLE, 1))
        return np.fmin(own, np.where(own == own, typical * (own / typical) ** share, typical))

    usual = np.where(scale.positive, usual.clip(0), usual)
    v, witnessed = scale.apply(y), np.where(scale.positive & (y == 0), np.nan, y)
    partners = _partners(scale.apply(witnessed) - scale.apply(usual), copies)

    seen = np.isfinite(witnessed + usual)
    counted, due = (window_sum(np.where(seen, a, 0), day) for a in (witnessed, usual))
    days = np.where(scale.positive & (4 * due > window_sum(usual, day)), counted / due, np.nan)
    shared = _shared(np.log(days), partners)
    strays = np.log(days) - shared
    # A series that has lain above its calendar all week is expected there, and is not erratic.
    offset = np.nan_to_num(median(strays[:, : max(past, 1)], 1))[:, None] * has_past
    usual, strays = usual * np.exp(offset), abs(strays - offset)
    value = usual * np.exp(shared)
    left = scale.apply(witnessed) - scale.apply(value)
    centre = scale.apply(value) + _shared(left, partners)
    value, error = scale.undo(centre), v - centre

    rounding = scale.apply(value + np.maximum(grain, np.sqrt(grain * abs(value)) / 2)) - centre
    size = quantiles(np.where(holiday[None], np.nan, abs(error)), 0.65)[0] / 0.85
    size = np.fmax(tempered(size), _LEAST_NOISE)
    unrest = second_largest(abs(np.where(witnessed == witnessed, error, 0)) - 2 * size, partners)
    moved = _UNEVEN * (centre - scale.apply(usual))
    variance = size**2 + rounding**2 + moved**2 + unrest**2 + _HOLIDAY**2 * holiday[None]
    noise = np.sqrt(variance).astype(np.float32)
    daily = 1.5 * tempered(median(strays, 1)[:, None])
    diverted = second_largest(strays - 2 * daily, partners)
    weight, doubt = _independence(error / noise) * ~holiday[None], _UNEVEN * abs(shared)
    steadiness = np.fmin(_STEADY**2 / (daily**2 + doubt**2 + diverted**2), 1)
    return Expectation(value, noise, doubt, weight, steadiness, partners, scale)


def second_largest(a: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Return how far two of each row's partners go, and at least 0. One alone may be faulty."""
    a = np.vstack([np.nan_to_num(a), np.zeros_like(a[:1])])
    first, second = np.zeros((2, len(partners), a.shape[1]), a.dtype)
    for rows in partners.T:
        new = a[rows]
        first, second = np.maximum(first, new), np.maximum(second, np.minimum(first, new))
    return second


def find_copies(y: np.ndarray, quantum: np.ndarray) -> np.ndarray:
    """Mark the pairs of series that are fixed shares of one count, up to their rounding."""
    y, copies = y[:, :: y.shape[1] // 512 + 1], np.zeros((len(y), len(y)), bool)
    changes = np.nan_to_num(np.diff(y / (np.fmax.reduce(abs(y), 1, keepdims=True) + 1e-30)))
    for other in closest(changes, changes, 4)[0].T:
        both = np.isfinite(y + y[other])
        a, b = np.where(both, y, 0), np.where(both, y[other], 0)
        share = median(np.where(b > b.mean(1, keepdims=True), a / b, np.nan), 1)[:, None]
        fits = (abs(a - share * b) <= 0.6 * (quantum + share * quantum[other]) + 0.003 * a) & both
        busy = np.maximum(a / quantum, b / quantum[other]).max(1) >= 20
        rows = np.flatnonzero((fits.sum(1) > 0.9 * both.sum(1)) & busy & (other >= 0))
        copies[rows, other[rows]] = copies[other[rows], rows] = True
    return copies


def _partners(residual: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Changes choose them, or series with like faults would pair up."""
    changes = residual[:, 2:] - residual[:, :-2]
    if not changes.size:
        return np.full((len(residual), 1), -1)
    changes = np.nan_to_num(changes / (1.5 * median(abs(changes), 1)[:, None] + 1e-3)).clip(-3, 3)
    partners = closest(changes, changes, _PARTNERS + min(copies.sum(1).max(), _PARTNERS))[0]
    partners[np.take_along_axis(copies, partners, 1)] = -1
    return np.take_along_axis(partners, np.argsort(partners < 0, 1, stable=True), 1)[:, :_PARTNERS]


def _shared(departure: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Return each row's regression on the median of its partners' departures."""
    votes = np.vstack([departure, np.full_like(departure[:1], np.nan)])[partners.T]
    # One or two witnesses may both be faulty, so that nothing has happened gets a vote too.
    calm = np.where((votes == votes).sum(0, keepdims=True) < 3, 0, np.nan).astype(votes.dtype)
    common = median(np.concatenate([votes, calm]), 0)
    own, mild = np.nan_to_num(departure).clip(-1, 1), common.clip(-1, 1) * (departure == departure)
    slope = ((own * mild).sum(1) + 0.1) / ((mild**2).sum(1) + 0.1)
    return slope.clip(0, 1.5)[:, None] * common


def _independence(z: np.ndarray) -> np.ndarray:
    """A river that is high now is high an hour later, which then tells nothing new."""
    pairs = np.roll(z, 1, 1)
    apart, together = (median(abs(z + sign * pairs), 1) for sign in (-1, 1))
    return np.fmin(3 * (apart / together) ** 2, 1)[:, None]


def folded(a: np.ndarray, length: int) -> np.ndarray:
    """Cut each row into pieces of this length, and pad the last with NaN."""
    whole = np.pad(a, [(0, 0), (0, -a.shape[1] % length)], constant_values=np.nan)
    return whole.reshape(len(a), -1, length)
