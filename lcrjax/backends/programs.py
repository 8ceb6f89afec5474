"""Compile a function for the host to call, with an effort that its data will repay."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Below this many cells, optimised machine code saves less time than it takes to make.
_SMALL = 2**16


def program(function: Callable[..., Any], cells: int, **static: Any) -> Callable[..., Any]:
    """Return ``function`` with these keywords bound, compiled for a problem of this size."""
    return _program(function, tuple(static.items()), cells <= _SMALL, jax.default_backend())


@functools.lru_cache(256)
def _program(function: Callable[..., Any], static: tuple, small: bool, backend: str) -> Any:
    options: dict[str, Any] = {}
    if backend == "cpu":
        options["xla_backend_optimization_level"] = 0 if small else 1
        if jax.__version_info__ < (0, 11):  # XLA's older code generator takes half the time
            options["xla_cpu_use_fusion_emitters"] = False
    bound = functools.update_wrapper(functools.partial(function, **dict(static)), function)
    return jax.jit(bound, compiler_options=options)
