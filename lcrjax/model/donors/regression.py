"""Fill a series that has little history from those that have much: its donors.

    ŷ = Σ wⱼ·bⱼ·xⱼ + a ridge regression of what that leaves + its own daily profile

Each donor xⱼ is scaled to the series' readings by bⱼ. Its weight wⱼ grows with how well it follows
them and with how near it lies, and falls if it would give the series a level that the others do
not. So a new sensor gets its past, and a count of two days its year. How far the donors disagree
is how far that may err.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcrjax.backends.blocks import by_blocks, on_rows
from lcrjax.backends.threads import one_blas_thread
from lcrjax.core import control, xp
from lcrjax.core.chance import uniform, wander
from lcrjax.core.interpolation import fade, window_sum
from lcrjax.core.robust import median
from lcrjax.core.xp import Array, matmul
from lcrjax.model.donors.kriging import Kriging
from lcrjax.model.state.days import WEEK, Slots, day_or_like, look_up
from lcrjax.model.state.health import LEAST_READINGS, Health
from lcrjax.model.terms.stuck import stuck_length

_DONORS = 16
# A donor's weight is (unexplained share + _DOUBT)^-2. More doubt spreads it over more donors.
_DOUBT = 0.03
# It halves where the level that it gives lies this many median deviations from the others'.
_ODD = 1.2
# That of the nearest neighbour grows by this factor, and of the n-th by its n-th part.
_NEAR = 3.0
# How firmly the coefficients keep to those of each donor alone.
_RIDGE = 0.6
# The width, as a share of the day, over which what the donors leave is averaged by time of day.
_SMOOTHING = 0.02
# A learned series borrows in full from so many days of readings in view.
_IN_VIEW = 2
# Squared errors far from the readings over those on them, and the readings that a scale needs.
_INFLATION, _FEW = 2.0, 12.0
# With n donors, the level far from the readings is in doubt by this over √n beside their spread.
_UNSEEN = 0.12


class Borrowed(NamedTuple):
    """One series, as its donors see it.

    Attributes:
        mean: Its estimate from theirs.
        near: What its own readings add to that, on and beside them.
        share: The weight of that beside the series' own fill.
        noise: The standard deviation of the quick part of its error.
        slow: The slow part, if each donor alone were right, ``(donor, time)``.
        odds: How likely each of those is.
        unseen: The standard deviation of a level that no donor shows.
    """

    mean: Array
    near: Array
    share: Array
    noise: Array
    slow: Array
    odds: Array
    unseen: Array

    def deviation(self) -> Array:
        """Return the standard deviation of the whole error."""
        return xp.sqrt(self.noise**2 + matmul(self.odds, self.slow**2) + self.unseen**2 + 1e-30)

    def error(self, seed: Array) -> Array:
        """Return a draw of it."""
        dtype, luck = self.mean.dtype, uniform(seed, np.arange(3, dtype=np.int32))
        chosen = (xp.cumsum(xp.stop_gradient(self.odds)) <= luck[0].astype(dtype)).sum(
            dtype=np.int32
        )
        side, level = xp.where(luck[1] < 0.5, -1, 1), (luck[2] - 0.5) * 12**0.5
        slow = (
            side.astype(dtype) * xp.take(self.slow, chosen, 0) + level.astype(dtype) * self.unseen
        )
        return slow + self.noise * wander(seed, (1, len(self.mean)), dtype)[0]


class Donors(NamedTuple):
    """Which rows of a window borrow, and from which.

    Attributes:
        y: The sound readings.
        need: From 0 to 1, how far each row borrows.
        reach: The steps from its readings within which its own fill is better; 0 if it has none.
        rows: Each one's donors.
        prior: Their weights before its readings are seen.
        clock: Each step's place in the week.
        period: The steps in a day.
    """

    y: Array
    need: Array
    reach: Array
    rows: Array
    prior: Array
    clock: Array
    period: int | None

    @classmethod
    def of(
        cls,
        y: Array,
        x: Array,
        health: Health,
        clock: Array,
        period: int | None,
        near: Kriging | None = None,
    ) -> "Donors":
        """Choose them among the rows of ``x``, which is ``y`` with each row's own fills."""
        day, dtype, support = day_or_like(period), x.dtype, health.support().astype(x.dtype)
        count = by_blocks(lambda a: xp.isfinite(a).sum(1, dtype), y)
        in_view = xp.minimum(count / (_IN_VIEW * day), 1)
        need = xp.where(health.learned, (1 - support) * in_view, xp.minimum(count, 1))
        reach = xp.where(health.learned, 1 + health.days.astype(dtype) * (day / WEEK), 0)
        size, row = min(_DONORS, len(y)), np.arange(len(y), dtype=np.int32)
        none = np.zeros((len(y), size), np.int32)

        def choose(y: Array, own: Array) -> Array:
            shapes = _standardised(xp.stop_gradient(x))

            def best(y: Array, own: Array) -> Array:
                merit = support[None] * _follows(xp.stop_gradient(y), shapes)
                merit = xp.where(
                    own[:, None] == row[None], -1, merit * _nearness(near, own, row[None])
                )
                return xp.argsort(-merit, axis=1, stable=True)[:, :size].astype(np.int32)

            return by_blocks(best, y, own)

        rows = on_rows(need > 0, choose, none, y, row)
        prior = xp.where(
            rows == row[:, None], 0, xp.take(support, rows) * _nearness(near, row, rows)
        )
        need = xp.where(health.learned & ~prior.any(1), 0, need)
        return cls(y, need, reach, rows, prior.astype(dtype), clock, period)

    def mixed(
        self,
        x: Array,
        base: Array,
        departure: Callable[[Borrowed, Array], Array] = lambda row, index: row.near,
    ) -> Array:
        """Mix the regression on the rows of ``base`` into ``x``, with each row's ``departure``."""

        def one(row: tuple[Array, ...]) -> Array:
            own, y, need, reach, rows, prior, index = row

            def regress() -> Array:
                found = _regress(y, xp.take(base, rows, 0), prior, reach, self.clock, self.period)
                value = found.mean + departure(found, index)
                return own + need * found.share * (value - own)

            return control.cond(
                control.anywhere(need > 0), lambda: xp.where(need > 0, regress(), own), lambda: own
            )

        def each(*arrays: Array) -> Array:
            with one_blas_thread:  # on a busy machine, its threads make small products crawl
                return by_blocks(lambda *own: control.in_turn(one, own), *arrays)

        index = np.arange(len(x), dtype=np.int32)
        arrays = x, self.y, self.need, self.reach, self.rows, self.prior, index
        return on_rows(self.need > 0, each, x, *arrays)


def too_few(y: Array, health: Health, period: int | None) -> Array:
    """Say which rows have shown too little for anyone to know how far they stray."""

    def look(y: Array) -> Array:
        seen = xp.isfinite(y)
        varies = xp.where(seen, y, -np.inf).max(1) > xp.where(seen, y, np.inf).min(1)
        return seen.sum(1, np.int32) < xp.where(varies, LEAST_READINGS, stuck_length(period))

    return on_rows(~health.learned, look, health.readings < LEAST_READINGS, y)


def _over_peak(x: Array) -> tuple[Array, Array]:
    """Return rows within ±1, so that no square overflows, and their units."""
    peak = xp.stop_gradient(abs(x).max(1, keepdims=True))
    return xp.where(peak > 0, x / xp.where(peak > 0, peak, 1), 0), peak


def _standardised(x: Array) -> Array:
    """Return rows with mean 0 and variance 1, whose spikes are capped. An empty one is 0."""
    x = xp.nan_to_num(x - x[:, :1])
    x = _over_peak(x)[0]
    x = x - x.mean(1, keepdims=True)
    return xp.clip(x * xp.rsqrt((x**2).mean(1, keepdims=True) + 1e-12), -8, 8)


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


def _follows(y: Array, shapes: Array) -> Array:
    z, mask, _, _ = _on_readings(y)
    return _moments(z, mask, shapes)[2]


def _nearness(near: Kriging | None, own: Array, others: Array) -> Array | float:
    """Return the factor on the weight of ``others`` as donors of the rows ``own``."""
    if near is None:
        return 1.0
    same = xp.take(near.rows, own, 0)[:, :, None] == others[:, None]
    rank = np.arange(1, near.rows.shape[1] + 1, dtype=near.weights.dtype)[None, :, None]
    placed = (own < len(near.rows))[:, None]
    return 1 + _NEAR * xp.where(placed, xp.where(same, 1 / rank, 0).max(1), 0)


def _weights(fit: Array, levels: Array) -> Array:
    """Trust less the donors whose seasons would put the series' mean at an odd level."""
    known = xp.where(fit > 0, levels, np.nan)[None]
    spread = xp.nan_to_num(median(abs(known - median(known, 1)[:, None]), 1)[0])
    weights = fit
    for _ in range(3):
        middle = matmul(weights, levels) / (weights.sum() + 1e-20)
        weights = fit / (1 + ((levels - middle) / (_ODD * spread + 1e-3)) ** 2)
    return weights / (weights.sum() + 1e-20)


def _regress(
    y: Array, donors: Array, prior: Array, reach: Array, clock: Array, period: int | None
) -> Borrowed:
    """Estimate one series at every step."""
    seen, day, shapes = xp.isfinite(y), day_or_like(period), _standardised(donors)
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
    estimate = estimate + matmul(xp.solve_positive(normal, matmul(scaled, left)), scaled)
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
    days = window_sum(xp.vstack([alone - pooled[None], size[None]]), day)
    odds = xp.where(prior > 0, (weights + 1e-20) ** 0.3, 0)
    unseen = _UNSEEN * xp.rsqrt(xp.maximum((prior > 0).sum(dtype=y.dtype), 0.1))
    return Borrowed(
        mean=estimate * std + mean,
        near=near * std,
        share=xp.where(reach > 0, -xp.expm1(-depth / xp.maximum(reach, 1)), 1),
        noise=xp.sqrt(misfit * size / (matmul(size, mask) / count + 1e-9)) * std,
        slow=days[:-1] / xp.maximum(days[-1:], 1e-3) * (size * std)[None],
        odds=odds / (odds.sum() + 1e-20),
        unseen=unseen * -xp.expm1(-depth / (WEEK * day)) * size * std,
    )
