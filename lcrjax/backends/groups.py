"""Run one function on each group of a bank: in a program, a group to a core, or several at once."""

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
from lcrjax.core import control
from lcrjax.core.rows import to_rows

# The bytes that the model needs for each cell of a group in flight, with room to spare.
_BYTES_PER_CELL = 320


class Job(NamedTuple):
    """``finish(stage(*arguments(i)), i)`` for each group.

    Attributes:
        stage: A pure function, with its static keywords bound.
        arguments: Returns a group's arrays.
        members: The rows of each group. Spare places hold the number of ``rows``.
        cells: The size of a group.
        finish: Parts a result into arrays with the members first, and those of the whole group.
        compiled: Whether it needs JAX, however small it is.
    """

    stage: functools.partial
    arguments: Callable[[Any], tuple]
    members: Any
    rows: int
    cells: int
    finish: Callable[[Any, Any], tuple[Any, Any]]
    compiled: bool = False


@contextlib.contextmanager
def _no_bar(label: str) -> Iterator[Tick]:
    yield lambda share: None


class Executor(NamedTuple):
    """Where groups run.

    Attributes:
        mesh: The devices to spread them over.
        bar: Shows the progress under a label.
        traced: Whether they are a loop in a program. Otherwise the host holds NumPy's arrays.
    """

    mesh: Mesh | None = None
    bar: Callable[[str], contextlib.AbstractContextManager[Tick]] = _no_bar
    traced: bool = False

    def map(self, job: Job, label: str) -> tuple[Any, Any]:
        """Return the members' arrays by row, blank for a row in no group, and the groups' own."""
        if self.traced:
            found, groups = _in_a_program(job)
            rows = functools.partial(to_rows, members=job.members, rows=job.rows)
            return jax.tree.map(lambda a: rows(a, fill=_blank(a)), found), groups
        with self.bar(label) as tick, plain_memory_errors():
            return _collected(job, self._results(job, tick))

    def _results(self, job: Job, tick: Tick) -> Iterator[tuple[Any, Any]]:
        count = len(job.members)
        size = np.inf if job.compiled else count * job.cells
        if self.mesh is not None:
            mesh = Mesh(self.mesh.devices.ravel(), ("groups",))
            spread, run = functools.partial(_spread, mesh), functools.partial(_sharded, mesh)
            yield from _in_batches(job, mesh.size, spread, run, tick)
        elif programs.compiles(size) and (width := at_once(count, job.cells)):
            yield from _in_batches(job, width, np.stack, _vectorised, tick)
        else:
            with one_blas_thread:  # its threads would spin, waiting for cores that are busy
                yield from map_on_cores(functools.partial(_one, job, size), range(count), tick)


#: The executor inside ``jit``.
TRACED = Executor(traced=True)


def _in_a_program(job: Job) -> tuple[Any, Any]:
    def one(i: Any) -> tuple[Any, Any]:
        return job.finish(job.stage(*job.arguments(i)), i)

    if len(job.members) == 1:  # its index is known, and so is all that follows from constants
        return jax.tree.map(lambda a: a[None], one(np.int32(0)))
    return map_groups(one, lax.iota(np.int32, len(job.members)), job.cells)


def _blank(a: Any) -> Any:
    return np.nan if a.dtype.kind == "f" else 0


def _collected(job: Job, results: Iterator[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Write each group's rows into place as it comes, so that only those in flight are copies."""
    tables, groups, homeless = None, [], np.setdiff1d(np.arange(job.rows), job.members)
    for members, (found, own) in zip(job.members, results, strict=True):
        present = members < job.rows
        if tables is None:
            tables = jax.tree.map(lambda a: np.empty((job.rows, *a.shape[1:]), a.dtype), found)
        for table, a in zip(jax.tree.leaves(tables), jax.tree.leaves(found), strict=True):
            table[members[present]] = a if present.all() else a[present]
            table[homeless] = _blank(a)
        groups.append(own)
    return tables, jax.tree.map(lambda *parts: np.stack(parts), *groups)


@np.errstate(all="ignore")
def _one(job: Job, size: float, i: int, tick: Tick) -> tuple[Any, Any]:
    with control.interruptible(lambda: tick(0)):
        found = programs.run(job.stage.func, size, *job.arguments(i), **job.stage.keywords)
    tick(1)
    return job.finish(jax.device_get(found), i)


def _in_batches(job: Job, width: int, stack: Any, run: Any, tick: Tick) -> Iterator[Any]:
    count, static = len(job.members), tuple(job.stage.keywords.items())
    for first in range(0, count, width):
        index = [min(first + i, count - 1) for i in range(width)]  # spare places repeat the last
        batch = map_on_cores(lambda i, _: np.errstate(all="ignore")(job.arguments)(i), index, tick)
        found = run(job.stage.func, static, jax.tree.map(lambda *parts: stack(parts), *batch))
        found, done = jax.tree.map(gather, found), min(width, count - first)
        tick(done / count)
        for i in range(done):
            with np.errstate(all="ignore"):
                finished = job.finish(jax.tree.map(lambda a, i=i: a[i], found), first + i)
            yield finished


def _spread(mesh: Mesh, parts: tuple) -> jax.Array:
    a, sharding = np.stack(parts), NamedSharding(mesh, P("groups"))
    return jax.make_array_from_callback(a.shape, sharding, a.__getitem__)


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
