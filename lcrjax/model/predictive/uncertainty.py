"""A group's intervals, draws and surprises, from its solve and the calibration."""

from typing import NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.donors.partners import LEAST_READINGS
from lcrjax.model.predictive.calibration import Calibration, Spread, slow_series
from lcrjax.model.process.estimation import Estimate, Solved, System, solve
from lcrjax.model.process.posterior import signs, wander
from lcrjax.model.process.variance import conditional_variance, distances
from lcrjax.model.state.days import day_or_like
from lcrjax.model.state.health import Health
from lcrjax.model.state.settings import Settings
from lcrjax.model.terms.nights import Nights
from lcrjax.model.terms.scale import Warp

# A reading with more noise than this, on the model's scale, does not narrow its neighbours.
_NOISY = 0.5
# This much of a regression's error is one of level, which no long span averages out.
_LEVEL = 0.3


class _Gaps(NamedTuple):
    """The cells to vary, with their ``estimate`` and ``warp``.

    In NumPy these are those that are wanted, as a column, and else all cells.
    """

    x: Array
    cells: Array | None
    warp: Warp
    estimate: Estimate

    @classmethod
    def of(cls, warp: Warp, estimate: Estimate, wanted: Array) -> "_Gaps":
        x = estimate.x
        if xp.is_jax(x):
            return cls(x, None, warp, estimate)
        index = np.flatnonzero(wanted)
        warp = Warp(*(a.T[:, index // x.shape[1]].T for a in warp))
        return cls(x, index, warp, Estimate(*(a.ravel()[index, None] for a in estimate)))

    def take(self, a: Array) -> Array:
        if self.cells is None:
            return a
        if a.shape[1] == 1:
            return a[self.cells // self.x.shape[1]]
        return a.ravel()[self.cells, None]

    def put(self, a: Array, default: Array) -> Array:
        if self.cells is None:
            return a
        return xp.scatter(default.ravel(), self.cells, a[:, 0]).reshape(default.shape)

    def moved(self, change: Array, normal: Array) -> Array:
        """Return all cells after a change on the model's scale, or where borrowed by ``normal``."""
        (x, u, z, doubt), warp = self.estimate, self.warp
        # No reading counts beyond the cap.
        own = (xp.minimum(warp.undo(z + change), xp.maximum(1 + warp.reach, u)) - u) * warp.span
        borrowed = ~xp.isnan(doubt)
        return self.put(x + xp.where(borrowed, normal * xp.where(borrowed, doubt, 0), own), self.x)


def spread_of(
    system: System,
    u: Array,
    knots: Array,
    clock: Array,
    unrest: Array | None,
    *,
    settings: Settings,
) -> Spread:
    """Return what the model says of each cell, given all readings but that cell's own."""
    nights = Nights.of(clock, settings.period, settings.night)
    seen = (system.mask & (system.noise < _NOISY))[:, 0]
    reach = distances(seen)
    variance, visible = conditional_variance(system.prior, seen, reach)
    std, since, until, visible = map(nights.remove, (xp.sqrt(variance), *reach, visible))
    return Spread.of(std, since, until, visible, u, knots, unrest)


def uncertain(solved: Solved, span: Array) -> Array:
    """Mark the cells that may vary, within a span of steps."""
    step = xp.iota(solved.posed.used.shape)
    return ~solved.posed.used & ~solved.posed.stuck.flat & (step >= span[0]) & (step < span[1])


def ends(
    warp: Warp,
    calibration: Calibration,
    spread: Spread,
    estimate: Estimate,
    wanted: Array,
    normal: Array,
) -> list[Array]:
    """Return the values that are as rare as a standard normal's ``-normal`` and ``normal``."""
    size, gaps = calibration.size(spread), _Gaps.of(warp, estimate, wanted)
    size = gaps.take(size)
    return [gaps.moved(calibration.score(side) * size, side) for side in (-normal, normal)]


def vague(health: Health, doubt: Array) -> Array:
    """Say which members have shown too little for anyone to know how far they stray."""
    few = health.learned & (health.readings < LEAST_READINGS)
    return few | (doubt == np.inf).any(1)


def model_error(system: System, seed: Array, clock: Array, *, settings: Settings) -> Array:
    """Return a draw from the prior less that draw's own fill. They differ as truth and fill do."""
    draw = given = system.prior.draw(seed, 1, system.data.shape[2])
    if system.noise.ndim:  # without weights, the readings' noise is too small to matter
        noise = signs(xp.hashed(seed, 1), draw.shape, draw.dtype)
        given = draw + xp.sqrt(system.noise + 1e-30) * noise
    given = given * system.mask.astype(draw.dtype)
    error = draw - solve(system._replace(data=given), settings=settings, rough=True)
    return Nights.of(clock, settings.period, settings.night).remove(error[:, 0])


def draws(
    warp: Warp,
    calibration: Calibration,
    spread: Spread,
    solved: Solved,
    wanted: Array,
    clock: Array,
    seeds: Array,
    *,
    settings: Settings,
) -> tuple[Array, Array]:
    """Add to the fill a ``model_error`` that has been made like the real ones, for each seed.

    Also return those errors as values of a standard normal.
    """
    day, shape = day_or_like(settings.period), spread.std.shape
    doubt = solved.estimate.doubt
    estimate = solved.estimate._replace(doubt=xp.where(doubt == np.inf, 0, doubt))
    gaps = _Gaps.of(warp, estimate, wanted)
    std, size, share = map(
        gaps.take, (spread.std, calibration.size(spread), calibration.lasting(spread, day))
    )

    def one(seed: Array) -> tuple[Array, Array]:
        own = gaps.take(model_error(solved.posed.system, seed, clock, settings=settings)) / std
        lasting = gaps.take(slow_series(xp.hashed(seed, 2), shape, day, std.dtype))
        normal = xp.sqrt(1 - share) * own + xp.sqrt(share) * lasting
        astray = xp.cond(
            xp.anywhere(xp.isfinite(gaps.estimate.doubt).any()),
            lambda: gaps.take(_astray(seed, shape, std.dtype)),
            lambda: xp.zeros_like(normal),
        )
        x = gaps.moved(calibration.draw(normal) * size, astray)
        normal = gaps.put(normal, np.zeros(shape, std.dtype)).astype(np.float16)
        return xp.where(wanted, x, gaps.x) if gaps.cells is None else x, normal

    return xp.in_turn(one, seeds)


def _astray(seed: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Return the standardised error of a regression on partners."""
    level = signs(xp.hashed(seed, 4), (shape[0], 4), dtype).sum(1, keepdims=True) / 2
    return (1 - _LEVEL**2) ** 0.5 * wander(xp.hashed(seed, 3), shape, dtype) + _LEVEL * level


def surprises(
    calibration: Calibration,
    spread: Spread,
    solved: Solved,
    learned: Array,
    clock: Array,
    *,
    settings: Settings,
) -> Array:
    """Return each reading's error when it alone is left out, over that error's usual size.

    With the precision Q, that error is ``(Q·x)/diag(Q)``, and ``1/diag(Q)`` is its variance.
    """
    (prior, _, _, noise, _), posed = solved.posed.system, solved.posed
    nights = Nights.of(clock, settings.period, settings.night)
    pull = nights.remove(prior.filter(1 / prior.power, solved.r)[:, 0])
    variance = spread.std**2 + (nights.remove(noise[:, 0]) if noise.ndim else noise)
    error = xp.where(posed.used, pull * variance, posed.z - solved.estimate.z)
    size = calibration.size(spread._replace(std=xp.sqrt(variance)))
    return xp.where(learned[:, None], error / size, 0)
