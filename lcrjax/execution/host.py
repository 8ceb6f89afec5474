"""Solve a batch on one machine's CPU, a chunk to a thread."""

import functools

import jax
import numpy as np

from lcrjax.execution.stepping import can_step, step_on_cores
from lcrjax.execution.threads import aligned_empty, map_on_cores
from lcrjax.execution.watching import goes_on, watched
from lcrjax.solvers.dispatch import (
    Inputs,
    Job,
    chunk_size,
    compiled,
    flatten,
    problem_axes,
    unflatten,
)
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.solve import LCR

#: A problem of this many cells takes long enough per step to report each one.
WATCHED = 2**22


@functools.partial(jax.jit, static_argnums=0)
def _solve_chunk(job: Job, inputs: Inputs) -> Solution:
    return job.solve(inputs, cpu=True)


@functools.partial(jax.jit, static_argnums=0)
def solve_watched(job: Job, inputs: Inputs, ticket: jax.Array) -> Solution:
    """Return what ``compiled`` does for one problem, and report each step under this ticket."""
    solution = job.solve(flatten(job, inputs), True, functools.partial(goes_on, ticket, job.steps))
    return unflatten(solution, problem_axes(job, inputs)[0])


def on_host(job: Job, inputs: Inputs, progress: bool | None) -> Solution:
    """Return what ``compiled`` does. Only the chunks in flight are copied."""
    lead, shape = problem_axes(job, inputs)
    batch = int(np.prod(lead))
    large = np.prod(shape) >= WATCHED
    if large and batch == 1:
        if isinstance(job, LCR) and can_step(job, inputs):
            return step_on_cores(job, inputs, progress)
        return watched([functools.partial(solve_watched, job, inputs)], "solving", progress)[0]
    size = 1 if large else chunk_size(job, (batch, *shape), inputs["y"].dtype, threaded=True)
    if size == batch:
        return compiled(job, inputs)
    flat = flatten(job, jax.tree.map(np.asarray, inputs))

    def part(start: int) -> Inputs:
        return {name: a if len(a) == 1 else a[start : start + size] for name, a in flat.items()}

    solve = _solve_chunk.trace(job, part(0))
    result = jax.tree.map(lambda a: aligned_empty((batch, *a.shape[1:]), a.dtype), solve.out_info)

    def work(start: int, ticket: np.int32 | None = None) -> None:
        # The last chunk reaches back into its neighbour, so that one program serves all.
        first = min(start, batch - size)
        if ticket is None:
            solution = _solve_chunk(job, part(first))
        else:
            solution = solve_watched(job, part(first), ticket)
        for whole, piece in zip(jax.tree.leaves(result), jax.tree.leaves(solution), strict=True):
            whole[start : first + size] = np.asarray(piece)[start - first :]

    if large:
        watched([functools.partial(work, i) for i in range(batch)], "solving", progress)
    else:
        map_on_cores(work, range(0, batch, size), "solving", progress)
    return jax.device_put(unflatten(result, lead), may_alias=True)
