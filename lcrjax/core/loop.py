"""The one loop, of fixed length or with an early stop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core.admm import Splitting, State, slack_at, step
from lcrjax.core.transforms import Transform

Carry = TypeVar("Carry")
#: Takes the number of steps done, and says whether to go on.
Watch = Callable[[Array], Array]

# Steps between two tests of convergence: a test costs about a fifth of a step.
_BLOCK = 10


class Outcome(NamedTuple):
    """Where a run ended: its state, its estimate, and the mean square of its last x - z."""

    state: State
    x: Array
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


def iterate_watched(
    advance: Callable[[Carry], tuple[Carry, Any]], carry: Carry, count: int, watch: Watch | None
) -> tuple[Carry, Any]:
    """As ``iterate``, for as long as ``watch`` wants it. Steps that are not taken report zeros."""
    if watch is None or not count:
        return iterate(advance, carry, count)

    def one(loop: tuple[Array, Carry, Any]) -> tuple[Array, Carry, Any]:
        done, carry, reports = loop
        carry, new = advance(carry)
        return done + 1, carry, jax.tree.map(lambda a, b: a.at[done].set(b), reports, new)

    shapes = jax.eval_shape(advance, carry)[1]
    reports = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes)
    start = jnp.zeros((), jnp.int32), carry, reports
    return lax.while_loop(lambda loop: (loop[0] < count) & watch(loop[0]), one, start)[1:]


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
    report: Callable[[Array], Array] | None = None,
    watch: Watch | None = None,
) -> Outcome:
    """Take ``count`` steps, and keep ``report`` of each estimate if it is given.

    A run with a ``watch`` may be cut short, and has no reverse mode.
    """

    def advance(state: State) -> tuple[State, Array | None]:
        state, x, z = step(problem, state)
        return state, report(_estimate(problem, x, z)) if report else None

    state, history = iterate_watched(advance, state, count - 1, watch)
    outcome = _last_step(problem, transform, state)
    if report:
        history = jnp.concatenate([history, report(outcome.x)[None]]).T
    return outcome._replace(history=history)


def run_until(
    problem: Splitting,
    transform: Transform,
    state: State,
    limit: int,
    target: Array,
    watch: Watch | None = None,
) -> Outcome:
    """Step until each problem's mismatch is at most ``target``, or for ``limit`` steps.

    A problem that has arrived keeps its result, so none depends on the rest of its batch.
    """

    def unfinished(carry: tuple[Array, Outcome]) -> Array:
        wanted = watch(carry[0]) if watch else True
        return (carry[0] < limit) & (carry[1].mismatch > target).any() & wanted

    def block(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        done, old = carry
        size = jnp.minimum(_BLOCK, limit - done)
        state = lax.fori_loop(1, size, lambda _, s: step(problem, s)[0], old.state)
        new, active = _last_step(problem, transform, state), old.mismatch > target
        kept = jax.tree.map(lambda a, b: jnp.where(transform.spread(active, a), a, b), new, old)
        return done + size, kept

    far = jnp.full(state.v.shape[transform.batch_axis], jnp.inf, state.v.dtype)
    state = state._replace(steps=state.steps + transform.spread(jnp.zeros_like(far, "i4"), state.v))
    start = Outcome(state, state.v, far)
    return lax.while_loop(unfinished, block, (jnp.zeros((), jnp.int32), start))[1]


def _last_step(problem: Splitting, transform: Transform, state: State) -> Outcome:
    problem = problem._replace(slack=slack_at(problem, state.v))
    new, x, z = step(problem, state)

    def square(x: Array, v: Array, y: Array, seen: Array) -> Array:
        # z once more, a block at a time, so that it is never held whole.
        part = problem._replace(y=y, seen=seen, prox=lambda _: x)
        return (x - step(part, State(v, state.steps))[2]) ** 2

    squares = transform.total(square, x, state.v, problem.y, problem.seen)
    return Outcome(new, _estimate(problem, x, z), squares / float(math.prod(transform.shape)))


def _estimate(problem: Splitting, x: Array, z: Array) -> Array:
    """On observed cells z meets the data term long before x does. The paper's method returns x."""
    return x if problem.relaxation == 1 else jnp.where(problem.seen, z, x)
