"""Meters: running totals of vehicles or of energy, which fall only if they wrap or are reset."""

import numpy as np

from lcrjax.backends.blocks import on_rows
from lcrjax.core import xp
from lcrjax.core.interpolation import neighbours
from lcrjax.core.xp import Array, running_max
from lcrjax.model.state.days import Slots, look_up

# A series is a meter if it has this many readings and rises, and no fall.
_READINGS, _RISES = 8, 3
# It may fall by more than half: once if it has the first number of rises, and once more for each
# second number of them.
_FIRST_FALL, _NEXT_FALL = 16, 50
# Past its ends, it is taken to go on rising only if it has shown this many readings and a cycle.
_LASTING = 24


def find_meters(y: Array, known: Array, young: Array) -> Array:
    """Say which of the ``known`` meters go on as such here, and which ``young`` series are ones."""

    def rises(y: Array, known: Array) -> Array:
        last, now = xp.pick(y, neighbours(xp.isfinite(y))[0])[:, :-1], y[:, 1:]
        count, falls = ((a > b).sum(1, np.int32) for a, b in ((now, last), (last, now)))
        shown = (xp.isfinite(y).sum(1, np.int32) >= _READINGS) & (count >= _RISES)
        rare = (falls - 1) * _NEXT_FALL <= count - xp.where(known, 0, _FIRST_FALL)
        return ~_slips(last, now).any(1) & rare & (known | shown)

    first = y[:, :64]  # most series show it at once
    slips, falls = _slips(first[:, :-1], first[:, 1:]), first[:, 1:] < first[:, :-1]
    likely = (known | young) & ~slips.any(1) & (falls.sum(1, np.int32) <= 3)
    return on_rows(likely, rises, xp.zeros_like(likely), xp.stop_gradient(y), known)


def _slips(last: Array, now: Array) -> Array:
    return (now < last) & ((2 * now >= last) | (last <= 0))


def dropouts(y: Array) -> Array:
    """Mark a meter's readings that stray, after which it goes on as if they had not been."""
    seen, steps = xp.isfinite(y), y.shape[1]
    before, after = neighbours(seen)
    # The readings before and after each run of equal ones.
    last, following = xp.roll(xp.pick(y, before), 1, 1), xp.roll(xp.pick(y, after), -1, 1)
    last, following = (
        xp.where(xp.iota(y.shape) == end, np.nan, a)
        for a, end in ((last, 0), (following, steps - 1))
    )
    last = xp.pick(last, neighbours(seen & (y != last))[0])
    following = xp.pick(following, neighbours(seen & (y != following))[1])
    return seen & (last <= following) & ((y < last) | (y > following))


def keep_rising(x: Array, y: Array, clock: Array, period: int | None, point: bool) -> Array:
    """Let no fill fall, and keep each between the readings around it.

    For a ``point`` estimate, each gap's rise is shared out by the usual rise at each time of day.
    Where the meter has begun again, it counts on until the reading after the gap can be reached.
    """
    seen, steps = xp.isfinite(y) & ~dropouts(y), y.shape[1]
    (before, after), y = neighbours(seen), xp.where(seen, y, 0)
    opens, closes = before < 0, after == steps
    left, right = xp.pick(y, before), xp.pick(y, after)
    last = xp.where(xp.roll(opens, 1, 1) | (xp.iota(y.shape) == 0), y, xp.roll(left, 1, 1))
    fall, anew = xp.where(seen, xp.maximum(last - y, 0), 0), ~opens & ~closes & (right < left)
    span = (before[:, -1:] - after[:, :1]).astype(y.dtype)
    # A morning's traffic rises too, and falls again in the evening.
    lasts = (seen.sum(1, np.int32, keepdims=True) >= _LASTING) & (span >= 0.9 * (period or 0))
    rising = (lasts | ~(opens | closes)) & ~anew
    line, fallen = x, xp.cumsum(fall, 1)
    across = xp.where(2 * x > left + right, xp.maximum(x, left), xp.clip(x, 0, right))
    if point:
        mean = (left[:, -1:] - right[:, :1] + fallen[:, -1:]) / xp.maximum(span, 1)
        single = seen & (xp.iota(y.shape) > 0) & xp.roll(seen, 1, 1) & (fall == 0)
        usual = Slots.of(y - xp.roll(y, 1, 1), single, clock, period or 1).mean(0.1, mean)
        risen = xp.cumsum(look_up(usual, clock), 1)
        since, until = risen - xp.pick(risen, before), xp.pick(risen, after) - risen
        inside = left + (right - left) * since / xp.where(since + until > 0, since + until, 1)
        line = xp.where(opens, right - until, xp.where(closes, left + since, inside))
        across = xp.where(right >= until, right - until, left + since)
    low, high = xp.where(opens, -np.inf, left), xp.where(closes, np.inf, right)
    line = running_max(xp.where(rising, xp.clip(line, low, high) + fallen, -np.inf)) - fallen
    return xp.where(rising, xp.clip(line, low, high), xp.where(anew, across, x))
