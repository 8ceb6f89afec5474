"""The problem that every recipe poses: scale it, choose its method, run the loop, and report."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.backends.batch import Cells, Grid
from lcrjax.core import State, init, loop
from lcrjax.core.admm import ADMM
from lcrjax.core.conjugate import ConjugateGradients, precondition
from lcrjax.core.interpolation import interpolate
from lcrjax.core.loop import Outcome, Schedule, static
from lcrjax.core.objective import Objective
from lcrjax.core.proximal import magnitude
from lcrjax.core.transforms import Orthonormal, Transform
from lcrjax.solvers import arguments as check
from lcrjax.solvers.penalties import Laplacian, Penalty, Terms
from lcrjax.solvers.scaling import per_cell, sanitise, scale_data
from lcrjax.solvers.solution import TOLERANCE, Solution

# In units of √cells over the standard deviation, like the default γ.
_ETA = 100.0
# The default λ follows the curvature of the l1 term, of both terms, or of the smooth one alone.
# A smaller one settles long gaps sooner, a larger one the observed cells.
_LAM_L1, _LAM_BOTH, _LAM_SMOOTH = 1.4, 0.14, 0.1


class _Report(NamedTuple):
    """What the solution needs beside the loop's outcome, for each problem."""

    unit: Array
    centre: Array | None
    std: Array
    worth: Array
    valid: Array
    params: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise a penalty on x's coefficients plus a data term, for each problem of a batch.

    Attributes:
        cells: The data, and all else that has a value for each cell.
        penalty: The terms on the coefficients.
        eta: The weight of the data, or None for the default.
        epsilon: In its place, the radius of a ball.
        lam: The ADMM penalty, or None for the default.
        steps: Those that led to ``cells.v``.
        ndim: The trailing axes of one problem.
        axes: Those that are transformed. They have the same cells, in the same order.
        transform: A user's own, in place of the DFT.
        arrays: Its further arguments, which all problems share.
        centred: Whether the penalty is on what each problem's mean leaves.
    """

    cells: Cells
    penalty: Penalty
    eta: Array | None
    epsilon: Array | None
    lam: Array | None
    steps: Array | None
    ndim: int = static()
    axes: Grid = static()
    transform: Callable[..., Array] | None = static()
    schedule: Schedule = static()
    accelerate: bool = static()
    arrays: tuple[Array, ...] = ()
    centred: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def grid(self) -> Grid | None:
        return None if self.transform else self.axes

    def solve(self, transform: Transform | None) -> Solution:
        """Solve a flat batch."""
        if self.transform:
            transform = Orthonormal(self.axes.shape, self.transform)
        assert transform
        method, start, target, report = self.start(transform)
        return self.finish(method, loop.run(method, start, self.schedule, target), report)

    def start(
        self, transform: Transform
    ) -> tuple[ADMM | ConjugateGradients, Outcome, Array, _Report]:
        """Return all that the loop needs."""
        data = scale_data(self.cells, transform)
        centre = data.mean if self.centred else None
        if centre is not None:
            y = jnp.where(data.seen, data.y - per_cell(centre, data.y), 0)
            data = data._replace(y=y, mean=jnp.zeros_like(centre))
        terms, typical = self.penalty.terms(data, transform), math.sqrt(transform.size) / data.std
        valid, params = terms.valid, dict(terms.params)

        def given(value: Array | None, rule: check.Rule, scale: Array, default: Array) -> Array:
            nonlocal valid
            if value is None:
                return default
            value, good = sanitise(value, rule)
            valid &= good
            return value * scale

        def pack(a: Array) -> Array:
            return transform.pack(a if len(self.axes.shape) > 1 else a.reshape(a.shape[0], -1))

        eta, radius = given(self.eta, check.HARD_OR_POSITIVE, terms.scale, _ETA * typical), None
        if self.epsilon is None:
            params["eta"] = eta / terms.scale
        else:
            radius = given(self.epsilon, check.NOT_NEGATIVE, 1 / data.unit, typical)
            params["epsilon"] = radius * data.unit
        y, seen, weights = jax.tree.map(pack, data[:3])
        objective = Objective(
            y,
            seen,
            weights,
            terms.l1,
            terms.stiffness,
            eta,
            radius,
            transform,
            tuple(a[0] for a in self.arrays),
        )
        suitable = _suitable_lam(terms, typical)
        lam = given(self.lam, check.POSITIVE, terms.scale, suitable)

        if self.cells.v is not None and self.steps is not None:
            v = self.cells.v / per_cell(data.unit, data.y)
            v = pack(v if centre is None else v - per_cell(centre, v))
            state = State(v, transform.spread(self.steps, v))
        elif self.accelerate:
            state = init(pack(interpolate(data.y, data.seen, per_cell(data.mean, data.y))))
        else:
            state = init(y, y * transform.spread(terms.scale / lam, y))

        method: ADMM | ConjugateGradients
        if self._is_linear():
            method = precondition(objective, data.seen, params["kernel"], terms.mean_stiffness)
            first = Outcome.start(method, method.start(*state), self.schedule)
        else:
            strain = lax.stop_gradient(jnp.maximum(lam / suitable, 1))
            method = ADMM(objective, lam, strain, self.accelerate)
            first = Outcome.start(method, state, self.schedule)
        report = _Report(data.unit, centre, lax.stop_gradient(data.std), terms.worth, valid, params)
        return method, first, (self.schedule.tol or 0) * report.std, report

    def finish(self, method: ADMM | ConjugateGradients, end: Outcome, report: _Report) -> Solution:
        """Return the outcome in the units and the shape of the input."""
        shape, tol = self.cells.y.shape, self.schedule.tol
        valid = report.valid & ~jnp.isnan(end.residual)
        residual = jnp.where(valid, end.residual / report.std, jnp.nan)
        steps = jnp.broadcast_to(end.state.steps.reshape(-1), valid.shape)

        def restore(a: Array) -> Array:
            a = method.objective.transform.unpack(a)
            a = a if report.centre is None else a + per_cell(report.centre, a)
            return (a * per_cell(report.unit, a)).reshape(shape)

        def objective(value: Array) -> Array:
            worth, good = per_cell(report.worth, value), per_cell(valid, value)
            return jnp.where(good, value * worth, jnp.nan)

        x = restore(end.x)
        return Solution(
            x=jnp.where(per_cell(valid, x), x, jnp.nan),
            iterations=steps,
            residual=residual,
            converged=residual <= (TOLERANCE if tol is None else tol),
            objective=objective(method.value(end.x)),
            history=None if end.history is None else objective(end.history.T),
            state=State(restore(end.state.v), steps),
            params={
                name: jnp.broadcast_to(a, (shape[0], *a.shape[1:]))
                for name, a in report.params.items()
            },
        )

    def _is_linear(self) -> bool:
        """Say whether the minimiser solves a linear system, and the user has left ADMM open."""
        smooth = isinstance(self.penalty, Laplacian) and not self.penalty.l1
        return smooth and self.accelerate and self.lam is None and self.epsilon is None


def _suitable_lam(terms: Terms, typical: Array) -> Array:
    sharp, smooth = terms.mean_l1 * typical, terms.mean_stiffness
    both = _LAM_L1 * sharp + _LAM_BOTH * typical * magnitude(terms.mean_l1 * smooth / typical)
    return jnp.where(sharp > 0, both, jnp.where(smooth > 0, _LAM_SMOOTH * smooth, typical))
