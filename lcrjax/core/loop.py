"""The one loop, of fixed length or with an early stop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core.admm import Splitting, State, step
from lcrjax.core.transforms import Transform

Carry = TypeVar("Carry")

# Steps between two tests of convergence: a test costs about a fifth of a step.
_BLOCK = 10


class Outcome(NamedTuple):
    """Where a run ended: its state, its last x and z, and the mean square of their difference."""

    state: State
    x: Array
    z: Array
    mismatch: Array
    history: Array | None = None


def iterate(
    advance: Callable[[Carry], tuple[Carry, Any]], carry: Carry, count: int
) -> tuple[Carry, Any]:
    """Apply ``advance`` ``count`` times, as ``lax.scan`` does, and stack what it reports.

    The steps run in about √count checkpointed blocks, so that reverse mode stores about 2·√count
    carries.

    >>> total, seen = iterate(lambda n: (2 * n, n), 1.0, 5)
    >>> float(total), seen.tolist()
    (32.0, [1.0, 2.0, 4.0, 8.0, 16.0])
    """

    def repeat(function: Callable[[Carry], Any], times: int) -> Callable[[Carry], Any]:
        body = jax.checkpoint(lambda c, _: function(c), prevent_cse=False)
        return lambda c: lax.scan(body, c, length=times)

    size = _block_size(count)
    if size >= count:
        return repeat(advance, count)(carry)
    blocks, left = divmod(count, size)
    carry, reports = repeat(repeat(advance, size), blocks)(carry)
    reports = jax.tree.map(lambda a: a.reshape(blocks * size, *a.shape[2:]), reports)
    if left:
        carry, last = repeat(advance, left)(carry)
        reports = jax.tree.map(lambda *parts: jnp.concatenate(parts), reports, last)
    return carry, reports


def _block_size(count: int) -> int:
    """Prefer a divisor near the root, since a remainder compiles the step once more."""
    if count <= 32:
        return 32
    root = math.isqrt(count)
    return min(range(root // 2 + 1, 2 * root), key=lambda n: (count % n > 0, abs(n - root)))


def run(
    problem: Splitting,
    transform: Transform,
    state: State,
    count: int,
    report: Callable[[Array, Array], Array] | None = None,
) -> Outcome:
    """Take ``count`` steps, and keep ``report(x, z)`` of each if it is given."""

    def advance(state: State) -> tuple[State, Array | None]:
        state, x, z = step(problem, state)
        return state, report(x, z) if report else None

    state, history = iterate(advance, state, count - 1)
    outcome = _last_step(problem, transform, state)
    if report:
        history = jnp.concatenate([history, report(outcome.x, outcome.z)[None]]).T
    return outcome._replace(history=history)


def run_until(
    problem: Splitting, transform: Transform, state: State, limit: int, target: Array
) -> Outcome:
    """Step until each problem's mismatch is at most ``target``, or for ``limit`` steps.

    A problem that has arrived keeps its result, so none depends on the rest of its batch.
    """

    def unfinished(carry: tuple[Array, Outcome]) -> Array:
        return (carry[0] < limit) & (carry[1].mismatch > target).any()

    def block(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        done, old = carry
        size = jnp.minimum(_BLOCK, limit - done)
        state = lax.fori_loop(1, size, lambda _, s: step(problem, s)[0], old.state)
        new, active = _last_step(problem, transform, state), old.mismatch > target
        kept = jax.tree.map(lambda a, b: jnp.where(transform.spread(active, a), a, b), new, old)
        return done + size, kept

    far = jnp.full_like(transform.total(state.v), jnp.inf)
    state = state._replace(steps=state.steps + transform.spread(jnp.zeros_like(far, "i4"), state.v))
    start = Outcome(state, state.v, state.v, far)
    return lax.while_loop(unfinished, block, (jnp.zeros((), jnp.int32), start))[1]


def _last_step(problem: Splitting, transform: Transform, state: State) -> Outcome:
    state, x, z = step(problem, state)
    return Outcome(state, x, z, transform.total((x - z) ** 2) / float(math.prod(transform.shape)))
