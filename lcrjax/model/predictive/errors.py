"""How far a group's fills may err: their law, draws from it, and the surprise of each reading."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from lcrjax.backends.blocks import Selection
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.predictive.calibration import Calibration, Spread, slow_series
from lcrjax.model.process.estimation import Case, Estimate, Solved, solve
from lcrjax.model.process.posterior import Shared, signs
from lcrjax.model.process.variance import conditional_variance, distances
from lcrjax.model.state.days import day_or_like
from lcrjax.model.terms.scale import Warp

# A reading with more noise than this, on the model's scale, does not narrow its neighbours.
_NOISY = 0.5
# No draw is rarer than this value of a standard normal.
_RAREST = 3.5


class Luck(NamedTuple):
    """The ``seeds`` of some draws, a ``group``'s index, and ``Level.network``."""

    seeds: Array
    group: Array
    network: Array


class Law(NamedTuple):
    """A cell's value is the warp undone at ``z + size·score(normal)``, within its series' tails.

    Attributes:
        cells: Those that vary. The other arrays hold these alone.
        estimate: Their fills.
        size: That of their errors, on the model's scale.
        warp: That of their series.
        calibration: It has the law of the scores.
        fills: All cells' fills.
    """

    cells: Selection
    estimate: Estimate
    size: Array
    warp: Warp
    calibration: Calibration
    fills: Array

    @classmethod
    def of(
        cls, warp: Warp, estimate: Estimate, spread: Spread, wanted: Array, calibration: Calibration
    ) -> "Law":
        """Return that of the ``wanted`` cells."""
        cells = Selection.of(wanted)
        own, size = jax.tree.map(cells.take, estimate), cells.take(calibration.size(spread))
        return cls(cells, own, size, jax.tree.map(cells.by_row, warp), calibration, estimate.x)

    @classmethod
    def around(
        cls, case: Case, solved: Solved, calibration: Calibration, spread: Spread | None = None
    ) -> "Law":
        """Return that of a group's gaps."""
        posed, spread = solved.posed, spread or spread_of(case, solved)
        inside = xp.iota(posed.used.shape) < case.stretch.steps
        wanted = ~posed.used & ~posed.stuck.flat & inside & case.group.health.learned[:, None]
        return cls.of(case.group.warp, solved.estimate, spread, wanted, calibration)

    def at(self, normal: Array) -> Array:
        """Return all cells, with those that vary as rare as a standard normal's value."""
        warp, fill = self.warp, self.estimate
        moved = warp.undo(fill.z + self.size * self.calibration.score(normal))
        change = warp.within_tails(moved, fill.u, self.size) - fill.u
        return self.cells.put(fill.x + change * warp.span, self.fills)


def spread_of(case: Case, solved: Solved) -> Spread:
    """Return what the model says of each cell, given all readings but that cell's own."""
    system = solved.posed.system
    seen = (system.mask & (system.noise < _NOISY))[:, 0]
    reach = distances(seen)
    variance, visible = conditional_variance(system.prior, seen, reach)
    std, since, until, visible = map(case.timing.leave, (xp.sqrt(variance), *reach, visible))
    fill, knots = solved.estimate.u, case.group.warp.knots
    return Spread.of(std, since, until, visible, fill, knots, case.stretch.unrest)


def model_error(case: Case, solved: Solved, seed: Array, shared: Shared | None = None) -> Array:
    """Return a draw from the prior less that draw's own fill. They differ as truth and fill do."""
    system = solved.posed.system
    draw = given = system.prior.draw(seed, 1, system.data.shape[2], shared)
    if system.noise.ndim:  # without weights, the readings' noise is too small to matter
        noise = signs(xp.hashed(seed, 1), draw.shape, draw.dtype)
        given = draw + xp.sqrt(system.noise + 1e-30) * noise
    given = given * system.mask.astype(draw.dtype)
    error = draw - solve(system._replace(data=given), case.settings, rough=True)
    return case.timing.leave(error[:, 0])


def draws(
    case: Case, solved: Solved, calibration: Calibration, luck: Luck
) -> tuple[list[Array], list[Array]]:
    """Return a table for each seed, and the values of a standard normal that it is made from.

    Those are a ``model_error``, and as much of a slow series as trials have shown to be lacking.
    """
    spread, day = spread_of(case, solved), day_or_like(case.settings.period)
    law, shape = Law.around(case, solved, calibration, spread), spread.std.shape
    std, share = map(law.cells.take, (spread.std, calibration.lasting(spread, day)))

    def one(common: Array) -> tuple[Array, Array]:
        seed, shared = xp.hashed(common, luck.group), Shared(common, luck.network, shape[1] // day)
        own = law.cells.take(model_error(case, solved, seed, shared)) / std
        mix = functools.partial(solved.posed.system.prior.like_the_drift, shared=shared)
        lasting = law.cells.take(slow_series(xp.hashed(seed, 2), shape, day, std.dtype, mix))
        normal = xp.clip(xp.sqrt(1 - share) * own + xp.sqrt(share) * lasting, -_RAREST, _RAREST)
        return law.at(normal), law.cells.put(normal, np.zeros(shape, std.dtype)).astype(np.float16)

    tables, normals = xp.in_turn(one, luck.seeds)
    return list(tables), list(normals)


def surprises(case: Case, solved: Solved, calibration: Calibration) -> Array:
    """Return each reading's error when it alone is left out, over that error's usual size.

    With the precision Q, that error is ``(Q·x)/diag(Q)``, and ``1/diag(Q)`` is its variance.
    """
    posed, spread = solved.posed, spread_of(case, solved)
    prior, noise, timing = posed.system.prior, posed.system.noise, case.timing
    pull = timing.leave(prior.filter(1 / prior.power, solved.r)[:, 0])
    variance = spread.std**2 + (timing.leave(noise[:, 0]) if noise.ndim else noise)
    error = xp.where(posed.used, pull * variance + posed.jolt, posed.z - solved.estimate.z)
    size = calibration.size(spread._replace(std=xp.sqrt(variance)))
    return xp.where(case.group.health.learned[:, None], error / size, 0)
