"""Run one function on each group of a bank: a group to a core, or to each device of a mesh."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from lcrjax.backends.batch import Tick
from lcrjax.backends.mesh import gather
from lcrjax.backends.programs import program
from lcrjax.backends.threads import map_on_cores

#: Takes a pure function, its arrays, and its static keywords, and runs it as one stage.
Run = Callable[..., Any]


def on_cores(
    work: Callable[..., Any], arguments: Callable[[int], tuple], count: int, cells: int, tick: Tick
) -> Iterator[Any]:
    """Yield ``work(run, *arguments(i))`` for each group, as NumPy arrays. Each stage ticks once."""

    def one(i: int, tick: Tick) -> Any:
        def run(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
            result = jax.block_until_ready(program(function, cells, **static)(*arrays))
            tick(1)
            return result

        return jax.device_get(work(run, *arguments(i)))

    return map_on_cores(one, range(count), tick)


def on_devices(
    work: Callable[..., Any], arguments: Callable[[int], tuple], count: int, mesh: Mesh, tick: Tick
) -> Iterator[Any]:
    """As ``on_cores``, with one group on each device at a time."""
    mesh = Mesh(mesh.devices.ravel(), ("groups",))

    def spread(*parts: Any) -> jax.Array:
        a = np.stack(parts)
        return jax.make_array_from_callback(
            a.shape, NamedSharding(mesh, P("groups")), a.__getitem__
        )

    def run(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
        tick(min(mesh.size, count - first) / count)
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
