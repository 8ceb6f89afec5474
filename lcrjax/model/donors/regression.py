"""Regress a series that has little history on those that have much: its donors.

    ŷ = Σ wⱼ·bⱼ·xⱼ + a ridge regression of what that leaves + its own daily profile

Each donor xⱼ is scaled to the series' readings by bⱼ. Its weight wⱼ grows with how well it follows
them, and falls if it would give the series a level that the others do not. So a new sensor gets its
past, and a count of two days its year. How far the donors disagree is how far that may err.

Where its place is known, the neighbours' weights are the prior of that regression. A series without
readings keeps the prior, and each reading moves it from there.
"""

from typing import NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.chance import uniform, wander
from lcrjax.core.interpolation import fade
from lcrjax.core.robust import median
from lcrjax.core.xp import Array, matmul
from lcrjax.model.donors.kriging import Kriging
from lcrjax.model.state.days import WEEK, Slots, by_day, day_or_like, look_up

# A donor's weight is (unexplained share + _DOUBT)^-2. More doubt spreads it over more donors.
_DOUBT = 0.03
# It halves where the level that it gives lies this many median deviations from the others'.
_ODD = 1.2
# How firmly the coefficients keep to those of each donor alone.
_RIDGE = 0.6
# The width, as a share of the day, over which what the donors leave is averaged by time of day.
_SMOOTHING = 0.02
# Squared errors far from the readings over those on them, and the readings that a scale needs.
_INFLATION, _FEW = 2.0, 12.0
# With n donors, the level far from the readings is in doubt by this over √n beside their spread.
_UNSEEN = 0.12


class Borrowed(NamedTuple):
    """One series as its donors see it. With one more axis in front, it is several.

    Attributes:
        donors: Their rows.
        slopes: How far it moves with each.
        mean: Its estimate from theirs.
        near: What its own readings add to that, on and beside them.
        share: The weight of that beside the series' own fill.
        noise: The standard deviation of the quick part of its error.
        unseen: That of a level which no donor shows.
        size: The unit of the slow part at each step.
        slow: That part if each donor alone were right, ``(donor, day)``.
        odds: How likely each of those is.
    """

    donors: Array
    slopes: Array
    mean: Array
    near: Array
    share: Array
    noise: Array
    unseen: Array
    size: Array
    slow: Array
    odds: Array

    @classmethod
    def nothing(cls, donors: Array, y: Array, day: int) -> "Borrowed":
        """Return one that has no weight."""
        each, steps = xp.zeros_like(donors, y.dtype), xp.zeros_like(y)
        slow = xp.zeros_like(y, shape=(len(donors), -(-len(y) // day)))
        return cls(donors, each, steps, steps, steps, steps, steps, steps, slow, each)

    def deviation(self, day: int) -> Array:
        """Return the standard deviation of the whole error."""
        spread = self._daily((self.odds[..., None] * self.slow**2).sum(-2), day)
        return xp.sqrt(self.noise**2 + spread * self.size**2 + self.unseen**2 + 1e-30)

    def error(self, seed: Array, day: int) -> Array:
        """Return a draw of one series' error."""
        dtype = self.mean.dtype
        which, side, level = uniform(seed, np.arange(3, dtype=np.int32)).astype(dtype)
        chosen = (xp.cumsum(xp.stop_gradient(self.odds)) <= which).sum(dtype=np.int32)
        slow = self._daily(xp.take(self.slow, chosen, 0), day) * self.size
        quick = self.noise * wander(seed, (1, len(self.mean)), dtype)[0]
        return xp.where(side < 0.5, -slow, slow) + (level - 0.5) * 12**0.5 * self.unseen + quick

    def _daily(self, a: Array, day: int) -> Array:
        return a.repeat(day, -1)[..., : self.mean.shape[-1]]


def with_prior(
    found: Borrowed, told: Array, y: Array, place: Kriging, prior: Array, day: int
) -> Borrowed:
    """Weigh regressions against the ``prior`` estimates from their places, by their precisions.

    ``told`` marks the series whose readings ``y`` were enough to regress.
    """
    placed = place.placed[:, None]
    doubt = xp.where(placed, place.doubt, 1).astype(y.dtype)
    unit = doubt.sum(1, keepdims=True) + 1e-30
    level, rest = xp.split((doubt / unit) ** 2 + 1e-6, 2, 1)

    seen = xp.isfinite(y)
    count = seen.sum(1, y.dtype, keepdims=True)
    days = count / day

    def mean(a: Array) -> Array:
        return xp.where(seen, a, 0).sum(1, keepdims=True) / xp.maximum(count, 1)

    # Readings close in time err together, so for the level they count as one.
    y = xp.where(seen, y, prior)
    learned = xp.where(count > 0, level / (level + rest), 0)
    prior = prior + learned * mean(y - prior)
    level = (1 - learned) * level
    rest = (rest + days * mean(((y - prior) / unit) ** 2)) / (1 + days)

    # A part of a day flatters the regression's fit.
    variance = ((found.deviation(day) / unit) ** 2).mean(1, keepdims=True)
    variance = variance * (1 + 1 / (days + 1e-9))
    weight = xp.where(told[:, None], 1 - (level + rest) / (level + rest + variance), 1)
    weight = xp.where(placed, weight, xp.where(count > 0, 0, 1))

    def mixed(own: Array, other: Array) -> Array:
        return (1 - weight) * own + weight * other

    return found._replace(
        donors=xp.hstack([found.donors, place.rows]),
        slopes=xp.hstack([(1 - weight) * found.slopes, weight * place.weights.astype(y.dtype)]),
        mean=mixed(found.mean, prior),
        near=mixed(found.near, fade(xp.where(seen, y - prior, 0), seen)[0]),
        noise=mixed(found.noise, xp.sqrt(rest) * unit),
        unseen=mixed(found.unseen, xp.sqrt(level) * unit),
        size=(1 - weight) * found.size,
    )


def _over_peak(x: Array) -> tuple[Array, Array]:
    """Return rows within ±1, so that no square overflows, and their units."""
    peak = xp.stop_gradient(abs(x).max(1, keepdims=True))
    return xp.where(peak > 0, x / xp.where(peak > 0, peak, 1), 0), peak


def standardised(x: Array) -> tuple[Array, Array]:
    """Return rows with mean 0 and variance 1, and their σ. Spikes are capped; an empty row is 0."""
    x, peak = _over_peak(xp.nan_to_num(x - x[:, :1]))
    x = x - x.mean(1, keepdims=True)
    std = xp.sqrt((x**2).mean(1, keepdims=True) + 1e-12)
    return xp.clip(x / std, -8, 8), std * peak


def _on_readings(y: Array) -> tuple[Array, Array, Array, Array]:
    """Return series with mean 0 and variance 1 on their readings, that mask, the mean and the σ."""
    seen = xp.isfinite(y)
    mask, first = seen.astype(y.dtype), xp.pick(xp.where(seen, y, 0), seen.argmax(1)[:, None])
    count, y = xp.maximum(mask.sum(1, keepdims=True), 1), xp.where(seen, y, first) - first
    y, peak = _over_peak(y)
    mean = y.sum(1, keepdims=True) / count
    y = (y - mean) * mask
    std = xp.sqrt((y**2).sum(1, keepdims=True) / count + 1e-12)
    return y / std, mask, mean * peak + first, std * peak


def _moments(z: Array, mask: Array, shapes: Array) -> tuple[Array, Array, Array]:
    """Return each donor's mean on each series' readings, its slope, and its weight by the fit."""
    count = xp.maximum(mask.sum(1, keepdims=True), 1)
    centres = matmul(mask, shapes.T) / count
    spread = xp.maximum(matmul(mask, (shapes**2).T) / count - centres**2, 1e-5)
    slopes = matmul(z, shapes.T) / count / spread
    return centres, slopes, (xp.maximum(1 - slopes**2 * spread, 0) + _DOUBT) ** -2


def follows(y: Array, shapes: Array) -> Array:
    """Return the weight that each ``standardised`` row would earn as each series' donor."""
    z, mask, _, _ = _on_readings(y)
    return _moments(z, mask, shapes)[2]


def _weights(fit: Array, levels: Array) -> Array:
    """Trust less the donors whose seasons would put the series' mean at an odd level."""
    known = xp.where(fit > 0, levels, np.nan)[None]
    spread = xp.nan_to_num(median(abs(known - median(known, 1)[:, None]), 1)[0])
    weights = fit
    for _ in range(3):
        middle = matmul(weights, levels) / (weights.sum() + 1e-20)
        weights = fit / (1 + ((levels - middle) / (_ODD * spread + 1e-3)) ** 2)
    return weights / (weights.sum() + 1e-20)


def regress(
    y: Array, x: Array, donors: Array, prior: Array, reach: Array, clock: Array, period: int | None
) -> Borrowed:
    """Estimate one series at every step from these rows of ``x``, which have ``prior`` weights.

    Within ``reach`` steps of its readings, its own fill is better.
    """
    seen, day = xp.isfinite(y), day_or_like(period)
    shapes, units = standardised(xp.take(x, donors, 0))
    z, mask, mean, std = (a[0] for a in _on_readings(y[None]))
    count = xp.maximum(mask.sum(), 1)
    centres, slopes, fit = (a[0] for a in _moments(z[None], mask[None], shapes))
    weights = _weights(fit * prior, -slopes * centres)
    shapes = shapes - centres[:, None]
    alone = slopes[:, None] * shapes
    estimate = pooled = matmul(weights, alone)

    left = z - estimate * mask
    scaled = shapes * xp.sqrt(weights + 1e-20)[:, None]
    ridge = _RIDGE * ((left**2).sum() / count + 0.003) * xp.sqrt(count)
    normal = matmul(scaled * mask[None], scaled.T) + ridge * np.eye(len(weights), dtype=y.dtype)
    more = xp.solve_positive(normal, matmul(scaled, left)) * xp.sqrt(weights + 1e-20)
    estimate = estimate + matmul(more, shapes)
    left = z - estimate * mask
    unexplained = (left**2).sum() / count
    misfit = _INFLATION * unexplained + (unexplained + _FEW / count) / count * (1 + estimate**2)
    if period:
        usual = Slots.of(left[None], seen[None], clock, period).pooled(_SMOOTHING * period).mean(1)
        estimate = estimate + look_up(usual, clock)[0]
    near, depth = fade(z - estimate * mask, seen)

    # Errors grow with the height above the series' least value, as those of counts do.
    height = estimate - estimate.min()
    size = height + 0.1 * height.mean() + 1e-9
    days = by_day(xp.vstack([alone - pooled[None], size[None]]), day).sum(2)
    odds = xp.where(prior > 0, (weights + 1e-20) ** 0.3, 0)
    unseen = _UNSEEN * xp.rsqrt(xp.maximum((prior > 0).sum(dtype=y.dtype), 0.1))
    slopes = (weights * slopes + more) * std / xp.where(units[:, 0] > 0, units[:, 0], np.inf)
    return Borrowed(
        donors=donors,
        slopes=xp.nan_to_num(slopes),
        mean=estimate * std + mean,
        near=near * std,
        share=xp.where(reach > 0, -xp.expm1(-depth / xp.maximum(reach, 1)), 1),
        noise=xp.sqrt(misfit * size / (matmul(size, mask) / count + 1e-9)) * std,
        unseen=unseen * -xp.expm1(-depth / (WEEK * day)) * size * std,
        size=size * std,
        slow=days[:-1] / xp.maximum(days[-1:], 1e-3),
        odds=odds / (odds.sum() + 1e-20),
    )
