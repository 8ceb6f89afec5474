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

from lcrjax.execution.spreading import gather
from lcrjax.execution.threads import keeping_x64, pool_for, progress_bar


class Runner(NamedTuple):
    """Where the groups run, and whether a bar shows it."""

    mesh: Mesh | None = None
    progress: bool | None = None

    def map(
        self,
        function: Callable[..., Any],
        arguments: Callable[[int], tuple],
        count: int,
        label: str,
        ticks: int = 0,
        **static: Any,
    ) -> Iterator[Any]:
        """Yield ``function(*arguments(i), **static)`` for each i, as NumPy arrays.

        With ``ticks``, the function takes a ``tick``, which it calls that often on a host thread.
        That moves the bar, and ends the work after Ctrl-C.
        """
        with progress_bar(count * max(ticks, 1), label, self.progress) as bar:
            if self.mesh is not None:
                width, mesh = self.mesh.size, Mesh(self.mesh.devices.ravel(), ("groups",))
                sharding = NamedSharding(mesh, P("groups"))
                for first in range(0, count, width):
                    batch = [arguments(min(first + i, count - 1)) for i in range(width)]
                    stacked = jax.tree.map(lambda *a: _spread(np.stack(a), sharding), *batch)
                    found = _on_mesh(function, tuple(static.items()), mesh, stacked)
                    found = jax.tree.map(gather, found)
                    for i in range(min(width, count - first)):
                        bar.update(max(ticks, 1))
                        yield jax.tree.map(lambda a, i=i: a[i], found)
                return

            ended, lock = threading.Event(), threading.Lock()

            def tick() -> None:
                if ended.is_set():
                    raise CancelledError
                with lock:
                    bar.update()

            def work(i: int) -> Any:
                found = function(*arguments(i), **static, **({"tick": tick} if ticks else {}))
                found = jax.device_get(found)
                if not ticks:
                    tick()
                return found

            with pool_for(count) as pool:
                try:
                    yield from pool.map(keeping_x64(work), range(count))
                finally:
                    ended.set()


def _spread(a: np.ndarray, sharding: NamedSharding) -> jax.Array:
    return jax.make_array_from_callback(a.shape, sharding, a.__getitem__)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _on_mesh(function: Callable[..., Any], static: tuple, mesh: Mesh, arguments: tuple) -> Any:
    def own(share: tuple) -> Any:
        found = function(*jax.tree.map(lambda a: a[0], share), **dict(static))
        return jax.tree.map(lambda a: a[None], found)

    split = P("groups")
    return jax.shard_map(own, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        arguments
    )
