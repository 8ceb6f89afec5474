"""Meters: series that never fall, such as a running total of vehicles or of energy."""

import numpy as np

from lcrjax.backends.blocks import on_rows
from lcrjax.core import xp
from lcrjax.core.interpolation import neighbours, running_max
from lcrjax.core.xp import Array
from lcrjax.model.days import look_up, profile

# A series is a meter if it has this many readings and rises, and no fall.
_READINGS, _RISES = 8, 3
# Past its ends, it is taken to go on rising only if it has shown this many readings and a cycle.
_LASTING = 24


def find_meters(y: Array, known: Array, young: Array) -> Array:
    """Say which of the ``known`` meters do not fall here, and which ``young`` series only rise."""

    def rises(y: Array, known: Array) -> Array:
        seen = xp.isfinite(y)
        top = running_max(xp.where(seen, y, -np.inf))[:, :-1]
        count = ((y[:, 1:] > top) & xp.isfinite(top)).sum(1, np.int32)
        shown = (seen.sum(1, np.int32) >= _READINGS) & (count >= _RISES)
        return ~(y[:, 1:] < top).any(1) & (known | shown)

    first = y[:, :64]  # most series show it at once
    likely = (known | young) & ~(first[:, 1:] < first[:, :-1]).any(1)
    return on_rows(likely, rises, xp.zeros_like(likely), xp.stop_gradient(y), known)


def keep_rising(x: Array, y: Array, clock: Array, period: int | None, point: bool) -> Array:
    """Let no fill fall, and keep each between the readings around it.

    For a ``point`` estimate, each gap's rise is shared out by the usual rise at each time of day.
    """
    seen, steps = xp.isfinite(y), y.shape[1]
    (before, after), y = neighbours(seen), xp.nan_to_num(y)
    opens, closes = before < 0, after == steps
    left, right = xp.pick(y, before), xp.pick(y, after)
    span = (before[:, -1:] - after[:, :1]).astype(y.dtype)
    # A morning's traffic rises too, and falls again in the evening.
    lasts = (seen.sum(1, np.int32, keepdims=True) >= _LASTING) & (span >= 0.9 * (period or 0))
    rising = lasts | ~(opens | closes)
    line = x
    if point:
        mean = (left[:, -1:] - right[:, :1]) / xp.maximum(span, 1)
        single = seen & (xp.iota(y.shape) > 0) & xp.roll(seen, 1, 1)
        usual = profile(y - xp.roll(y, 1, 1), single, clock, period or 1, weight=0.1, prior=mean)
        risen = xp.cumsum(look_up(usual, clock), 1)
        since, until = risen - xp.pick(risen, before), xp.pick(risen, after) - risen
        inside = left + (right - left) * since / xp.where(since + until > 0, since + until, 1)
        line = xp.where(opens, right - until, xp.where(closes, left + since, inside))
    line = xp.clip(line, xp.where(opens, -np.inf, left), xp.where(closes, np.inf, right))
    return xp.where(rising, running_max(xp.where(rising, line, -np.inf)), x)
