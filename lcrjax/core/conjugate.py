"""Conjugate gradients, for an objective without the l1 term.

Deep in a gap, a smoothness term is all that holds x, and ADMM needs about as many steps as the
square of the gap's length. Here the preconditioner inverts that term within the gaps.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core.interpolation import neighbours
from lcrjax.core.kernels import response
from lcrjax.core.loop import Method
from lcrjax.core.objective import Objective
from lcrjax.core.transforms import Layout

# A shape that is held at both ends of a gap is this much stiffer than half a free wave.
_CLAMPED = 4.0
# The rounding errors of rough data, in the units of the residual.
_ROUGHNESS = 0.003


class Search(NamedTuple):
    """The iterate, its residual, the last direction, and that direction's slope."""

    v: Array
    steps: Array
    residual: Array
    direction: Array
    slope: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConjugateGradients(Method):
    """Solve ``(B + ηW)·x = ηW·y``, preconditioned by ``1/diagonal + T·(B + softest)⁻¹·T``.

    Attributes:
        diagonal: That of B, for each problem.
        softest: The least stiffness of a shape that fits into a gap.
        taper: T, which is 1 in the middle of the longest gap and falls to 0 at observed cells.
        floor: The residual below which rounding errors decide.
    """

    objective: Objective
    diagonal: Array
    softest: Array
    taper: Array
    floor: Array
    # Near the solution, the steps divide one rounding error by another.
    unrolls = False

    @property
    def layout(self) -> Layout:
        return self.objective.transform

    def start(self, v: Array, steps: Array, residual: Array | None = None) -> Search:
        """Return the state at ``v``."""
        if residual is None:
            residual = -self.optimality(None, v)[0]
        return Search(v, steps, residual, jnp.zeros_like(v), jnp.ones_like(self.layout.total(v)))

    def value(self, x: Array) -> Array:
        return self.objective.value(x)

    def estimate(self, state: Search) -> Array:
        return jnp.where(self._fixed(), self.objective.y, state.v)

    def step(self, state: Search) -> tuple[Search, Array, Array]:
        def ratio(a: Array, b: Array) -> Array:
            tiny = float(jnp.finfo(a.dtype).tiny) ** 0.75
            return self.layout.spread(jnp.where(b > tiny, a / jnp.maximum(b, tiny), 0), state.v)

        error = self._precondition(state.residual)
        slope = self.layout.total(error * state.residual)
        direction = error + ratio(slope, state.slope) * state.direction
        change = self._gradient(direction, 0)
        length = ratio(slope, self.layout.total(direction * change))
        v, residual = state.v + length * direction, state.residual - length * change
        new = Search(v, state.steps + 1, residual, direction, slope)
        return new, self.estimate(new), jnp.maximum(self.layout.rms(error), self.floor)

    def optimality(self, state: Search | None, v: Array) -> tuple[Array, Array]:
        x = jnp.where(self._fixed(), self.objective.y, v)
        return self._gradient(x, self.objective.y), x

    def linearised(self, jacobian: Callable[[Array], Array], b: Array) -> tuple[Method, Search]:
        zeros = jnp.zeros_like(b)
        objective = dataclasses.replace(self.objective, y=zeros)
        method = dataclasses.replace(self, objective=objective, floor=0 * self.floor)
        return method, method.start(zeros, jnp.zeros((), jnp.int32), jnp.where(self._fixed(), 0, b))

    def _fixed(self) -> Array:
        f = self.objective
        return f.seen & self.layout.spread(jnp.isinf(f.eta), f.y)

    def _pull(self) -> Array:
        """Return ηW, with zero on the cells that a hard constraint fixes."""
        f = self.objective
        eta = self.layout.spread(jnp.where(jnp.isinf(f.eta), 0, f.eta), f.y)
        return jnp.where(f.seen, eta if f.weights is None else eta * f.weights, 0)

    def _gradient(self, x: Array, y: Array | float) -> Array:
        f = self.objective
        bent = f.transform.filter(x, lambda _: math.prod(f.stiffness))  # type: ignore[arg-type,return-value]
        return jnp.where(self._fixed(), 0, bent + self._pull() * (x - y))

    def _precondition(self, r: Array) -> Array:
        f, pull, each = self.objective, self._pull(), self.layout.spread
        # Readings with little weight are nearly gaps.
        softest = each(self.softest, r)
        taper = jnp.where(f.seen, jnp.sqrt(softest / (softest + pull)), self.taper)
        taper = jnp.where(self._fixed(), 0, taper)
        smooth = f.transform.filter(
            taper * r, lambda c: 1 / (math.prod(f.stiffness) + each(self.softest, c))
        )
        return r / (each(self.diagonal, r) + pull) + taper * smooth


def precondition(
    objective: Objective, seen: Array, taps: Array, diagonal: Array
) -> ConjugateGradients:
    """Return the method for series ``(batch, time)`` whose stiffness comes from these taps."""
    transform, n, dtype = objective.transform, seen.shape[1], diagonal.dtype
    before, after = neighbours(seen)
    first, last = after[:, :1], before[:, -1:]
    # A gap at an end goes on in the mirror, or at the other end.
    before = jnp.where(before < 0, -1 - first if transform.flip[0] else last - n, before)
    after = jnp.where(after == n, 2 * n - 1 - last if transform.flip[0] else first + n, after)
    t = lax.broadcasted_iota(jnp.int32, seen.shape, 1)
    since, until = ((b - a).astype(dtype) for a, b in ((before, t), (t, after)))
    longest = jnp.maximum((since + until).max(1), 2)
    taper = since * until * (2 / longest[:, None]) ** 2

    taps, diagonal = lax.stop_gradient((taps, diagonal))
    share = response(taps.T, 0.5 / longest, 1) / jnp.maximum((taps**2).sum(1), 1e-30)
    eps = float(jnp.finfo(dtype).eps)
    share, diagonal = jnp.maximum(_CLAMPED * share, eps**2), jnp.where(diagonal > 0, diagonal, 1)
    # Rounding errors of the gradient, averaged over the gap, move its softest shape by this much.
    floor = eps / share * lax.rsqrt(longest) * _ROUGHNESS
    return ConjugateGradients(objective, diagonal, share * diagonal, transform.pack(taper), floor)
