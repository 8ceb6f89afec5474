"""What is known about one group of sensors, and the stretches of data that it works on.

All data here is ``(sensors, time)`` in the model's ``Units``, with NaN in its gaps. A ``clock``
gives each step's place in the week. Both are ``padded`` before they are fitted or filled.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from lcrjax.core import xp
from lcrjax.model.basis import BANDS
from lcrjax.model.calendar import WEEK, Calendar
from lcrjax.model.scaling import KNOTS, Warp
from lcrjax.model.spectrum import GRID, SHAPE_KNOTS, Spectrum

# The unobserved steps that part a series' end from its start, as a share of its length. Less is
# faster, and lets the start's level leak into a forecast.
_PADDING = 0.2
# Once that would be more than these days, this smaller share will do.
_AMPLE, _LONG = 3, 0.12
# The steps of context for data without a period.
_CONTEXT = 256


class Group(NamedTuple):
    """The sensors that share a basis.

    Attributes:
        warp: Each one's scale.
        learned: Which had enough history for the calendar and the spectrum.
        mature: Which have so much history that they borrow from no partner.
        known: Which have had a reading.
        level: Their mean reading, for a sensor that must borrow and has no reading in view.
        calendar: The usual week, if the data has a period.
        spectrum: The covariance of what the calendar leaves.
        recent: The latest readings, with zero in their gaps.
        seen: Where those readings are.
    """

    warp: Warp
    learned: Array
    mature: Array
    known: Array
    level: Array
    calendar: Calendar | None
    spectrum: Spectrum
    recent: Array
    seen: Array


def blank(sensors: int, period: int | None, dtype: DTypeLike) -> Group:
    """Return a group of the right shapes that knows nothing."""

    def zeros(*shape: int) -> Array:
        return np.broadcast_to(np.zeros((), dtype), shape)  # type: ignore[return-value]

    n, calendar = sensors, None
    if period:
        week = zeros(n, WEEK, period)
        calendar = Calendar(
            week, week, zeros(WEEK, period), zeros(n, period // 2 + 1), zeros(n, n), zeros()
        )
    column, knots, recent = zeros(n, 1), zeros(n, len(KNOTS)), zeros(n, context_steps(period))
    no = zeros(n).astype(bool)
    return Group(
        Warp(column, column, column, knots, knots, column),
        no,
        no,
        no,
        zeros(n),
        calendar,
        Spectrum(zeros(BANDS, n, n), zeros(BANDS, n), zeros(n, SHAPE_KNOTS), zeros(GRID)),
        recent,
        recent.astype(bool),
    )


def context_steps(period: int | None) -> int:
    """Return how many of the latest steps a model keeps."""
    return WEEK * period if period else _CONTEXT


def padded_length(steps: int, period: int | None) -> int:
    """Return the DFT's length: the ends need not meet, and the day's harmonics fall on bins.

    Many lengths share one, and with it their compiled programs.
    """
    if period:
        days = (
            (steps + period // 2) // period
            + 1
            + int(min(_PADDING * steps / period, max(_AMPLE, _LONG * steps / period)))
        )
        return period * (days if days <= 10 else round_up(days, 3))
    return round_up(max(2 * steps, 16), 1) if steps <= 1024 else round_up(steps + steps // 8, 3)


def round_up(n: int, bits: int) -> int:
    """Return the next number that has this many significant bits."""
    unit = 2 ** max(n.bit_length() - bits, 0)
    return -(-n // unit) * unit


def padded(y: Any, clock: Any, period: int | None) -> tuple[Any, Any]:
    """Append gaps up to the DFT's length, and let the clock run on."""
    extra = padded_length(len(clock), period) - len(clock)
    later = clock[-1] + xp.arange(1, extra + 1, dtype=np.int32)
    return xp.pad(y, [(0, 0), (0, extra)], constant_values=np.nan), xp.concatenate([clock, later])


def with_context(group: Group, y: Any, lag: Any) -> Any:
    """Put the kept readings before ``y``, which begins ``lag`` steps after they end."""
    size = group.recent.shape[1]
    index = xp.arange(size, dtype=np.int32) + lag
    inside = xp.clip(index, 0, size - 1)
    seen = xp.take(group.seen, inside, 1) & (index == inside)[None]
    return xp.concatenate([xp.where(seen, xp.take(group.recent, inside, 1), np.nan), y], axis=1)


def remember(group: Group, y: Array, end: Array | int) -> Group:
    """Keep the steps of ``y`` before ``end`` as the context."""
    size, seen = group.recent.shape[1], xp.isfinite(y)
    y, count = xp.where(seen, y, 0), seen.sum(1, y.dtype)
    level = xp.where(count > 0, y.sum(1) / xp.maximum(count, 1), group.level)
    index = end - np.arange(size, 0, -1, dtype=np.int32)
    seen = xp.take(seen, index, 1) & (index >= 0)[None]
    recent = xp.where(seen, xp.take(y, index, 1), 0)
    return group._replace(known=group.known | (count > 0), level=level, recent=recent, seen=seen)
