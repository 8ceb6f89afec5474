"""Run one function on each group of a bank: a group to a core, or several to an accelerator."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from lcrjax.backends import programs
from lcrjax.backends.batch import Tick
from lcrjax.backends.mesh import gather
from lcrjax.backends.threads import map_on_cores, one_blas_thread

#: Takes a pure function, its arrays, and its static keywords, and runs it as one stage.
Run = Callable[..., Any]

# The bytes that the model needs for each cell of a group in flight, with room to spare.
_BYTES_PER_CELL = 320


class Groups(NamedTuple):
    """A job: ``work(run, *arguments(i))`` for each group.

    Attributes:
        groups: How many there are.
        cells: The size of each.
        stages: How often ``work`` calls ``run`` at most. After each, Ctrl-C ends the work.
        traced: Whether it needs JAX, however small it is.
        finish: What the host does with a group's result and its index.
    """

    work: Callable[..., Any]
    arguments: Callable[[Any], tuple]
    groups: int
    cells: int
    stages: int = 1
    traced: bool = False
    finish: Callable[[Any, Any], Any] = lambda found, i: found

    def run(self, mesh: Mesh | None, tick: Tick) -> Iterator[Any]:
        """Yield each group's result, as NumPy arrays."""
        size = np.inf if self.traced else self.groups * self.cells
        with plain_memory_errors():
            if mesh is not None:
                yield from self._on_mesh(Mesh(mesh.devices.ravel(), ("groups",)), tick)
            elif programs.compiles(size) and (width := at_once(self.groups, self.cells)):
                yield from self._in_batches(width, np.stack, _vectorised, tick)
            else:
                # The threads of BLAS would spin, waiting for cores that the groups keep busy.
                with one_blas_thread:
                    yield from map_on_cores(
                        functools.partial(self._one, size), range(self.groups), tick
                    )

    def _arguments(self, i: int) -> tuple:
        with np.errstate(all="ignore"):
            return self.arguments(i)

    def _one(self, size: float, i: int, tick: Tick) -> Any:
        left = self.stages

        def run(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
            nonlocal left
            result = jax.block_until_ready(programs.run(function, size, *arrays, **static))
            left -= 1
            tick(1 / self.stages)
            return result

        found = jax.device_get(self.work(run, *self._arguments(i)))
        tick(left / self.stages)
        with np.errstate(all="ignore"):
            return self.finish(found, i)

    def _on_mesh(self, mesh: Mesh, tick: Tick) -> Iterator[Any]:
        def spread(parts: tuple) -> jax.Array:
            a, sharding = np.stack(parts), NamedSharding(mesh, P("groups"))
            return jax.make_array_from_callback(a.shape, sharding, a.__getitem__)

        return self._in_batches(mesh.size, spread, functools.partial(_sharded, mesh), tick)

    def _in_batches(self, width: int, stack: Any, apply: Any, tick: Tick) -> Iterator[Any]:
        def run(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
            return apply(function, tuple(static.items()), arrays)

        for first in range(0, self.groups, width):
            # Spare places repeat the last group.
            index = [min(first + i, self.groups - 1) for i in range(width)]
            batch = map_on_cores(lambda i, _: self._arguments(i), index, tick)
            found = self.work(run, *jax.tree.map(lambda *parts: stack(parts), *batch))
            found, done = jax.tree.map(gather, found), min(width, self.groups - first)
            tick(done / self.groups)
            for i in range(done):
                yield self.finish(jax.tree.map(lambda a, i=i: a[i], found), first + i)


@contextlib.contextmanager
def _no_bar(label: str) -> Iterator[Tick]:
    yield lambda share: None


class Executor(NamedTuple):
    """Where the host runs groups, and the bar that shows it under each label."""

    mesh: Mesh | None = None
    bar: Callable[[str], contextlib.AbstractContextManager[Tick]] = _no_bar

    def map(self, groups: Groups, label: str) -> Iterator[Any]:
        """Yield each group's result."""
        with self.bar(label) as tick:
            yield from groups.run(self.mesh, tick)


def at_once(count: int, cells: int) -> int | None:
    """Return how many groups an accelerator should take together, or None on a CPU."""
    device = programs.default_device()
    if device.platform == "cpu":
        return None
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    batches = -(-count // max(memory // (cells * _BYTES_PER_CELL), 1))
    return -(-count // batches)


def map_groups(function: Callable[[Any], Any], groups: Any, cells: int) -> Any:
    """As ``lax.map``, inside a program: one at a time on a CPU, and together on an accelerator."""
    count = jax.tree.leaves(groups)[0].shape[0]
    width = None if jax.export.is_symbolic_dim(count) or count == 1 else at_once(count, cells)
    return lax.map(function, groups, batch_size=width)


@contextlib.contextmanager
def plain_memory_errors() -> Iterator[None]:
    """Say what to do when a device's memory is full."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise MemoryError(
            "The device ran out of memory. Pass fewer series or a shorter time, free the device of "
            "other programs, or use the CPU by setting JAX_PLATFORMS=cpu."
        ) from error


def _each(arrays: tuple, function: Callable[..., Any], static: tuple) -> Any:
    return jax.vmap(functools.partial(function, **dict(static)))(*arrays)


def _vectorised(function: Callable[..., Any], static: tuple, arrays: tuple) -> Any:
    return programs.run(_each, np.inf, arrays, function=function, static=static)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _sharded(mesh: Mesh, function: Callable[..., Any], static: tuple, arrays: tuple) -> Any:
    def own(share: tuple) -> Any:
        found = function(*jax.tree.map(lambda a: a[0], share), **dict(static))
        return jax.tree.map(lambda a: a[None], found)

    split = P("groups")
    return jax.shard_map(own, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(arrays)
