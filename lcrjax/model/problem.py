"""The problem that ``adaptive`` poses: learn each group, and fill it."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lcrjax.backends.batch import Cells
from lcrjax.backends.groups import map_groups
from lcrjax.core import State, xp
from lcrjax.core.loop import static
from lcrjax.core.transforms import Transform
from lcrjax.model.donors.borrowing import Donors
from lcrjax.model.process.estimation import Case, pose, restore, solve_tested
from lcrjax.model.process.group import Group, Stretch, padded_length
from lcrjax.model.process.learning import learn
from lcrjax.model.state.settings import RULES, Settings, Weights
from lcrjax.model.terms.scale import Units
from lcrjax.solvers.scaling import mark_gaps, sanitise
from lcrjax.solvers.solution import TOLERANCE, Solution


class Learned(NamedTuple):
    """What each group has learned, and its iterate, in one vector."""

    memory: Array
    steps: Array


jax.export.register_namedtuple_serialization(Learned, serialized_name="lcrjax.Learned")


def memory_like(sensors: int, length: int, period: int | None, dtype: np.dtype) -> tuple:
    """Return a pattern of what a state holds: the units, the group and the iterate."""
    column = np.zeros((sensors, 1), dtype)
    v = np.broadcast_to(column[..., None], (sensors, 1, length))
    return Units(column.astype(np.int32), column), Group.none(sensors, period, dtype), v


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive:
    """A batch of groups, with what they have learned if a solve is resumed."""

    cells: Cells
    weights: Weights
    state: Learned | None
    ndim: int = static()
    settings: Settings = static()
    grid = None

    def solve(self, transform: Transform | None) -> Solution:
        """Solve a flat batch of groups."""
        count = self.cells.y.shape[0]
        weights, good = zip(
            *map(sanitise, jax.tree.leaves(self.weights), RULES.values()), strict=True
        )
        batch = dataclasses.replace(self, weights=Weights(*weights)), good
        batch = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape[1:])), batch)
        return map_groups(
            lambda own: own[0]._solve_group(jnp.stack(own[1]).all()),
            batch,
            math.prod(self.cells.y.shape[1:]),
        )

    def _solve_group(self, valid: Array) -> Solution:
        shape, period = self.cells.y.shape, self.settings.period
        y, length = mark_gaps(self.cells).reshape(-1, shape[-1]), padded_length(shape[-1], period)
        valid &= ~jnp.isinf(y).any()
        clock: xp.Either = lax.iota(jnp.int32, shape[-1])
        confidence: xp.Either = self.cells.weights
        state = None
        if self.state is not None:
            with jax.numpy_dtype_promotion("standard"):
                unravel = ravel_pytree(memory_like(len(y), length, period, y.dtype))[1]
                units, group, v = unravel(lax.stop_gradient(self.state.memory))
            state = State(v, self.state.steps)
        else:
            units = Units.of(lax.stop_gradient(y), y.dtype)
        if confidence is not None:
            confidence = jnp.broadcast_to(confidence, shape).reshape(y.shape)
        stretch = Stretch.of(units.apply(y), clock, length, confidence)
        if self.state is None:
            group = learn(stretch, np.array(False), period)[0]
        case = Case(group, self.weights, stretch, self.settings, 0)
        posed = pose(case)
        end = solve_tested(posed.system, self.settings, state)
        x = restore(case, posed, end.x).x
        donors = Donors.of(
            xp.where(posed.sound, stretch.y, jnp.nan), x, group.health, stretch.clock, period
        )
        assert donors
        kept, near = jnp.isfinite(stretch.y) & ~posed.used, donors.borrowed.near
        x = xp.where(kept, stretch.y, xp.where(posed.used, x, donors.mixed(x, lambda: near)))
        prior, data, mask, noise, _ = posed.system
        misfit = jnp.where(mask & (noise > 0), end.x - data, 0) ** 2 / jnp.where(
            noise > 0, noise, 1
        )
        with jax.numpy_dtype_promotion("standard"):
            memory = ravel_pytree((units, group, end.state.v))[0]
        residual, tol = jnp.where(valid, end.residual[0], jnp.nan), self.settings.tol
        steps = end.state.steps.reshape(())
        return Solution(
            x=jnp.where(valid, units.undo(x[:, : len(clock)]).reshape(shape), jnp.nan),
            iterations=steps,
            residual=residual,
            converged=residual <= (TOLERANCE if tol is None else tol),
            objective=jnp.where(valid, prior.energy(end.x[:, 0]) + misfit.sum() / 2, jnp.nan),
            history=None,
            state=Learned(memory, steps),
            params=self.weights._asdict(),
        )
