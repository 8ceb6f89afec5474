"""Put each series on a scale on which the model's assumptions hold, and bring the fills back."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.robust import REACH, SAMPLE, TAIL
from lcrjax.core.xp import Array
from lcrjax.model.state.kinds import LOW, MOST
from lcrjax.model.state.parts import Axes, part
from lcrjax.model.terms.stuck import pack

# A series' largest value becomes about 2**60. Then neither ordinary values beside a wild sentinel,
# nor far larger ones on a later day, leave float32's range.
_HEADROOM = 60
# Readings beyond the cap are a heavy tail if there are this many, and the logarithms of their
# distances have at most this mean and at least this ratio of mean square to squared mean. That
# ratio is 2 for Pareto's law, and 1 for a sentinel.
_TAIL_READINGS, _TAIL_WEIGHT, _TAIL_SPREAD = 12, 2.0, 1.3
# The readings beyond a gap of this many times the range of the rest are absurd: the first number
# if they are all one value, such as an overflow. Any reading is, from so many caps away.
_APART, _FAR_APART, _ABSURD = 20.0, 1e5, 50.0
#: The quantiles between which the warp is a parabola.
KNOTS = (0.02, 0.1, 0.27, 0.5, 0.73, 0.9, 0.98)
# This parts equal knots.
_RAMP = 0.01
# 1 would make the step-to-step changes equally large at every level; 0 leaves the series as it is.
_STRENGTH = 0.5
# A level's own changes count as much as all sensors' at this many readings.
_PRIOR = 30
# The reach of a series that hardly ever moves.
_UNCAPPED = 1e3
# After one excursion beyond the central range, a tail may still be this share of that range longer.
_UNSEEN_TAIL = 0.3


@part
class Units(NamedTuple):
    """An exact change of units for each series, after which float32 is enough.

    It also works on NumPy arrays, so that float64 data keeps its digits with x64 off.
    """

    exponent: Annotated[Array, Axes("row 1", np.int32)]
    offset: Annotated[Array, Axes("row 1")]

    @classmethod
    def of(cls, y: Any, dtype: Any) -> "Units":
        """Return the units of ``(sensors, time)``. A series without readings keeps its own."""
        size = xp.where(xp.isfinite(y), abs(y), 0).max(1, keepdims=True)
        exponent = xp.where(size > 0, xp.frexp(size)[1] - _HEADROOM, 0).astype(np.int32)
        nearest = xp.where(xp.isfinite(y), abs(y), np.inf).argmin(1, keepdims=True)
        offset = _shifted(xp.take_along_axis(y, nearest, 1), -exponent)
        return cls(exponent, xp.where(size > 0, offset, 0).astype(dtype))

    @np.errstate(over="ignore")
    def apply(self, y: Any) -> Any:
        """Return data in these units. An absurd reading may become infinite."""
        moved = _shifted(y, -self.exponent) - self.offset.astype(y.dtype)
        return moved.astype(self.offset.dtype)

    def undo(self, x: Any) -> Any:
        """Return values in the data's units, at the precision of ``x``."""
        return self.stretch(x + self.offset.astype(x.dtype))

    def stretch(self, difference: Any) -> Any:
        """Return differences in the data's units."""
        return _shifted(difference, self.exponent)


def _shifted(a: Any, exponent: Any) -> Any:
    """Multiply by a power of two, in two halves that each lie within the type's range."""
    half = exponent // 2
    # XLA would multiply the two halves first.
    return xp.barrier(a * xp.power_of_two(half, a.dtype)) * xp.power_of_two(
        exponent - half, a.dtype
    )


@part
class Warp(NamedTuple):
    """A smooth, rising map for each series, which evens out its noise across levels.

    Counts are noisier when high and speeds when low, while the model assumes one noise level.
    ``u = (y - low)/span`` is capped at ``reach`` beyond 0 and 1. The map's slope is linear in u
    between the knots, and its value at the first knot is ``first``. ``tails`` holds how far the
    readings below 0 and above 1 lie beyond those on average.
    """

    low: Annotated[Array, Axes("row 1")]
    span: Annotated[Array, Axes("row 1")]
    reach: Annotated[Array, Axes("row 1")]
    knots: Annotated[Array, Axes("row 7")]
    slopes: Annotated[Array, Axes("row 7")]
    first: Annotated[Array, Axes("row 1")]
    tails: Annotated[Array, Axes("row 2")]

    @property
    def rests(self) -> Array:
        """Whether a tenth of the readings or more lie at ``low``, as zeros at night do."""
        return (self.knots[:, 1] - self.knots[:, 0] < 1.001 * _RAMP) & (self.span[:, 0] > 0)

    @property
    def bursts(self) -> Array:
        """Whether it has a heavy tail, whose leaps are events and no changes of level."""
        return (self.reach > 1.001 * REACH) & self.rests[:, None] & (self.reach != _UNCAPPED)

    def normalise(self, y: Array) -> Array:
        """Return u."""
        return xp.clip((y - self.low) / _nonzero(self.span), -self.reach, 1 + self.reach)

    def absurd(self, y: Array) -> Array:
        """Mark the readings that lie so far out that they say nothing about any other."""
        return (abs(y - self.low) > _ABSURD * self.reach * self.span) & (self.span > 0)

    def restore(self, u: Array) -> Array:
        """Undo ``normalise``."""
        return u * self.span + self.low

    def apply(self, u: Array) -> Array:
        """Return the value that the model sees."""
        z = self.first + xp.minimum(u - self.knots[:, :1], 0) * self.slopes[:, :1]
        for knot, width, slope, bend in self._pieces():
            t = xp.clip(u - knot, 0, width)
            z = z + t * (slope + bend / 2 * t)
        return z + xp.maximum(u - self.knots[:, -1:], 0) * self.slopes[:, -1:]

    def undo(self, z: Array) -> Array:
        """Undo ``apply``."""
        z = z - self.first
        u = self.knots[:, :1] + xp.minimum(z, 0) / _nonzero(self.slopes[:, :1])
        for _, width, slope, bend in self._pieces():
            height = width * (slope + bend * width / 2)
            rise, z = xp.clip(z, 0, height), z - height
            u = u + 2 * rise / (slope + xp.sqrt(xp.maximum(slope**2 + 2 * bend * rise, 1e-20)))
        return u + xp.maximum(z, 0) / _nonzero(self.slopes[:, -1:])

    def within_tails(self, u: Array, fill: Array, size: Array) -> Array:
        """Shorten errors of this ``size`` around a fill to the tails that the readings have.

        So a road at capacity gets no peak above it. A fill that lies far out lengthens its tail.
        """
        for side, edge, end in ((-1, 0, np.s_[:, :1]), (1, 1, np.s_[:, -1:])):
            out, tail = side * (fill - edge), self.tails[end]
            room = tail + 3 * xp.maximum(out - 3 * tail, 0)
            share = xp.minimum(2 * room * self.slopes[end] / (size + 1e-12), 1)
            beyond = xp.maximum(side * (u - edge) - xp.maximum(out, 0), 0)
            u = u - side * (1 - share) * beyond
        return xp.minimum(u, xp.maximum(1 + self.reach, fill))

    def _pieces(self) -> list[list[Array]]:
        widths = xp.diff(self.knots)
        parts = self.knots, widths, self.slopes, xp.diff(self.slopes) / _nonzero(widths)
        return [[a[:, i, None] for a in parts] for i in range(widths.shape[1])]


@part
class Scale(NamedTuple):
    """Each row's way from the data's units to the scale of the calendar and the spectrum."""

    units: Units
    warp: Warp

    def apply(self, y: Array) -> Array:
        """Return values on the model's scale."""
        return self.warp.apply(self.warp.normalise(self.units.apply(y)))

    def undo(self, z: Array, dtype: Any) -> Array:
        """Return values in the data's units."""
        return self.units.undo(self.warp.restore(self.warp.undo(z)).astype(dtype))


def fit_warp(y: Array, seen: Array) -> Warp:
    """Fit ``(sensors, time)`` to mean 0 and variance 1."""
    readings, rank = pack(y, seen)
    dtype, size, count = y.dtype, min(SAMPLE, y.shape[1]), rank[:, -1:]
    # Evenly spread, with a jitter so that the sample does not keep to one time of day.
    k = np.arange(size, dtype=dtype)[None]
    index = ((k + k * 0.618034 % 1) / size * count.astype(dtype)).astype(np.int32)
    last = xp.maximum(count - 1, 0)
    sample, following = (xp.pick(readings, xp.minimum(index + i, last)) for i in (0, 1))
    stride = 1 + (size == SAMPLE)
    ordered = xp.sort(sample[:, ::stride], stable=False)
    first, last = _sane(ordered)
    shares = np.array([[TAIL, *KNOTS, 1 - TAIL]], dtype)
    quantiles = xp.pick(
        ordered, first + xp.round(shares * (last - first).astype(dtype)).astype(np.int32)
    )
    low, central = quantiles[:, :1], quantiles[:, -1:] - quantiles[:, :1]
    least = xp.where(first > 0, xp.pick(ordered, first), -np.inf)
    most = xp.where(last < ordered.shape[1] - 1, xp.pick(ordered, last), np.inf)
    sample, following = (xp.clip(a, least, most) for a in (sample, following))
    filled = xp.where(xp.iota(readings.shape) < count, xp.clip(readings, least, most), low)
    span = xp.where(central > 0, central, xp.ptp(filled, 1, keepdims=True))
    reach = xp.where(central > 0, _reach(xp.where(seen, (y - low) / _nonzero(span), 0)), _UNCAPPED)
    warp = Warp(low, span, reach, low, low, xp.zeros_like(low), low)
    ramp = _RAMP * (np.arange(len(KNOTS), dtype=dtype)[None] - len(KNOTS) // 2)
    knots, u, v = map(warp.normalise, (quantiles[:, 1:-1], sample, following))
    knots = knots + ramp

    middle, change = (u + v)[:, None] / 2, abs(u - v)
    beyond = xp.clip((middle - knots[:, :-1, None]) / xp.diff(knots)[..., None], 0, 1)
    near = -xp.diff(xp.hstack([xp.ones_like(middle), beyond, xp.zeros_like(middle)]), axis=1)
    near = (
        near * (xp.minimum(count, size).astype(dtype) / size * (span > 0).astype(dtype))[..., None]
    )
    total = (near * (change / _nonzero(change.mean(1, keepdims=True)))[:, None]).sum(2)
    weight = near.sum(2)
    typical = (total.sum(0, keepdims=True) + _PRIOR) / (weight.sum(0, keepdims=True) + _PRIOR)
    slopes = ((total + _PRIOR * typical) / (weight + _PRIOR) + 0.1) ** -_STRENGTH
    slopes = xp.where(_few_levels(sample - low, quantiles[:, -3:-2] - low), 1, slopes)
    warp = warp._replace(knots=knots, slopes=slopes)

    z = warp.apply(u)
    std = xp.maximum(z.std(1, keepdims=True), 0.02)
    return warp._replace(
        slopes=slopes / std,
        first=-z.mean(1, keepdims=True) / std,
        tails=_tails(warp.normalise(filled), xp.iota(filled.shape) < count),
    )


def _tails(u: Array, present: Array) -> Array:
    """Return ``Warp.tails`` of readings in their order. Few excursions show a tail poorly."""

    def one(excess: Array) -> Array:
        out = present & (excess >= 0)
        count, times = (a.sum(1, u.dtype) for a in (out, out[:, 1:] & ~out[:, :-1]))
        mean = (excess * out.astype(u.dtype)).sum(1) / xp.maximum(count, 1)
        return mean + _UNSEEN_TAIL * xp.maximum(times, 1) ** -1.5

    return xp.stack([one(-u), one(u - 1)], 1)


def _sane(ordered: Array) -> list[Array]:
    """Return the places of the least and the greatest of sorted readings that are not absurd."""
    size, ends = ordered.shape[1], []
    place = xp.iota((len(ordered), size))
    for a in (-ordered[:, ::-1], ordered):
        following, body = xp.hstack([a[:, 1:], a[:, -1:]]), a - a[:, size // 4, None]
        varied = a[:, size // 2, None] > a[:, size // 4, None]
        alike = (following == a[:, -1:]) & varied
        gap = following - a > xp.where(alike, _APART * body, _FAR_APART * body)
        gap = gap & (body > 0) & (4 * place >= 3 * size)
        ends.append(xp.where(gap, place, size - 1).min(1, keepdims=True))
    return [size - 1 - ends[0], ends[1]]


def _few_levels(above: Array, high: Array) -> Array:
    """Say which rows are low counts. A warp would make their fills medians, and lose their sums."""
    one = xp.where(above > 0, above, np.inf).min(1, keepdims=True)
    return (high < (LOW + 0.5) * one) & (above.max(1, keepdims=True) < MOST * one)


def _reach(u: Array) -> Array:
    """Lift the cap where spikes form one heavy tail and other sensors see them, as with rain."""
    distance = xp.maximum(abs(u - 0.5) - 0.5, REACH) / REACH
    beyond = distance > 1

    def total(a: Array) -> Array:
        return a.sum(1, u.dtype, keepdims=True)

    def lifted() -> Array:
        logs, count = xp.log(distance), total(beyond)
        mean, square = (total(a) / xp.maximum(count, 1) for a in (logs, logs**2))
        shared = total(beyond & (beyond.sum(0, np.int32, keepdims=True) > 1))
        one_side = total(beyond & (u > 0)) % xp.maximum(count, 1) == 0
        tail = (count >= _TAIL_READINGS) & (mean < _TAIL_WEIGHT) & (square > _TAIL_SPREAD * mean**2)
        # No further than the largest of so many should lie, since that one may be a fault.
        end = xp.minimum(logs.max(1, keepdims=True), mean * xp.log(count + 1))
        return REACH * xp.exp(xp.where(tail & one_side & (2 * shared > count), end, 0))

    many = control.anywhere(total(beyond).max() >= _TAIL_READINGS)
    return control.cond(many, lifted, lambda: xp.full_like(u[:, :1], REACH))


def _nonzero(a: Array) -> Array:
    return xp.where(a > 0, a, 1)
