"""Take the steps of one large problem on host threads, each on a block that fits its cache.

One compiled program would pass over the whole array a dozen times a step, and copy between its
FFTs on one core. Here a step is two passes in place: over the rows, which ends one step and begins
the next, and over the columns of their spectra.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcrjax.core import State, step
from lcrjax.core.blocks import Block, block_width
from lcrjax.core.pieced import FourStep, Pieced
from lcrjax.core.planning import has_two_passes
from lcrjax.execution.threads import (
    aligned_empty,
    cores,
    keeping_x64,
    pool_for,
    progress_bar,
)
from lcrjax.solvers.dispatch import Inputs, flatten, problem_axes, unflatten
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.solve import LCR, Posed

# Fewer cells stay in the cache; more repay the call and the FFT's plan.
_BLOCK = 2**19


@dataclasses.dataclass(frozen=True)
class _Plan:
    """The static part of a solve: its job, and the shape and type of its one problem."""

    job: LCR
    shape: tuple[int, ...]
    dtype: Any

    def transform(self, block: int | None = None) -> Pieced:
        shape, flip = self.job.coupled(self.shape), self.job.flip
        if len(shape) == 2:
            return Pieced(shape, flip, block)
        return FourStep(shape, flip, self.dtype, block)

    def of_blocks(self) -> Pieced:
        with jax.ensure_compile_time_eval():  # or each call would work its tables out again
            return self.transform(_BLOCK)


def can_step(job: LCR, inputs: Inputs) -> bool:
    """Say whether the problem has two passes, and its steps need no sum over all of it."""
    if job.tol is not None or job.history or "epsilon" in inputs:
        return False
    return has_two_passes(job.coupled(problem_axes(job, inputs)[1]), job.flip)


def step_on_cores(job: LCR, inputs: Inputs, progress: bool | None) -> Solution:
    """Return what ``compiled`` does. The start and the last step are whole programs."""
    lead, shape = problem_axes(job, inputs)
    plan = _Plan(dataclasses.replace(job, iterations=1), shape, inputs["y"].dtype)
    posed, state = _pose(plan, inputs)
    if job.iterations > 1:
        state = state._replace(v=_copy(np.asarray(state.v)))  # JAX's own arrays are read-only
        _advance(plan, posed, state, job.iterations - 1, progress)
        state = State(jax.device_put(state.v, may_alias=True), state.steps + job.iterations - 1)
    return _conclude(plan, lead, posed, state)


def _advance(plan: _Plan, posed: Posed, state: Any, count: int, progress: bool | None) -> None:
    """Take ``count`` steps, and overwrite ``state.v``."""
    v, y, seen = state.v, np.asarray(posed.data.y), np.asarray(posed.data.seen)
    _, rows, length = v.shape
    spectra = aligned_empty((1, rows, length // 2 + 1), np.result_type(v, np.complex64))
    spectra[...] = 0
    tables = [np.asarray(table) for table in posed.tables]
    # What has a value per cell is cut to each block instead.
    nothing = jnp.zeros(())
    rest = posed._replace(data=posed.data._replace(y=nothing, seen=nothing), tables=())

    def over_rows(done: int, part: slice, new: int) -> None:
        cells = (a[:, part] for a in (spectra, v, y, seen))
        results = _rows(plan, rest, part.start, done, state.steps, *cells)
        for whole, result in zip((v, spectra), results, strict=True):
            whole[:, new : part.stop] = np.asarray(result)[:, new - part.start :]

    def over_columns(part: slice, new: int) -> None:
        own = (table[..., part, :] if table.shape[-2] > 1 else table for table in tables)
        result = _columns(plan, _copy(spectra[..., part]), *own)
        spectra[..., new : part.stop] = np.asarray(result)[..., new - part.start :]

    def sweep(visit: Callable[[slice, int], None], n: int, width: int) -> None:
        def one(new: int) -> None:
            # The last block reaches back, so that one program serves all. It keeps what is new.
            start = min(new, n - width)
            visit(slice(start, start + width), new)

        list(pool.map(keeping_x64(one), range(0, n, width)))

    height, width = (block_width((rows, length), axis, _BLOCK) for axis in (0, 1))
    with progress_bar(count, "solving", progress) as bar, pool_for(cores()) as pool:
        sweep(functools.partial(over_rows, 0), rows, height)
        for done in range(1, count + 1):
            sweep(over_columns, length // 2 + 1, -(-width // 2))
            sweep(functools.partial(over_rows, done), rows, height)
            bar.update()


def _copy(a: np.ndarray) -> Any:
    copy = aligned_empty(a.shape, a.dtype)
    copy[...] = a
    return copy


@functools.partial(jax.jit, static_argnums=0)
def _pose(plan: _Plan, inputs: Inputs) -> tuple[Posed, State]:
    return plan.job.pose(flatten(plan.job, inputs), plan.transform())


@functools.partial(jax.jit, static_argnums=0)
def _rows(
    plan: _Plan, rest: Posed, start: Array, done: Array, earlier: Array, *cells: Array
) -> tuple[Array, Array]:
    """End step ``done`` from the filtered spectra. Return v, and the spectra for the next step."""
    (spectra, v, y, seen), transform = cells, plan.of_blocks()
    turns = transform.turns(Block(-2, start, v.shape[-2]))
    problem = plan.job.splitting(rest._replace(data=rest.data._replace(y=y, seen=seen)), transform)
    x = transform.to_rows(spectra, *turns)
    ended, *_ = step(problem._replace(prox=lambda _: x), State(v, earlier + done - 1))
    state = State(jnp.where(done > 0, ended.v, v), ended.steps)
    _, u, _ = step(problem._replace(prox=lambda u: u), state)
    return state.v, transform.from_rows(u, *turns)


@functools.partial(jax.jit, static_argnums=0)
def _columns(plan: _Plan, spectra: Array, *tables: Array) -> Array:
    transform = plan.transform()
    return transform.filter_columns(
        spectra.mT, functools.partial(plan.job.gain, transform), *tables
    ).mT


@functools.partial(jax.jit, static_argnums=(0, 1))
def _conclude(plan: _Plan, lead: tuple[int, ...], posed: Posed, state: State) -> Solution:
    return unflatten(plan.job.conclude(posed, state, (1, *plan.shape), plan.transform()), lead)
