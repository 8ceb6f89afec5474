"""Solve a batch from the host: a chunk to a thread, and a large problem a few steps at a time."""

import functools
import math
from typing import Any, cast

import jax
from jax import lax

from lcrjax.backends import passes
from lcrjax.backends.batch import Batch, Staged, Tick, flatten, leading, unflatten
from lcrjax.backends.device import solve_chunk
from lcrjax.backends.planning import chunk_size, cpu_transform
from lcrjax.backends.threads import aligned_empty, map_on_cores
from lcrjax.core import Fourier, loop

#: From this many cells, a problem's steps take long enough to report them.
LARGE = 2**22
# The cells times steps of one call, which is about a second's work.
_CALL = 2**26

_solve_chunk = jax.jit(solve_chunk)
_advance_and_test = jax.jit(loop.advance_and_test, donate_argnums=1)
_assess = jax.jit(loop.assess, donate_argnums=5)


def suits_host(batch: Batch) -> bool:
    """Say whether there is work to share or to report."""
    return _is_large(batch) or _chunk(batch) < math.prod(leading(batch))


def on_host(batch: Batch, device: jax.Device | None, tick: Tick) -> Any:
    """Return the batch's solution. Only the chunks in flight are copied."""
    lead, size = leading(batch), _chunk(batch)
    count, flat = math.prod(lead), flatten(jax.device_get(batch), lead)

    def solve(first: int, tick: Tick) -> Any:
        part = jax.tree.map(lambda a: a if len(a) == 1 else a[first : first + size], flat)
        if _is_large(batch):
            return jax.device_get(_in_blocks(part, device, tick))
        solution = jax.device_get(_solve_chunk(jax.device_put(part, device)))
        tick(1)
        return solution

    # The last chunk reaches back into its neighbour, so that one program serves all.
    firsts, whole = [min(first, count - size) for first in range(0, count, size)], None
    for first, part in zip(firsts, map_on_cores(solve, firsts, tick), strict=True):
        if count == size:
            whole = part
            continue
        if whole is None:
            whole = jax.tree.map(lambda a: aligned_empty((count, *a.shape[1:]), a.dtype), part)
        for into, piece in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            into[first : first + size] = piece
    return jax.device_put(unflatten(whole, lead), device, may_alias=True)


def _is_large(batch: Batch) -> bool:
    return batch.grid is not None and math.prod(batch.grid.shape) >= LARGE


def _chunk(batch: Batch) -> int:
    y, lead = batch.cells.y, leading(batch)
    if _is_large(batch):
        return 1
    return chunk_size(math.prod(lead), batch.grid, y.shape[len(lead) :], y.dtype)


def _in_blocks(batch: Batch, device: jax.Device | None, tick: Tick) -> Any:
    """Run the loop of one problem, with the same blocks as in a compiled one."""
    schedule, y = cast(Staged, batch).schedule, batch.cells.y
    method, outcome, target, notes = _start(jax.device_put(batch, device))
    blocked = passes.suits_grid(batch.grid) and passes.suits_method(method, schedule)  # type: ignore[arg-type]
    stepper = passes.Passes(method, outcome.state) if blocked else None
    if stepper:
        outcome = outcome._replace(state=None)
    stride, taken = 1 if stepper else max(_CALL // y.size, 1), 0
    while taken < schedule.count and (schedule.tol is None or outcome.residual > target):
        left = schedule.count - taken
        size = schedule.block + (left % schedule.block if schedule.tol is None else 0)
        size = min(size, left)
        for done in range(1, size, stride):
            steps = min(stride, size - done)
            if stepper:
                stepper.step()
            else:
                outcome = jax.block_until_ready(_advance(method, outcome, steps))
            tick(steps / schedule.count)
        if stepper:
            outcome = outcome._replace(taken=outcome.taken + size - 1)
            outcome = _assess(method, outcome, size, None, *stepper.step(report=True))
        else:
            outcome = _advance_and_test(method, outcome, size)
        jax.block_until_ready(outcome)
        tick(1 / schedule.count)
        taken += size
    if stepper:
        outcome, stepper = outcome._replace(state=stepper.state()), None
    # Apart, so that the objective's transform and the results are never in memory together.
    objective = jax.block_until_ready(_objective(batch, method, outcome, notes))
    return _finish(batch, method, outcome, notes)._replace(objective=objective)


@jax.jit
def _start(batch: Staged) -> Any:
    assert batch.grid
    if passes.suits_grid(batch.grid):
        return batch.start(Fourier(*batch.grid))
    return batch.start(cpu_transform(1, batch.grid, batch.cells.y.dtype))


@functools.partial(jax.jit, donate_argnums=1)
def _advance(method: loop.Method, outcome: loop.Outcome, steps: int) -> loop.Outcome:
    return lax.fori_loop(0, steps, lambda _, old: loop.advance(method, old), outcome)


@jax.jit
def _objective(batch: Staged, method: loop.Method, end: loop.Outcome, notes: Any) -> Any:
    return batch.finish(method, end, notes).objective


@functools.partial(jax.jit, donate_argnums=2)
def _finish(batch: Staged, method: loop.Method, end: loop.Outcome, notes: Any) -> Any:
    return batch.finish(method, end, notes)._replace(objective=None)
