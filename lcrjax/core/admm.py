"""One ADMM step for ``min f(x) + g(z)`` subject to ``x = z``, with g the data term.

The paper keeps x, z and the multiplier w. With ``v = x + w/λ``, one array is enough:

    z = y + slack·(v - y) on observed cells, and v elsewhere
    x = prox(2z - v)
    v ← v + relaxation·(x - z)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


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


class State(NamedTuple):
    """What the next step needs.

    Attributes:
        v: ``x + w/λ``.
        steps: How many have been taken.
    """

    v: Array
    steps: Array


def init(start: Array, multiplier: ArrayLike = 0.0) -> State:
    """Return the state from which ``z = start`` and ``w/λ = multiplier``.

    ``start`` equals the data on observed cells, and ``multiplier`` is zero elsewhere. The paper
    starts from ``init(y, y / lam)``.
    """
    return State(start + multiplier, jnp.zeros((), jnp.int32))


def slack_at(problem: Splitting, v: Array) -> ArrayLike:
    """Return the share of the misfit that the z-step leaves at ``v``."""
    slack = problem.slack
    return slack(jnp.where(problem.seen, v - problem.y, 0)) if callable(slack) else slack


def step(problem: Splitting, state: State) -> tuple[State, Array, Array]:
    """Take one step. Return the new state, x, and the z that x was computed from."""
    y, seen, prox, _, relaxation = problem
    v, share = state.v, slack_at(problem, state.v)
    share = jnp.where(state.steps == 0, 0, share).astype(v.dtype)  # the first z is the data itself

    def blend(of_z: float | Array, of_v: float) -> Array:
        # Each use of z gets an expression of its own. A shared z would cost a pass over memory.
        observed = (of_z * share + of_v) * v + of_z * (1 - share) * y
        return jnp.where(seen, observed, (of_z + of_v) * v)

    x = prox(blend(2, -1))
    return State(relaxation * x + blend(-relaxation, 1), state.steps + 1), x, blend(1, 0)
