"""``parallel``: the same solver, on all cores."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from lcrjax.execution.host import on_host
from lcrjax.models.dispatch import Inputs, Job, compiled, executor
from lcrjax.models.solution import Solution

P = ParamSpec("P")
Result = TypeVar("Result")


def parallel(
    solver: Callable[P, Result], *, mesh=None, progress: bool | None = None
) -> Callable[P, Result]:
    """Return ``solver``, spread over the CPU's cores in cache-sized chunks."""

    def run(job: Job, inputs: Inputs) -> Solution:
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


def gather(a: Any) -> np.ndarray:
    """Return the whole of an array, parts of which other processes may hold."""
    if isinstance(a, jax.Array) and not a.is_fully_addressable:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(a, tiled=True)
    return np.asarray(a)
