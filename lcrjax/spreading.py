"""``parallel``: the same solver, on a mesh of devices or with a progress bar."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from jax.sharding import Mesh

from lcrjax.backends.mesh import check_mesh, place
from lcrjax.core import xp
from lcrjax.progress import progress_bar
from lcrjax.solvers.solver import Solver

P = ParamSpec("P")
Result = TypeVar("Result")


def parallel(
    solver: Callable[P, Result], *, mesh: Mesh | None = None, progress: bool | None = None
) -> Callable[P, Result]:
    """Return the same solver, spread over a mesh of devices, or with a bar on the CPU's cores.

    Outside ``jit``, ``vmap`` and ``grad``, any call of a solver shares a bank between the cores
    and ends promptly on Ctrl-C. Through ``parallel`` it also shows its progress.

    Args:
        solver: Any solver, or a ``functools.partial`` of one. Any other function gets its first
            argument on the mesh, and the solvers in it follow their data; its bar moves only at
            the end.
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

    @functools.wraps(solver)
    def spread(*args: Any, **keywords: Any) -> Any:
        bound = functools.partial(solver, *args, **keywords)  # which also unwraps a partial
        with progress_bar("solving", progress) as tick:
            if isinstance(bound.func, Solver):
                return bound.func.run(bound.func.pose(*bound.args, **bound.keywords), mesh, tick)
            if mesh is not None and args and _is_array(args[0]):
                args = (place(args[0], mesh), *args[1:])
            return solver(*args, **keywords)

    return spread


def _is_array(a: Any) -> bool:
    return xp.is_jax_array(a) or (type(a) is np.ndarray and a.dtype.kind == "f")
