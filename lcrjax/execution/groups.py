"""Run one function on each group of a bank: a group to a core, or to each device of a mesh."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from tqdm import tqdm

from lcrjax.execution.programs import program
from lcrjax.execution.spreading import gather
from lcrjax.execution.threads import keeping_x64, pool_for, progress_bar

#: Takes a pure function, its arrays, and its static keywords, and runs it as one stage.
Run = Callable[..., Any]


class Runner(NamedTuple):
    """Where the groups run, and whether a bar shows it."""

    mesh: Mesh | None = None
    progress: bool | None = None

    def map(
        self,
        work: Callable[..., Any],
        arguments: Callable[[int], tuple],
        shape: tuple[int, int],
        label: str,
        stages: int = 1,
    ) -> Iterator[Any]:
        """Yield ``work(run, *arguments(i))`` for each group, as NumPy arrays.

        ``shape`` is the number of groups and the cells in each. ``work`` calls ``run`` for each of
        its ``stages``. After each one the bar moves, and Ctrl-C ends the work.
        """
        with progress_bar(shape[0] * stages, label, self.progress) as bar:
            if self.mesh is None:
                yield from _on_cores(work, arguments, *shape, bar)
            else:
                yield from _on_devices(work, arguments, shape[0], self.mesh, bar)


def _on_cores(
    work: Callable[..., Any], arguments: Callable[[int], tuple], count: int, cells: int, bar: tqdm
) -> Iterator[Any]:
    ended, lock = threading.Event(), threading.Lock()

    def run(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
        if ended.is_set():
            raise CancelledError
        result = jax.block_until_ready(program(function, cells, **static)(*arrays))
        with lock:
            bar.update()
        return result

    def one(i: int) -> Any:
        return jax.device_get(work(run, *arguments(i)))

    # A stage writes to no shared array, so Ctrl-C need not wait for the ones under way.
    with pool_for(count, wait=False) as pool:
        try:
            yield from pool.map(keeping_x64(one), range(count))
        finally:
            ended.set()


def _on_devices(
    work: Callable[..., Any], arguments: Callable[[int], tuple], count: int, mesh: Mesh, bar: tqdm
) -> Iterator[Any]:
    mesh = Mesh(mesh.devices.ravel(), ("groups",))

    def spread(*parts: Any) -> jax.Array:
        a = np.stack(parts)
        return jax.make_array_from_callback(
            a.shape, NamedSharding(mesh, P("groups")), a.__getitem__
        )

    def run(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
        bar.update(min(mesh.size, count - first))
        return _sharded(function, tuple(static.items()), mesh, arrays)

    for first in range(0, count, mesh.size):
        # Spare devices repeat the last group.
        batch = [arguments(min(first + i, count - 1)) for i in range(mesh.size)]
        found = jax.tree.map(gather, work(run, *jax.tree.map(spread, *batch)))
        for i in range(min(mesh.size, count - first)):
            yield jax.tree.map(lambda a, i=i: a[i], found)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _sharded(function: Callable[..., Any], static: tuple, mesh: Mesh, arrays: tuple) -> Any:
    def own(share: tuple) -> Any:
        found = function(*jax.tree.map(lambda a: a[0], share), **dict(static))
        return jax.tree.map(lambda a: a[None], found)

    split = P("groups")
    return jax.shard_map(own, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(arrays)
