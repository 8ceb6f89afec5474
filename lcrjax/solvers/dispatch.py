"""Hand a checked problem to whatever runs it: one compiled program, unless ``parallel`` says so."""

import functools
import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from lcrjax.core.loop import Watch
from lcrjax.solvers.solution import Solution

Inputs = dict[str, Any]

#: The arguments that have one value per cell.
PER_CELL = ("y", "observed", "v")
#: The arguments that have one vector per problem. All others have one number.
VECTORS = ("kernel", "spatial_kernel", "memory")


class Job(Protocol):
    """The static, hashable part of a solve."""

    @property
    def ndim(self) -> int:
        """The number of trailing axes in one problem."""

    @property
    def steps(self) -> int:
        """The most steps that a watch is told of."""

    def chunk(self, shape: tuple[int, ...], dtype: Any, threaded: bool) -> int:
        """Return how many problems of a flat batch a CPU, or one thread, should solve at a time."""

    def solve(self, inputs: Inputs, cpu: bool, watch: Watch | None = None) -> Solution:
        """Solve a flat batch: each input's first axis has the batch's length, or length 1."""


def problem_axes(job: Job, inputs: Inputs) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shape of the batch, and that of one problem."""
    shape = inputs["y"].shape
    return shape[: -job.ndim], shape[-job.ndim :]


def flatten(job: Job, inputs: Inputs) -> Inputs:
    """Give each input one leading axis, of length 1 if all problems share it."""
    lead, shape = problem_axes(job, inputs)

    def flat(name: str, a: Any) -> Any:
        xp = a.__array_namespace__()
        if name in PER_CELL:
            return xp.broadcast_to(a, lead + shape).reshape(-1, *shape)
        own = a.shape[-1:] if name in VECTORS else ()
        shared = a.size == math.prod(own)
        return (a if shared else xp.broadcast_to(a, lead + own)).reshape(-1, *own)

    return {name: flat(name, a) for name, a in inputs.items()}


def unflatten(solution: Solution, lead: tuple[int, ...]) -> Solution:
    """Restore the leading axes."""
    return jax.tree.map(lambda a: a.reshape((*lead, *a.shape[1:])), solution)


def solve_batch(job: Job, inputs: Inputs) -> Solution:
    """Solve a flat batch: in chunks on a CPU, whole on an accelerator."""
    return lax.platform_dependent(
        inputs,
        cpu=functools.partial(_in_chunks, job),
        default=functools.partial(job.solve, cpu=False),
    )


def chunk_size(job: Job, shape: tuple[int, ...], dtype: Any, threaded: bool = False) -> int:
    """Split a flat batch evenly, keeping chunks at a multiple of the FFT's eight lanes."""
    most = job.chunk(shape, dtype, threaded)
    chunks = -(-shape[0] // most)
    return min(-(-shape[0] // (8 * chunks)) * 8, most, shape[0])


def _in_chunks(job: Job, inputs: Inputs) -> Solution:
    y = inputs["y"]
    batch, size = len(y), chunk_size(job, y.shape, y.dtype)
    chunks = -(-batch // size)
    if chunks == 1:
        return job.solve(inputs, cpu=True)

    def split(a: Any) -> Any:
        padding = [(0, chunks * size - batch)] + [(0, 0)] * (a.ndim - 1)
        return jnp.pad(a, padding).reshape(chunks, size, *a.shape[1:])

    # A padded problem is all zeros. It is solved apart from the others, and dropped.
    own = {name: split(a) for name, a in inputs.items() if len(a) > 1}
    solve = jax.checkpoint(lambda part: job.solve(inputs | part, cpu=True), prevent_cse=False)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:batch], lax.map(solve, own))


def _batched(job: Job) -> Callable[[Inputs], Solution]:
    """Make ``vmap`` join its axis to the batch, so that it too runs in chunks."""
    plain = functools.partial(solve_batch, job)
    joined = jax.custom_batching.custom_vmap(plain)

    @joined.def_vmap
    def join(size: int, mapped: list[dict[str, bool]], inputs: Inputs) -> tuple[Solution, Any]:
        inputs = {name: a if mapped[0][name] else a[None] for name, a in inputs.items()}
        y = inputs["y"]
        inputs["y"] = jnp.broadcast_to(y, (size, *y.shape[1:]))
        solution = unflatten(solve(flatten(job, inputs)), (size, y.shape[1]))
        return solution, jax.tree.map(lambda _: True, solution)

    # custom_vmap has no reverse mode, so derivatives go round it.
    solve = jax.custom_jvp(lambda inputs: joined(inputs))
    solve.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return solve


@functools.partial(jax.jit, static_argnums=0)
def compiled(job: Job, inputs: Inputs) -> Solution:
    """Solve all problems in one program."""
    return unflatten(_batched(job)(flatten(job, inputs)), problem_axes(job, inputs)[0])


#: What runs the solvers that are called in this context.
executor: ContextVar[Callable[[Job, Inputs], Solution]] = ContextVar("executor", default=compiled)
