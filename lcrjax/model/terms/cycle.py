"""The annual cycle: how far each day of the year departs from the usual week.

A series' cycle has a part that like series share and a part of its own. Each is shrunk by how well
it has repeated. The days around a holiday that moves are kept apart, and follow that holiday.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.backends.blocks import by_blocks
from lcrjax.core import xp
from lcrjax.core.interpolation import interpolate, window_sum
from lcrjax.core.robust import median
from lcrjax.core.xp import Array, matmul
from lcrjax.model.state.context import AROUND, Window
from lcrjax.model.state.days import WEEK, Days, Slots, look_up
from lcrjax.model.state.parts import Axes, part

YEAR, _DATES = 365.2425, 365
# So many days must have come round again to show what repeats.
_OVERLAP = 28
# The holidays that move, and the days by which one may. Easter moves by up to five weeks.
_MOVING, _MOVE = 12, 36
# The days that a median spans, and those over which the cycle's size is set against the noise.
_SMOOTH, _LOCAL = 5, 21
# Changes that take longer than this many days are growth or road works as often as seasons.
_SLOW = 91
# Higher values share a cycle only among the series that are most alike.
_ALIKE = 6
# A series' own repetition counts as much as all series' at this many days.
_PRIOR_DAYS = 365.0
# The share that must repeat before any of the cycle counts in full.
_REPEATS = 0.3
# A series that leaves its least value on fewer than this share of the days, as rain does, has
# events and no level.
_ACTIVE = 0.7
# The least value of a day follows its mean by at most this share.
_ADDITIVE = 0.97


@part
class Cycle(NamedTuple):
    """The logarithms of the factors by which a series' height above its ``origin`` departs.

    Attributes:
        dates: For each day of the year, counted from the history's first.
        moving: What the days around each holiday that moves add to that.
        days: The day of the history on which each of those last fell, or -1.
        fixed: The dates that are holidays in every year.
        origin: In the model's units. It is near zero for a flow, and far off for a temperature.
        phase: The history's first step's place in its day.
    """

    dates: Annotated[Array, Axes(f"row {_DATES}")]
    moving: Annotated[Array, Axes(f"row {_MOVING * (2 * AROUND + 1)}")]
    days: Annotated[Array, Axes(str(_MOVING), np.int32)]
    fixed: Annotated[Array, Axes(str(_DATES), bool)]
    origin: Annotated[Array, Axes("row 1")]
    phase: Annotated[Array, Axes("", np.int32)]

    def factor(self, first: Array, window: Window, period: int) -> Array:
        """Return that of each cell of a window that begins at this step."""
        period = steps_in_a_day(period)
        clock, offset = window.clock, _offsets(window, period)
        day = (first - clock[0] % period + self.phase + period // 2) // period
        day = day + np.arange(len(offset), dtype=np.int32)
        slot = self._slots(day, offset)
        own = xp.take(self.dates, _date(day), 1)
        own = own + xp.where(slot[None] >= 0, xp.take(self.moving, slot, 1), 0)
        steps = xp.maximum(clock // period - clock[0] // period, 0)
        return xp.take(xp.exp(own), steps, 1)

    def _slots(self, day: Array, offset: Array) -> Array:
        """Return each day's place in ``moving``, or -1. A holiday that moves keeps its weekday."""
        holiday = day - offset
        apart = holiday[:, None] - self.days[None]
        moved = abs((_date(apart) + _DATES // 2) % _DATES - _DATES // 2)
        moved = xp.where((apart % WEEK == 0) & (self.days >= 0)[None], moved, _DATES)
        near = (abs(offset) <= AROUND) & (moved.min(1) <= _MOVE)
        slot = moved.argmin(1).astype(np.int32) * (2 * AROUND + 1) + offset + AROUND
        return xp.where(near & ~xp.take(self.fixed, _date(holiday)), slot, -1)


def spans_a_year(steps: int, period: int | None) -> bool:
    """Say whether a history can show a cycle."""
    return bool(period and steps >= (_DATES + _OVERLAP) * steps_in_a_day(period))


def steps_in_a_day(period: int) -> int:
    """A period of seven steps is a week of days."""
    return 1 if period == WEEK else period


def fit_cycle(window: Window, period: int, still: Array) -> Cycle:
    """Learn from rows in the model's units. Those that are ``still``, such as meters, get none."""
    found, origin = by_blocks(lambda y: _departures(y, window, period), window.y)
    period, dtype = steps_in_a_day(period), window.y.dtype
    offset = _offsets(window, period)
    found, day = xp.where(still[:, None], np.nan, found), np.arange(len(offset), dtype=np.int32)
    phase = (window.clock[0] % period).astype(np.int32)
    flat = xp.zeros_like(origin)
    cycle = Cycle(flat, flat, *_holidays(offset == 0), origin, phase)
    slot = cycle._slots(day, offset)
    ordinary = xp.where(slot[None] >= 0, np.nan, found)

    growth = xp.nan_to_num(median(ordinary[:, _DATES:] - ordinary[:, :-_DATES], 1))
    trend = growth[:, None] * (day / _DATES).astype(dtype)[None]
    trend = trend + xp.nan_to_num(median(ordinary - trend, 1))[:, None]
    around = day[:, None] + np.arange(_SMOOTH, dtype=np.int32)[None] - _SMOOTH // 2
    smooth = median(xp.take(ordinary - trend, around, 1), 2)
    dates, years = _binned(smooth, _date(day), _DATES)
    shared, covered = _shared(dates, years > 0)

    slow = _pooled(smooth, _SLOW, False)
    repeats, noise = _repetition(smooth - slow)
    shared = shared * _stands_out(shared, noise, years, _LOCAL) * xp.clip(repeats / _REPEATS, 0, 1)
    # A season that repeats well says nothing for the weather on top of it, so each has its share.
    rest, own = smooth - xp.take(shared, _date(day), 1), dates - shared
    season = _pooled(xp.where(years > 0, own, np.nan), _SLOW, True)
    seasons = xp.where(xp.isnan(rest), np.nan, _pooled(rest, _SLOW, False))
    dates = shared + _kept(seasons, years) * season + _kept(rest - seasons, years) * (own - season)
    dates = interpolate(dates, (years > 0) | covered)

    left = found - trend - xp.take(dates, _date(day), 1)
    left = left - _pooled(xp.where(slot[None] >= 0, np.nan, left), 2 * _LOCAL + 1, False)
    moving, count = _binned(left, slot, _MOVING * (2 * AROUND + 1))
    moving = moving * _stands_out(moving, 2.2 * median(left**2, 1)[:, None], count, 3)
    return cycle._replace(dates=dates, moving=moving)


def _date(day: Array) -> Array:
    return xp.round(day.astype(np.float32) % YEAR).astype(np.int32) % _DATES


def _offsets(window: Window, period: int) -> Array:
    """Return ``Window.around`` for each day."""
    steps = Days.of(window.clock, np.ones(len(window.clock), np.float32), period).steps.min(1)
    if window.around is None:
        return np.full(len(steps), AROUND + 1, np.int32)
    inside = steps < len(window.clock)
    return xp.where(inside, xp.take(window.around, steps), AROUND + 1).astype(np.int32)


def _holidays(holiday: Array) -> tuple[Array, Array]:
    """Return ``Cycle.days`` and ``fixed``. A holiday with no anniversary yet counts as fixed."""
    day, count = np.arange(len(holiday), dtype=np.int32), len(holiday) - 2
    lags = np.array([-366, -365, 365, 366], np.int32)[:, None] + day[None]
    inside = (lags >= 0) & (lags < count)
    again = (xp.take(holiday, lags) & inside).any(0) | ~(inside[0] | inside[3])
    latest = xp.where(holiday & ~again & (day >= count - _DATES), day, -1)
    fixed = xp.scatter(np.zeros(_DATES, np.int32), _date(day), holiday & again, "add") > 0
    return xp.sort(latest)[-_MOVING:], fixed | xp.roll(fixed, 1) | xp.roll(fixed, -1)


def _departures(y: Array, window: Window, period: int) -> tuple[Array, Array]:
    """Return those of ``(row, day)``, with NaN where too little was seen, and ``Cycle.origin``."""
    seen, clock, day = xp.isfinite(y), window.clock, steps_in_a_day(period)
    seen = seen if window.holidays is None else seen & ~window.holidays[None]
    y = xp.where(seen, y, 0)
    size = abs(y).mean(1, keepdims=True) + 1e-30
    above = seen & (y > xp.where(seen, y, np.inf).min(1, keepdims=True))
    origin = _origin(y / size, seen, Days.of(clock, np.ones(len(clock), y.dtype), period))
    y = xp.where(seen, y / size - origin, 0)
    usual = xp.where(seen, look_up(Slots.of(y, seen, clock, WEEK * day).mean(1e-6), clock), 0)
    days = Days.of(clock, np.ones(len(clock), y.dtype), day)
    observed, expected, count = days.fold(xp.stack([y, usual, seen.astype(y.dtype)])).sum(3)
    active, present = days.fold(xp.stack([above, seen])).any(3).sum(2, y.dtype, keepdims=True)
    found = xp.where(active > _ACTIVE * present, xp.log(observed / expected), np.nan)
    found = xp.where((2 * count >= day) & xp.isfinite(found), xp.clip(found, -2, 2), np.nan)
    return found, origin * size


def _origin(y: Array, seen: Array, days: Days) -> Array:
    """Return the value from which a series grows and shrinks, by how its days' lows follow them."""
    y, seen = days.fold(y), days.fold(seen)
    whole = seen.all(2).astype(y.dtype)
    count = whole.sum(1, keepdims=True) + 1e-9

    def mean(a: Array) -> Array:
        return (a * whole).sum(1, keepdims=True) / count

    level, low = y.mean(2), y.min(2)
    departure = level - mean(level)
    follows = xp.clip(
        mean(departure * (low - mean(low))) / (mean(departure**2) + 1e-20), 0, _ADDITIVE
    )
    return mean(level) - mean(level - low) / (1 - follows)


def _binned(a: Array, bins: Array, count: int) -> tuple[Array, Array]:
    """Return the mean of the days in each bin, or 0, and their number."""
    members = (bins[:, None] == np.arange(count, dtype=np.int32)[None]).astype(a.dtype)
    total, days = (matmul(b, members) for b in (xp.nan_to_num(a), (a == a).astype(a.dtype)))
    return total / xp.maximum(days, 1), days


def _pooled(a: Array, width: int, circular: bool) -> Array:
    """Return the mean of so many days around each, passing over NaN."""
    both = xp.stack([xp.nan_to_num(a), (a == a).astype(a.dtype)])
    if circular:
        total, count = window_sum(xp.tile(both, (1, 1, 3)), width)[..., a.shape[1] : 2 * a.shape[1]]
    else:
        total, count = window_sum(both, width)
    return total / xp.maximum(count, 1)


def _shared(dates: Array, seen: Array) -> tuple[Array, Array]:
    """Predict each row's dates from the rows that are most like it. Also say where any has one."""
    mask = seen.astype(dates.dtype)
    quick = (dates - _pooled(xp.where(seen, dates, np.nan), 2 * _SLOW + 1, True)) * mask
    norm = xp.sqrt((quick**2).sum(1, keepdims=True)) + 1e-9
    place = xp.iota(dates.shape, 0)

    def some(own: Array, mine: Array, row: Array) -> tuple[Array, Array]:
        likeness = matmul(own, (quick / norm).T) / (xp.sqrt((own**2).sum(1, keepdims=True)) + 1e-9)
        weight = xp.where(row == place.T, 0, xp.maximum(likeness, 0) ** _ALIKE + 1e-12)
        weight = weight / weight.sum(1, keepdims=True).clip(1e-30)
        present = matmul(weight, mask)
        mean, fast = (matmul(weight, a) / (present + 1e-6) for a in (dates, quick))
        slope = (fast * own).sum(1, keepdims=True) / ((fast**2 * mine).sum(1, keepdims=True) + 1e-3)
        return xp.clip(slope, 0, 2) * mean, present > 1e-3

    return by_blocks(some, quick, mask, place)


def _repetition(a: Array) -> tuple[Array, Array]:
    """Return the share of each row's variance that returns after a year, and the rest's size."""
    now, then = a[:, _DATES:], a[:, :-_DATES]
    both = xp.isfinite(now + then)
    count = both.sum(1, a.dtype, keepdims=True)
    change = xp.where(both, now - then, np.nan)
    noise = xp.nan_to_num(1.1 * median((change - median(change, 1)[:, None]) ** 2, 1))[:, None]
    now, then = (
        xp.where(both, b - xp.where(both, b, 0).sum(1, keepdims=True) / xp.maximum(count, 1), 0)
        for b in (now, then)
    )
    share = (
        2 * (now * then).sum(1, keepdims=True) / ((now**2 + then**2).sum(1, keepdims=True) + 1e-12)
    )
    usual = (share * count).sum() / (count.sum() + _OVERLAP)
    return xp.clip((share * count + usual * _PRIOR_DAYS) / (count + _PRIOR_DAYS), 0, 1), noise


def _kept(a: Array, years: Array) -> Array:
    """Return the weight that a mean over so many years of these departures has earned."""
    share = _repetition(a)[0]
    return years * share / xp.maximum(1 + (years - 1) * share, 1e-3)


def _stands_out(dates: Array, noise: Array, years: Array, days: int) -> Array:
    """Keep a deep dip whole, and drop what the years' differences could have made."""
    power = _pooled(dates**2, days, True)
    return power / (power + noise / xp.maximum(years, 1) + 1e-12)
