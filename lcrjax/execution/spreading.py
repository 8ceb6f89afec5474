"""``parallel``: the same solver, on all cores."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from lcrjax.execution.host import on_host
from lcrjax.models.dispatch import Inputs, Job, compiled, executor
from lcrjax.models.solution import Solution

P = ParamSpec("P")
Result = TypeVar("Result")


def parallel(solver: Callable[P, Result], *, mesh=None, progress: bool | None = None) -> Callable[P, Result]:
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
