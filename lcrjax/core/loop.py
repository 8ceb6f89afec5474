"""The one loop: blocks of steps, each of which ends with a test of convergence."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core.repetition import FEW, block_size, repeat
from lcrjax.core.transforms import Layout

#: Steps between two tests, with an early stop. A test costs about half a step.
BLOCK = 10
# The residual is at least the distance of the worst cell from the minimiser, over this number.
_WORST_CELL = 20.0
# x is taken to go on moving as it did in the last block for at most this many steps. More is
# safer, and takes longer to tell rounding errors from progress.
_HORIZON = 300
_ROUNDING = 16  # in units of the last place


def static() -> Any:
    """Mark a field of a pytree's dataclass as part of its structure."""
    return dataclasses.field(metadata={"static": True})


class State(NamedTuple):
    """What the next step needs.

    Attributes:
        v: ``x + w/λ``.
        steps: How many have been taken.
    """

    v: Array
    steps: Array


class Schedule(NamedTuple):
    """How many steps to take; with ``tol``, at most. ``history`` keeps each step's objective."""

    count: int  # type: ignore[assignment]
    tol: float | None = None
    history: bool = False

    @property
    def block(self) -> int:
        """The steps between two tests."""
        return min(self.count, BLOCK) if self.tol is not None else block_size(self.count)


class Method(ABC):
    """An iteration on a batch of problems whose data has a size near 1. It is a pytree.

    Its state is a named tuple with the fields of ``State``, and any others.
    """

    #: Whether derivatives should pass through its steps, where their number is fixed.
    unrolls = True

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """Where the problems lie in its arrays."""

    @abstractmethod
    def step(self, state: Any) -> tuple[Any, Array, Array]:
        """Return the next state, its estimate, and each problem's residual."""

    def estimate(self, state: Any) -> Array:
        """Return the estimate before any step."""
        return state.v

    def value(self, x: Array) -> Array:
        """Return each problem's objective."""
        raise NotImplementedError

    def optimality(self, state: Any, v: Array) -> tuple[Array, Array]:
        """Return a function of v that is zero at the solution, and the estimate there."""
        following, x, _ = self.step(state._replace(v=v))
        return v - following.v, x

    def linearised(self, jacobian: Callable[[Array], Array], b: Array) -> tuple["Method", Any]:
        """Return a method and its start for ``jacobian(v) = b``, that of ``optimality``."""
        return _Richardson(self.layout, jacobian, b), State(b, jnp.zeros((), jnp.int32))


class Outcome(NamedTuple):
    """Where a run stands.

    Attributes:
        state: The method's own.
        x: The estimate at the last test.
        drift: How far its worst cell had moved in that block.
        residual: The method's residual there, or a share of x's remaining way if that is more.
        taken: The steps of this run.
        history: The objective after each, ``(steps, batch)``, if it is kept.
    """

    state: Any
    x: Array
    drift: Array
    residual: Array
    taken: Array
    history: Array | None

    @classmethod
    def start(cls, method: Method, state: Any, schedule: Schedule) -> Self:
        """Return the outcome of no steps."""
        x = method.estimate(state)
        zero = jnp.zeros_like(method.layout.largest(x))
        history = zero[None].repeat(schedule.count, 0) if schedule.history else None
        return cls(state, x, zero, zero + jnp.inf, jnp.zeros((), jnp.int32), history)


def advance(method: Method, old: Outcome) -> Outcome:
    """Take one step."""
    return _record(method, old, *method.step(old.state)[:2])


def advance_and_test(method: Method, old: Outcome, size: int | Array) -> Outcome:
    """Take the last step of a block of this size, and ``assess`` it."""
    return assess(method, old, size, *method.step(old.state))


def assess(
    method: Method, old: Outcome, size: int | Array, state: Any, x: Array, residual: Array
) -> Outcome:
    """Estimate how far x has yet to go, after a block of this size.

    A small residual alone proves nothing deep in a gap, where x creeps. Its drift falls about
    geometrically, so the rest of its way is the sum of that series.
    """
    drift = method.layout.largest(lax.stop_gradient(x - old.x))
    drift = jnp.maximum(drift - _ROUNDING * float(jnp.finfo(x.dtype).eps), 0)
    slowest = drift * jnp.asarray(size, x.dtype) / _HORIZON
    way = drift**2 / jnp.maximum(jnp.maximum(old.drift - drift, slowest), 1e-30)
    new = _record(method, old, state, x)
    return new._replace(x=x, drift=drift, residual=jnp.maximum(residual, way / _WORST_CELL))


def run(method: Method, start: Outcome, schedule: Schedule, target: Array) -> Outcome:
    """Take the schedule's steps. With its ``tol``, stop each problem at the residual ``target``."""
    if schedule.tol is None and method.unrolls:
        return _fixed(method, start, schedule)
    return _implicit(method, start, target, schedule)


def _fixed(method: Method, outcome: Outcome, schedule: Schedule) -> Outcome:
    """Reverse mode stores the start of each block, and the steps of one."""
    steps = partial(repeat, lambda outcome: (advance(method, outcome), None))

    def block(outcome: Outcome) -> tuple[Outcome, None]:
        # x stays out of the inner loop, or reverse mode would store it for each step.
        inner = steps(outcome._replace(x=None), size - 1)[0]  # type: ignore[arg-type]
        return advance_and_test(method, inner._replace(x=outcome.x), size), None

    size = schedule.block
    blocks, left = divmod(schedule.count, size)
    outcome = steps(outcome, left)[0] if left else outcome
    return repeat(block, outcome, blocks, checkpoint=schedule.count > FEW)[0]


def _until(method: Method, start: Outcome, target: Array, schedule: Schedule) -> Outcome:
    """A problem that has arrived keeps its result, so none depends on the rest of its batch."""
    if schedule.tol is None:
        return _fixed(method, start, schedule)

    def block(old: Outcome) -> Outcome:
        size = jnp.minimum(BLOCK, schedule.count - old.taken)
        new = lax.fori_loop(1, size, lambda _, outcome: advance(method, outcome), old)
        new, active = advance_and_test(method, new, size), old.residual > target
        if active.shape[0] == 1:
            return new

        def keep(a: Array, b: Array) -> Array:
            return jnp.where(active if a.ndim == 1 else method.layout.spread(active, a), a, b)

        kept = jax.tree.map(keep, new[:4], old[:4])
        return Outcome(*kept, new.taken, None)  # type: ignore[call-arg]

    def unfinished(outcome: Outcome) -> Array:
        return (outcome.taken < schedule.count) & (outcome.residual > target).any()

    zeros = method.layout.spread(jnp.zeros_like(start.drift, jnp.int32), start.x)
    start = start._replace(state=start.state._replace(steps=start.state.steps + zeros))
    return lax.while_loop(unfinished, block, start)


_implicit = jax.custom_jvp(_until, nondiff_argnums=(3,))


@_implicit.defjvp
def _derivative(schedule: Schedule, primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    """Differentiate the condition of optimality, not the steps: a linear solve in the same loop."""
    method, end = primals[0], _implicit(*primals, schedule)
    v, layout = end.state.v, method.layout
    pushed, direct = jax.jvp(lambda m: m.optimality(end.state, v), (method,), tangents[:1])[1]
    jacobian = jax.linearize(partial(method.optimality, end.state), v)[1]

    def solve(product: Callable[[Array], Array], b: Array) -> Array:
        unit = layout.largest(b)
        unit = layout.spread(jnp.where(unit > 0, unit, 1), b)
        linear, state = method.linearised(product, b / unit)
        plain = schedule._replace(history=False)
        target = (schedule.tol or 0) * linear.step(state)[2]
        return unit * _until(linear, Outcome.start(linear, state, plain), target, plain).x

    moved = lax.custom_linear_solve(lambda u: jacobian(u)[0], -pushed, solve, solve)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, end)
    return end, still._replace(x=direct + jacobian(moved)[1], state=still.state._replace(v=moved))


@dataclasses.dataclass(frozen=True)
class _Richardson(Method):
    """The steps of a fixed-point iteration, linearised. They converge as fast as it does."""

    where: Layout
    jacobian: Callable[[Array], Array]
    b: Array

    @property
    def layout(self) -> Layout:
        return self.where

    def step(self, state: State) -> tuple[State, Array, Array]:
        change = self.b - self.jacobian(state.v)
        v = state.v + change
        return State(v, state.steps + 1), v, self.layout.rms(change)


def _record(method: Method, old: Outcome, state: Any, x: Array) -> Outcome:
    history = None if old.history is None else old.history.at[old.taken].set(method.value(x))
    return old._replace(state=state, taken=old.taken + 1, history=history)
