"""Make a function of ``core.xp`` ready for the host to call, with an effort that will repay."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lcrjax.backends.threads import one_blas_thread
from lcrjax.core import xp

#: Up to this many cells, NumPy is done long before a program for an accelerator has compiled.
SMALL = 2**18
# Each program keeps hundreds of memory maps, and Linux aborts a process that has 65,530.
_KEPT = 32


def default_device() -> Any:
    """Return the device on which programs run."""
    device = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def compiles(cells: float) -> bool:
    """Say whether a job of this many cells runs as programs. On a CPU, they would not repay."""
    return cells == np.inf or (cells > SMALL and default_device().platform != "cpu")


def run(function: Callable[..., Any], cells: float, /, *arrays: Any, **static: Any) -> Any:
    """Return ``function(*arrays, **static)``, as a part of a job of this many cells."""
    if not compiles(cells) or any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(arrays)):
        with np.errstate(all="ignore"):
            return function(*arrays, **static)
    leaves, structure = jax.tree.flatten(arrays)
    shapes = structure, *(np.shape(a) for a in leaves)
    return _program(function, tuple(static.items()), shapes, jax.default_backend())(*arrays)


def in_jax(function: Callable[[Any], Any], arrays: Any) -> Any:
    """Run what only JAX can, and return NumPy's arrays if it was given those."""
    if xp.is_jax(arrays):
        return function(arrays)
    import scipy.linalg  # noqa: F401  # XLA uses this BLAS, and only a loaded one can be limited

    # On small matrices its threads only wait for each other, 30 times as long on a busy machine.
    with one_blas_thread:
        return jax.device_get(function(arrays))


@functools.lru_cache(_KEPT)
def _program(function: Callable[..., Any], static: tuple, shapes: tuple, backend: str) -> Any:
    """Each shape gets a function of its own, so that dropping it frees its program."""
    options: dict[str, Any] = {}
    if backend == "cpu":
        options["xla_backend_optimization_level"] = 1
        if jax.__version_info__ < (0, 11):  # XLA's older code generator takes half the time
            options["xla_cpu_use_fusion_emitters"] = False
    elif backend == "gpu":  # trying out each product's kernels takes most of a first call
        options["xla_gpu_autotune_level"] = 0
    bound = functools.update_wrapper(functools.partial(function, **dict(static)), function)
    return jax.jit(bound, compiler_options=options)
