"""``parallel``: the same solver, on all cores."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from lcrjax.execution.host import on_host
from lcrjax.execution.sharding import on_mesh
from lcrjax.solvers.dispatch import Inputs, Job, compiled, executor
from lcrjax.solvers.solution import Solution

P = ParamSpec("P")
Result = TypeVar("Result")


def parallel(
    solver: Callable[P, Result], *, mesh: Mesh | None = None, progress: bool | None = None
) -> Callable[P, Result]:
    """Return the same solver, spread over the CPU's cores or over a mesh of devices.

    On a CPU, threads take a bank in cache-sized chunks, with a progress bar and a prompt end on
    Ctrl-C. Under ``jit``, ``vmap`` or ``grad``, or on an accelerator, it is the plain solver.

    Args:
        solver: Any solver, or a function that calls one.
        mesh: Shard over all of these devices, also under ``jit`` and ``grad``. Separate problems
            need no communication. If they are fewer than the devices, ``lcr_2d``, ``ctnnm`` and
            ``lcr_nd`` split each one's first axis, with a distributed FFT.
        progress: Show a bar. By default, on a terminal, once the work has taken a second.

    >>> import lcrjax
    >>> parallel(lcrjax.lcr)(np.ones((3, 8)), tau=1).x.shape
    (3, 8)
    """
    if not callable(solver):
        raise TypeError(f"solver must be a function, such as lcrjax.lcr, got {solver!r}.")
    check_mesh(mesh)

    def run(job: Job, inputs: Inputs) -> Solution:
        if mesh is not None:
            return on_mesh(job, inputs, mesh)
        traced = any(isinstance(a, jax.core.Tracer) for a in inputs.values())
        if traced or jax.default_backend() != "cpu":
            return compiled(job, inputs)
        return on_host(job, inputs, progress)

    @functools.wraps(solver)
    def spread(*args: P.args, **kwargs: P.kwargs) -> Result:
        token = executor.set(run)
        try:
            return solver(*args, **kwargs)
        finally:
            executor.reset(token)

    return spread


def check_mesh(mesh: Any) -> None:
    """Refuse what is neither a mesh nor None."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh got a {type(mesh).__name__}. "
            'Pass jax.make_mesh((jax.device_count(),), ("sensors",)).'
        )


def gather(a: Any) -> np.ndarray:
    """Return the whole of an array, parts of which other processes may hold."""
    if isinstance(a, jax.Array) and not a.is_fully_addressable:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(a, tiled=True)
    return np.asarray(a)
