"""A group's intervals, draws and surprises, from its solve and the calibration."""

from typing import Any

import numpy as np

from lcrjax.backends.blocks import on_rows
from lcrjax.backends.groups import Run
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.calibration import Calibration, Spread
from lcrjax.model.counts import MOST, count_at, dispersion
from lcrjax.model.days import day_or_like
from lcrjax.model.estimation import Estimate, Solved, System, solve
from lcrjax.model.health import Health
from lcrjax.model.nights import Nights
from lcrjax.model.partners import LEAST_READINGS
from lcrjax.model.posterior import signs, wander
from lcrjax.model.scale import Units, Warp
from lcrjax.model.settings import Settings
from lcrjax.model.variance import conditional_variance, distances

# A reading with more noise than this, on the model's scale, does not narrow its neighbours.
_NOISY = 0.5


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


def ends(
    warp: Warp, calibration: Calibration, spread: Spread, estimate: Estimate, normal: Array
) -> list[Array]:
    """Return the values that are as rare as a standard normal's ``-normal`` and ``normal``."""
    size, borrowed = calibration.size(spread), ~xp.isnan(estimate.doubt)

    def end(side: Array) -> Array:
        own = (warp.undo(estimate.z + calibration.score(side) * size) - estimate.u) * warp.span
        return estimate.x + xp.where(borrowed, side * xp.where(borrowed, estimate.doubt, 0), own)

    return list(xp.together(end, xp.stack([-normal, normal])))


def vague(health: Health, doubt: Array) -> Array:
    """Say which members have shown too little for anyone to know how far they stray."""
    few = health.learned & (health.readings < LEAST_READINGS)
    return few | (doubt == np.inf).any(1)


def model_error(run: Run, system: System, seed: Array, settings: Settings) -> list[Array]:
    """Return a draw from the prior and that draw's own fill. They differ as truth and fill do."""
    draw, given = run(_from_prior, system, seed)
    return [draw, run(solve, given, settings=settings)]


def _from_prior(system: System, seed: Array) -> tuple[Array, System]:
    draw = system.prior.draw(seed, 1, system.data.shape[2])
    noise = xp.sqrt(system.noise + 1e-30) * signs(xp.hashed(seed, 1), draw.shape, draw.dtype)
    return draw, system._replace(data=xp.where(system.mask, draw + noise, 0))


def perturb(
    calibration: Calibration,
    spread: Spread,
    solved: Solved,
    error: list[Array],
    clock: Array,
    seed: Array,
    *,
    settings: Settings,
) -> tuple[Array, Array]:
    """Return the solution plus a ``model_error`` that has been made like the real ones.

    Also return that error as values of a standard normal.
    """
    nights = Nights.of(clock, settings.period, settings.night)
    normal = nights.remove((error[0] - error[1])[:, 0]) / spread.std
    score = calibration.draw(xp.hashed(seed, 2), normal, spread, day_or_like(settings.period))
    change = xp.where(solved.posed.used, 0, score * calibration.size(spread))
    return solved.r + nights.insert(change)[:, None], normal


def stray(warp: Warp, estimate: Estimate, seed: Array) -> Array:
    """Return a draw's cells, with the error of a regression added where they are borrowed."""
    borrowed, excess = xp.isfinite(estimate.doubt), xp.maximum(estimate.u - 1 - warp.reach, 0)
    x = estimate.x - xp.where(borrowed, 0, excess * warp.span)  # no reading counts beyond the cap

    def add() -> Array:
        return x + xp.where(borrowed, estimate.doubt, 0) * wander(
            xp.hashed(seed, 3), x.shape, x.dtype
        )

    return xp.cond(xp.anywhere(borrowed.any()), add, lambda: x)


def as_counts(
    x: Array, normal: Array, solved: Solved, warp: Warp, units: Units, low: Array
) -> Array:
    """Replace the cells of the ``low`` rows by the counts that are as rare as ``normal``."""

    def counted(x: Array, normal: Array, mean: Array, z: Array, used: Array, *maps: Any) -> Array:
        y, usual = (maps[1].undo(maps[0].restore(maps[0].undo(a))) for a in z.swapaxes(0, 1))
        mean, alpha = maps[1].undo(mean), dispersion(y, xp.maximum(usual, 0), used)
        return xp.where(mean < MOST / 3, maps[1].apply(count_at(normal, mean, alpha)), x)

    def rows(*arrays: Array) -> Array:
        return counted(*arrays[:5], Warp(*arrays[5:-2]), Units(*arrays[-2:]))

    posed = solved.posed
    arrays = solved.estimate.x, xp.stack([posed.z, posed.mean], 1), posed.used, *warp, *units
    return on_rows(low, rows, x, x, xp.broadcast_to(normal, x.shape), *arrays)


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
    (prior, _, _, noise), posed = solved.posed.system, solved.posed
    nights = Nights.of(clock, settings.period, settings.night)
    pull = nights.remove(prior.filter(1 / prior.power, solved.r)[:, 0])
    variance = spread.std**2 + (nights.remove(noise[:, 0]) if noise.ndim else noise)
    error = xp.where(posed.used, pull * variance, posed.z - solved.estimate.z)
    size = calibration.size(spread._replace(std=xp.sqrt(variance)))
    return xp.where(learned[:, None], error / size, 0)
