"""The moments and the density of a law that is known by its quantiles.

If a value is ``T(n)`` for a standard normal n, its density is ``φ(n)/T′(n)``.
"""

import math

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array

_STEP = 0.5
#: The values of a standard normal at which the quantiles are taken.
NODES = np.arange(-3.5, 3.5 + _STEP, _STEP)
# Beyond those, the density falls as this power of the distance.
_TAIL = 5.0


def deviation(quantiles: Array) -> Array:
    """Return the standard deviation, given ``(node, series, time)``."""
    weights = np.exp(-(NODES**2) / 2)
    weights = (weights / weights.sum()).astype(quantiles.dtype)[:, None, None]
    unit = xp.stop_gradient(abs(quantiles).max(0)) + 1e-18  # so that no square overflows
    values = quantiles / unit[None]
    values = values - (weights * values).sum(0, keepdims=True)
    return unit * xp.sqrt((weights * values**2).sum(0) + 1e-12)


def log_density(value: Array, quantiles: Array, grain: Array) -> Array:
    """Return that of each cell's value. No law has a slope ``T′`` below ``grain``."""
    widths = xp.maximum(xp.diff(quantiles, axis=0), _STEP * grain[None])
    middle, count = len(NODES) // 2, len(widths)
    starts = xp.cumsum(widths, 0) - widths
    passed = ((value - quantiles[middle] + starts[middle])[None] - starts) / widths
    place = xp.clip(passed, 0, 1).sum(0)
    normal = _STEP * (place - middle)

    # The slope runs from the middle of one piece to that of the next, so that it has a gradient.
    middles = np.arange(count, dtype=value.dtype)[:, None, None] + 0.5
    shares = xp.maximum(1 - abs(xp.clip(place, 0.5, count - 0.5)[None] - middles), 0)
    log_slope = (shares * xp.log(widths / _STEP)).sum(0)

    beyond = _STEP * (xp.maximum(-passed[0], 0) + xp.maximum(passed[-1] - 1, 0))
    tail = _TAIL * xp.log1p(beyond * float(NODES[-1]) / _TAIL)
    return -(normal**2 + math.log(2 * math.pi)) / 2 - log_slope - tail
