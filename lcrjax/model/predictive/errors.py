"""How far a group's fills may err: the size of each error, draws, and readings left out."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.backends.blocks import Selection, by_blocks
from lcrjax.core import control, xp
from lcrjax.core.chance import hashed
from lcrjax.core.xp import Array
from lcrjax.model.predictive.calibration import Calibration, Spread
from lcrjax.model.process.basis import FEW
from lcrjax.model.process.estimation import Case, Posed, Solved, System, model_error
from lcrjax.model.process.posterior import Shared
from lcrjax.model.process.variance import conditional_variance, distances
from lcrjax.model.state.days import day_or_like
from lcrjax.model.terms.level import daily_draw
from lcrjax.model.terms.scale import Scale

# A reading with more noise than this, on the model's scale, does not narrow its neighbours.
_NOISY = 0.5
# No draw is rarer than this value of a standard normal.
_RAREST = 3.5
# The complete series are left out of a draw if they are one in so many.
_COMPLETE = 4


class Luck(NamedTuple):
    """The ``seeds`` of some draws, a ``group``'s index, and ``Level.network``."""

    seeds: Array
    group: Array
    network: Array


def displaced(
    x: Array, size: Array, normal: Array, scale: Scale, calibration: Calibration
) -> Array:
    """Return the warp undone at ``warp(x) + size·score(normal)``, within each series' tails."""

    def block(x: Array, size: Array, normal: Array, scale: Scale) -> Array:
        cells = Selection.of(size > 0, x, normal)
        units, warp = jax.tree.map(cells.by_row, scale)
        fill, size, normal = map(cells.take, (xp.where(size > 0, x, 0), size, normal))
        u = warp.normalise(units.apply(fill))
        moved = warp.undo(warp.apply(u) + size * calibration.score(normal))
        change = (warp.within_tails(moved, u, size) - u) * warp.span
        return cells.put(fill + units.stretch(change.astype(x.dtype)), x)

    normal = normal if normal.ndim else xp.broadcast_to(normal, (len(x), 1))
    return by_blocks(block, x, size, normal, scale)


def gap_sizes(case: Case, solved: Solved, calibration: Calibration, spread: Spread) -> Array:
    """Return the size of each gap's error, and 0 in the cells that are known."""
    posed = solved.posed
    varies = ~posed.used & ~posed.stuck.flat & case.group.health.learned[:, None]
    return xp.where(varies, calibration.size(spread), 0)


def spread_of(case: Case, solved: Solved) -> Spread:
    """Return what the model says of each cell, given all readings but that cell's own."""
    system = solved.posed.system
    seen = (system.mask & (system.noise < _NOISY))[:, 0]
    reach = distances(seen)
    variance, visible = conditional_variance(system.prior, seen, reach)
    std, since, until, visible = map(case.timing.leave, (xp.sqrt(variance), *reach, visible))
    fill, knots = solved.estimate.u, case.group.warp.knots
    return Spread.of(std, since, until, visible, fill, knots, case.stretch.unrest)


def normals(
    case: Case, solved: Solved, calibration: Calibration, spread: Spread, luck: Luck
) -> list[Array]:
    """Return a value of a standard normal for each seed and cell.

    It is a ``model_error``, and as much of a day's level as trials have shown to be lacking.
    """
    shape, day = spread.std.shape, day_or_like(case.settings.period)
    share, whole = calibration.lasting(spread, day), solved.posed.system
    rows, system = _with_gaps(case, solved.posed)
    quick, slow = (xp.sqrt(1 - share) / spread.std)[rows], xp.sqrt(share)[rows]

    def one(common: Array) -> Array:
        seed, shared = hashed(common, luck.group), Shared(common, luck.network, shape[1] // day)
        white = whole.prior.white(seed, 1, whole.data.shape[2], shared)[rows]
        level = daily_draw(
            hashed(seed, 2),
            shape,
            day,
            share.dtype,
            lambda noise: whole.prior.like_the_drift(noise, shared)[rows],
        )
        normal = quick * model_error(case, system, white, seed) + slow * level
        return xp.scatter(xp.zeros_like(share), rows, xp.clip(normal, -_RAREST, _RAREST))

    return list(control.in_turn(one, luck.seeds))


def _with_gaps(case: Case, posed: Posed) -> tuple[Any, System]:
    """Return the rows that a draw must solve for, and their system given the complete ones."""
    system, used = posed.system, posed.used
    if len(used) <= FEW or system.noise.ndim:
        return np.s_[:], system
    known = (used | (xp.iota(used.shape) >= case.stretch.steps)).all(1)
    known = known & (known.sum(dtype=np.int32) >= len(known) // _COMPLETE)
    known = xp.scatter(known, 0, known[0] & ~known.all())  # some row must be left
    rows = xp.among(~known)
    prior = control.cond(known.any(), lambda: system.prior.given(known), lambda: system.prior)
    return rows, system._replace(prior=prior, data=system.data[rows], mask=system.mask[rows])


def leave_one_out(case: Case, solved: Solved, calibration: Calibration) -> tuple[Array, Array]:
    """Return each reading's error when it alone is left out, and that error's usual size.

    With the precision Q, that error is ``(Q·x)/diag(Q)``, and ``1/diag(Q)`` is its variance.
    """
    posed, spread = solved.posed, spread_of(case, solved)
    prior, noise, timing = posed.system.prior, posed.system.noise, case.timing
    pull = timing.leave(prior.filter(1 / prior.power, solved.r)[:, 0])
    variance = spread.std**2 + (timing.leave(noise[:, 0]) if noise.ndim else noise)
    error = xp.where(posed.used, pull * variance + posed.jolt, posed.z - solved.estimate.z)
    size = calibration.size(spread._replace(std=xp.sqrt(variance)))
    return error, xp.where(case.group.health.learned[:, None], size, 0)
