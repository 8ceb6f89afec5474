"""The part of the level that lies on the model's scale: a drift over weeks, and sudden jumps.

A calendar that is fitted beside it would learn a trend as a sawtooth, and a jump as a habit of its
weekday. So it is fitted to what this leaves. The process carries the drift through the gaps. It
never sees a jump, whose echo its kernel would put into gaps a day away.
"""

import numpy as np

from lcrjax.backends.blocks import on_rows
from lcrjax.core import xp
from lcrjax.core.interpolation import between, neighbours, others, window_sum
from lcrjax.core.xp import Array, running_sum
from lcrjax.model.state.days import WEEK, Days

# A change begins to be a jump at this many usual changes, and is one at twice that.
_JUMP = 40.0
# A usual change is the mean of the changes, none of which counts as more than this many means.
_CAP = 5.0


def jumps(residual: Array, seen: Array, week: int | None) -> Array:
    """Return the level that the jumps make in ``(series, time)``, which is 0 in its gaps.

    A change counts as far as it exceeds all others within four readings. So a flood, which rises
    for hours, and a spike, which ends at once, are left to the process. One that comes again after
    a ``week`` belongs to the calendar.
    """
    pairs, dtype = seen[:, 1:] & seen[:, :-1], residual.dtype
    size = xp.stop_gradient(abs(xp.diff(residual, axis=1))) * pairs.astype(dtype)
    count = pairs.sum(1, dtype, keepdims=True) + 1e-9
    usual = (
        xp.minimum(size, _CAP * size.sum(1, keepdims=True) / count).sum(1, keepdims=True) / count
    )
    least = xp.where((usual > 0) & (count > _JUMP), _JUMP * usual, np.inf)

    def search(residual: Array, seen: Array, least: Array) -> Array:
        nearest = neighbours(seen)
        before, _ = beside = others(*nearest)
        change = xp.where(seen & (before >= 0), residual - xp.pick(residual, before), 0)
        size = xp.stop_gradient(abs(change))
        second = [xp.pick(a, a) for a in beside]
        first, last = (xp.pick(a, a) for a in second)
        total = running_sum(size)
        own = 2 * size - (xp.pick(total, last) - xp.pick(total - size, first))
        if week and week < own.shape[1]:
            later, earlier = size[:, week:], size[:, :-week]
            again = xp.maximum(
                *(xp.pad(a, [(0, 0), at]) for a, at in ((later, (0, week)), (earlier, (week, 0))))
            )
            own = own - 2 * again
        steps = (xp.iota(seen.shape) - before).astype(dtype)
        share = xp.clip(own / (least * xp.sqrt(steps)) - 1, 0, 1)
        level = between(running_sum(share * change), *nearest)
        return level - level.mean(1, keepdims=True)

    # Across a gap, a change takes two steps or more, between readings at the edges of gaps.
    edge = seen[:, 1:] != seen[:, :-1]
    edges = xp.stop_gradient(residual[:, 1:] + residual[:, :-1]) * edge.astype(dtype)
    possible = xp.maximum(size.max(1), xp.ptp(edges, 1) / 2**0.5) > least[:, 0]
    return on_rows(possible, search, xp.zeros_like(residual), residual, seen, least)


def trend(x: Array, weight: Array) -> Array:
    """Return the straight line through ``(series, time)``, less its weighted mean."""
    time = np.arange(x.shape[1], dtype=x.dtype)[None] / x.shape[1]
    time = time - (time * weight).sum(1, keepdims=True) / (weight.sum(1, keepdims=True) + 1e-9)
    lever = time * weight
    return time * (x * lever).sum(1, keepdims=True) / ((time * lever).sum(1, keepdims=True) + 1e-9)


def without_drift(residual: Array, lit: Array, days: Days) -> Array:
    """Return ``(series, time)`` as ``(series, day, slot)``, less what is slower than a week.

    The slope that the days around give each day goes too, and the day's mean stays.
    """
    period, count = days.steps.shape[1], lit.sum() + 1e-9

    def mean(a: Array) -> Array:
        return xp.matmul(a, lit)[:, None] / count

    def around(a: Array, steps: int) -> Array:
        return window_sum(a * lit[None], steps) / xp.maximum(window_sum(lit[None], steps), 1)

    usual = mean(residual)
    left = residual - usual - trend(residual, lit[None])
    left = left - around(left, WEEK * period)
    slope = days.fold(around(left, period))
    level = (slope * days.lit[None]).sum(2, keepdims=True) / (days.lit.sum(1)[None, :, None] + 1e-9)
    return days.fold(left - mean(left) + usual) - (slope - level)
