"""Expand short counts: a series with a few days of readings gets the year of its like.

It becomes a weighted mean of the permanent series, scaled to its own readings. Its error is that
of a permanent series which is expanded from the same steps.
"""

from typing import NamedTuple

import numpy as np

from lcrjax.backends.blocks import by_blocks, on_rows
from lcrjax.core import xp
from lcrjax.core.interpolation import fade
from lcrjax.core.robust import median
from lcrjax.core.xp import Array, matmul
from lcrjax.model.donors.kriging import Kriging
from lcrjax.model.donors.partners import LEAST_READINGS
from lcrjax.model.state.days import WEEK, look_up, profile

# A window needs this many weeks, most of a year. In half of one, a regression errs as little.
_WEEKS = 39
# A series is short with readings on at most the first share of the days, and permanent with the
# second.
_SHORT, _PERMANENT = 0.2, 0.6
# A flow varies by this share of its mean. A speed or a temperature is no multiple of another.
_SWING = 0.3
# The most permanent series that are used, and the fewest whose errors say anything.
_DONORS, _ENOUGH = 256, 3
# A weight is (distance of shapes + _DOUBT·the median distance)^-_SHARP.
_DOUBT, _SHARP = 0.1, 2.5
# It halves where the expansion factor lies this many median deviations from the others'.
_ODD = 1.2
# The nearest neighbour's weight grows by this factor, and the n-th's by its n-th part.
_NEAR = 3.0
# Ratios are taken of values plus this share of their mean, so that quiet hours count little.
_SOFT = 0.1
# The days that an hour's own ratio must outweigh, for the day and for the week.
_PRIOR_DAY, _PRIOR_WEEK = 0.5, 1.5
# A stand-in's day errs by at most this factor. Beyond lies a closure or a dead detector.
_WORST = 2.5
# With n permanent series, the level is in doubt by this over √n beside what they show.
_UNSEEN = 0.1
# The stand-ins behind an interval.
_TRIALS = 8


class Expansion(NamedTuple):
    """Which rows of a window are expanded, and from which.

    Attributes:
        y: The readings.
        short: The rows to expand.
        donors: The rows to expand them from.
        weights: Each row's preference for those: 0 for one that is not permanent.
        clock: Each step's place in the week.
        period: The steps in a day.
    """

    y: Array
    short: Array
    donors: Array
    weights: Array
    clock: Array
    period: int

    @classmethod
    def of(
        cls,
        y: Array,
        clock: Array,
        period: int | None,
        plain: Array,
        known: Array,
        near: Kriging | None,
    ) -> "Expansion | None":
        """Look among the ``plain`` rows, which have had ``known`` readings in the history."""
        if not period or len(clock) < _WEEKS * WEEK * period:
            return None

        def look(y: Array) -> tuple[Array, ...]:
            seen = xp.isfinite(y)
            days = seen[:, : y.shape[1] // period * period].reshape(len(y), -1, period).any(2)
            y = xp.stop_gradient(xp.where(seen, y, 0))
            y = y / (y.max(1, keepdims=True) + 1e-30)
            count = seen.sum(1, y.dtype)
            flows = count * (y**2).sum(1) > (1 + _SWING**2) * y.sum(1) ** 2
            return days.mean(1, np.float32), flows, count, ~(y < 0).any(1) & (y > 0).any(1)

        few = known <= _SHORT * len(clock)
        if not xp.is_jax(y, few) and not (few & plain).any():
            return None
        days, flows, count, positive = by_blocks(look, y)
        plain, lasting = plain & positive, (days >= _PERMANENT * days.max()) & (days > 2 * _SHORT)
        permanent = flows & plain & lasting
        # A count of a few hours shows no swing. Among flows alone, it is one too.
        flows = flows | (count < period) & (permanent == lasting).all()
        short = flows & plain & few & (days <= _SHORT) & (count >= LEAST_READINGS) & permanent.any()
        if not xp.is_jax(short) and not short.any():
            return None
        count = _DONORS if xp.is_jax(short) else min(permanent.sum(), _DONORS)
        donors = xp.argsort(xp.where(permanent, -days, 1), stable=True)[:count].astype(np.int32)
        weights = xp.broadcast_to(permanent[donors].astype(np.float32), (len(y), len(donors)))
        if near is not None:
            same = (near.rows[:, :, None] == donors[None, None]) & (weights[:1, None] > 0)
            rank = xp.cumsum(same.any(2, keepdims=True).astype(np.float32), 1)
            more = (same / xp.maximum(rank, 1)).max(1)
            weights = weights * (1 + _NEAR * xp.pad(more, [(0, len(y) - len(more)), (0, 0)]))
        return cls(y, short, donors, weights, clock, period)

    @property
    def permanent(self) -> Array:
        """The number of permanent series."""
        return (self.weights[0] > 0).sum()

    @property
    def vague(self) -> Array:
        """Whether there are too few permanent series to tell how far an expansion errs."""
        return self.permanent < _ENOUGH

    def fill(self, x: Array) -> Array:
        """Return rows without gaps, in which the short ones have been replaced."""

        def one(y: Array, weights: Array, _: Array) -> Array:
            return self._expand(y, self._shares(x), weights)[0]

        return self._on_short(one, x)

    def draw(self, x: Array, seed: Array) -> Array:
        """The same for a draw of the rows."""

        def one(y: Array, weights: Array, rows: Array) -> Array:
            shares = self._shares(x)
            luck = [xp.uniform(seed, i, rows).astype(y.dtype) for i in (5, 6)]
            return self._stray(y, shares, weights, self._expand(y, shares, weights), luck)

        return self._on_short(one, x)

    def deviation(self, x: Array) -> Array:
        """Return the standard deviation of the errors in the short rows, and NaN in the others."""

        def one(y: Array, weights: Array, _: Array) -> Array:
            shares = self._shares(x)
            found = self._expand(y, shares, weights)
            size = found[0] + _SOFT * found[0].mean(1, keepdims=True)

            def add(i: Array, total: Array) -> Array:
                luck = [(k * i.astype(y.dtype) + 0.5) / _TRIALS % 1 for k in (1, 3)]
                drawn = self._stray(y, shares, weights, found, luck)
                return total + abs(drawn - found[0])

            error = xp.fori_loop(_TRIALS, add, 0 * size) / (_TRIALS * size)
            usual = profile(error, xp.isnan(y), self.clock, self.period, weight=1e-6)
            return 1.25 * size * look_up(usual, self.clock)

        return self._on_short(one, xp.full_like(x, np.nan))

    def _on_short(self, function: Array, default: Array) -> Array:
        def own(y: Array, weights: Array, rows: Array) -> Array:
            if xp.is_jax(y):  # the rows that are not wanted must not spoil a gradient
                y = xp.where(self.short[:, None], y, xp.where(xp.iota(y.shape) < 2, 1, np.nan))
            with np.errstate(all="ignore"):
                return by_blocks(function, y, weights.astype(y.dtype), rows)

        return on_rows(self.short, own, default, self.y, self.weights, xp.iota(self.y.shape, 0))

    def _shares(self, x: Array) -> Array:
        """Return the permanent series, with their own readings, over their means."""
        y = self.y[self.donors]
        x = xp.maximum(xp.nan_to_num(xp.where(xp.isnan(y), x[self.donors], y)), 0)
        return x / (x.mean(1, keepdims=True) + 1e-30) + 1e-6

    def _expand(self, y: Array, shares: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Return the expansion, the donors' weights, and the size of the readings' misfit."""
        seen = xp.isfinite(y)
        mask, y = seen.astype(y.dtype), xp.where(seen, y, 0)
        mean = y.sum(1, keepdims=True) / mask.sum(1, keepdims=True) + 1e-30
        weights = _weigh(y / mean, mask, shares, weights, self.period)
        x = matmul(weights, shares)
        x = x * mask.sum(1, keepdims=True) / (x * mask).sum(1, keepdims=True)
        own, misfit = y / mean, None
        for cycle, prior in ((self.period, _PRIOR_DAY), (WEEK * self.period, _PRIOR_WEEK)):
            pooled = {"width": self.period / 72, "weight": prior}
            excess = profile(own - x, seen, self.clock, cycle, **pooled)
            usual = profile(
                x + _SOFT, seen, self.clock, cycle, **pooled | {"weight": 1e-3, "prior": 1}
            )
            x = x + x * look_up(xp.clip(excess / usual, -0.9, 3), self.clock)
            if misfit is None:
                misfit = (abs(own - x) * mask * xp.rsqrt(x + _SOFT)).sum(1, keepdims=True) + 1e-6
        return xp.maximum(x + fade((own - x) * mask, seen)[0], 0) * mean, weights, misfit

    def _stray(
        self, y: Array, shares: Array, prior: Array, found: tuple, luck: list[Array]
    ) -> Array:
        """Add the error of a like donor that is expanded from the same steps, without itself."""
        x, weights, misfit = found
        odds = xp.cumsum(xp.stop_gradient(weights) ** 0.3 * (prior > 0), 1)
        chosen = (odds <= luck[0] * odds[:, -1:]).sum(1, np.int32)
        true, others = xp.take(shares, chosen, 0), chosen[:, None] != xp.iota(prior.shape)
        others = xp.where(others | self.vague, prior, 0)
        tried, _, its = self._expand(xp.where(xp.isnan(y), np.nan, true), shares, others)

        def by_day(a: Array) -> Array:
            whole = xp.pad(a, [(0, 0), (0, -a.shape[1] % self.period)], "edge")
            return whole.reshape(len(a), -1, self.period).mean(2) + 1e-3

        ratio = (by_day(true) / by_day(tried)).repeat(self.period, 1)[:, : y.shape[1]]
        mean = x.mean(1, keepdims=True) + 1e-30
        # Small stations are noisier, so the hours' errors take the size that the readings show.
        hours = (true / ratio - tried) * xp.sqrt((x / mean + _SOFT) / (tried + _SOFT))
        hours = hours * xp.clip(misfit / its, 0.3, 3) * mean
        level = (luck[1] - 0.5) * 12**0.5 * _UNSEEN
        level = level * xp.rsqrt((prior > 0).sum(1, x.dtype, keepdims=True))
        return (x + hours) * xp.clip(ratio, 1 / _WORST, _WORST) * (1 + level)


def _weigh(y: Array, mask: Array, shares: Array, prior: Array, period: int) -> Array:
    """Weigh donors by the Hellinger distance of their shapes, and drop those with odd factors."""
    usable, sums = prior > 0, matmul(mask, shares.T)
    own, theirs = (_hourly(a, period) for a in (y, shares))
    own = own / (_hourly(mask, period) + 1e-9) * mask
    overlap = matmul(xp.sqrt(own + 1e-12) * mask, xp.sqrt(theirs).T)
    scale = xp.sqrt(own.sum(1, keepdims=True) * matmul(mask, theirs.T))
    distance = xp.maximum(2 - 2 * overlap / (scale + 1e-30), 0) + 1e-5

    def typical(a: Array) -> Array:
        return median(xp.stop_gradient(xp.where(usable, a, np.nan)), 1)[:, None]

    first = prior * (distance / typical(distance) + _DOUBT) ** -_SHARP
    factor, weights = xp.log(sums), first
    spread = _ODD * typical(abs(factor - typical(factor))) + 1e-3
    for _ in range(3):
        middle = (weights * factor).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
        weights = first / (1 + ((factor - middle) / spread) ** 2)
    return weights / weights.sum(1, keepdims=True)


def _hourly(a: Array, period: int) -> Array:
    """Average over about two hours, so that noise does not choose the donors."""
    reach = max(period // 24, 1)
    running = xp.cumsum(xp.pad(a, [(0, 0), (reach + 1, reach)], "edge"), 1)
    return (
        xp.maximum(running[:, 2 * reach + 1 :] - running[:, : -2 * reach - 1], 0)
        / (2 * reach + 1)
        / 2
        + a / 2
    )
