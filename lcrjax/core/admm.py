"""One ADMM step for ``min f(x) + g(z)`` subject to ``x = z``, with g the data term.

The paper keeps x, z and the multiplier w. With ``v = x + w/λ``, one array is enough:

    z = y + slack·(v - y) on observed cells, and v elsewhere
    x = prox(2z - v)
    v ← v + relaxation·(x - z)
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lcrjax.core import xp
from lcrjax.core.loop import Method, State, static
from lcrjax.core.objective import Objective
from lcrjax.core.proximal import ball_slack, ellipsoid_slack, shrinkage
from lcrjax.core.transforms import Layout

#: Over-relaxation: 2 would double the speed on smooth terms, but never settles.
RELAXATION = 1.8


class Splitting(NamedTuple):
    """A problem in the form that ``step`` solves.

    Attributes:
        y: The data, with zero in its gaps.
        seen: True on observed cells.
        prox: The x-step: ``u ↦ argmin f(x) + λ/2·‖x - u‖²``.
        slack: The share of the misfit ``v - y`` that the z-step leaves: ``λ/(λ + η)`` for the
            penalty, 0 for the hard constraint, or a function of the misfit for a projection.
        relaxation: 1 is the paper's method; any value between 0 and 2 converges.
    """

    y: Array
    seen: Array
    prox: Callable[[Array], Array]
    slack: ArrayLike | Callable[[Array], Array] = 0.0
    relaxation: float | Array = 1.0


def init(start: xp.Either, multiplier: ArrayLike = 0.0) -> State:
    """Return the state from which ``z = start`` and ``w/λ = multiplier``.

    ``start`` equals the data on observed cells, and ``multiplier`` is zero elsewhere. The paper
    starts from ``init(y, y / lam)``.
    """
    return State(start + multiplier, jnp.zeros((), jnp.int32))


def step(problem: Splitting, state: State) -> tuple[State, Array, Array]:
    """Take one step. Return the new state, x, and the z that x was computed from."""
    (y, seen, prox, slack, relaxation), v = problem, state.v
    share: xp.Either = slack
    if callable(share):
        share = share(xp.where(seen, v - y, 0))
    share = xp.where(state.steps == 0, 0, share).astype(v.dtype)  # the first z is the data itself

    def blend(of_z: float | Array, of_v: float) -> xp.Either:
        # Each use of z gets an expression of its own. A shared z would cost a pass over memory.
        observed = (of_z * share + of_v) * v + of_z * (1 - share) * y
        return xp.where(seen, observed, (of_z + of_v) * v)

    x = prox(blend(2, -1))
    return State(relaxation * x + blend(-relaxation, 1), state.steps + 1), x, blend(1, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ADMM(Method):
    """The paper's method, with the penalty ``lam``. ``accelerate`` over-relaxes it.

    Attributes:
        lam: One for each problem.
        strain: λ over one that suits the problem, or 1. A large λ makes x and z agree early,
            however far they are from the minimiser.
    """

    objective: Objective
    lam: Array
    strain: Array
    accelerate: bool = static()

    @property
    def layout(self) -> Layout:
        return self.objective.transform

    def value(self, x: Array) -> Array:
        return self.objective.value(x)

    def estimate(self, state: State) -> Array:
        return self.around(lambda u: u, state)[2]

    def step(
        self, state: State, prox: Callable[[Array], Array] | None = None
    ) -> tuple[State, Array, Array]:
        state, x, z = self.around(prox or self._prox, state)
        # On observed cells z meets the data term long before x does. The paper returns x.
        estimate = jnp.where(self.objective.seen, z, x) if self.accelerate else x
        return state, estimate, self.strain * self.layout.rms(x - z)

    def around(self, prox: Callable[[Array], Array], state: State) -> tuple[State, Array, Array]:
        """Return ``step`` with this x-step."""
        f, relaxation = self.objective, RELAXATION if self.accelerate else 1.0
        return step(Splitting(f.y, f.seen, prox, self._slack, relaxation), state)

    def gain(self, c: Array) -> Array:
        """The x-step: shrink each coefficient, and damp it by its stiffness."""
        f = self.objective
        power, reach = f.transform.power(c), f.transform.spread(1 / self.lam, c)
        kept = jnp.ones_like(reach) if f.l1 is None else shrinkage(power, f.l1 * reach)
        return kept * (1 / (1 + math.prod(f.stiffness, start=reach)) if f.stiffness else 1)

    def _prox(self, u: Array) -> Array:
        return self.objective.basis.filter(u, self.gain)

    def _slack(self, misfit: Array) -> Array:
        """The z-step: the share of the misfit that the data term leaves."""
        f = self.objective

        def each(a: Array) -> Array:
            return self.layout.spread(a, misfit)

        if f.radius is None:
            ratio = each(self.lam / f.eta)
            return ratio / (ratio + (1 if f.weights is None else f.weights))
        if f.weights is None:
            return each(ball_slack(self.layout.total(misfit**2), f.radius))
        return ellipsoid_slack(
            misfit, f.weights, each(f.radius), lambda a: each(self.layout.total(a))
        )
