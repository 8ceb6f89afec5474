"""Solve on a mesh of devices: whole problems on each, or the rows of one problem."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from lcrjax.backends.batch import Batch, flatten, leading, unflatten, with_mapped_axis
from lcrjax.backends.device import on_device
from lcrjax.backends.distributed import Distributed
from lcrjax.core import xp


class _Split(NamedTuple):
    """Which axis of ``y`` the devices share out, and whether it lies inside a problem."""

    mesh: Any
    axis: int
    length: int
    coupled: bool

    def resize(self, a: Array, length: int, padding: Any = 0) -> Array:
        """Pad or cut the split axis. JAX shards evenly or not at all, so another axis stands in."""
        if (extra := length - a.shape[self.axis]) == 0:
            return a
        widths = [(0, extra * (i == self.axis), 0) for i in range(a.ndim)]
        other = _even_axis(a, self.mesh, self.axis)
        padded = lax.pad(_shard(a, self.mesh, other), jnp.asarray(padding, a.dtype), widths)
        return _shard(padded, self.mesh, other)


def mesh_of(y: Any) -> Any:
    """Return the mesh that an array lies on, unless it has one device or is a shard already."""
    if not isinstance(y, jax.Array):
        return None
    mesh = jax.typeof(y).sharding.mesh
    if mesh.empty or mesh.size == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return None
    return mesh if isinstance(y, jax.core.Tracer) else y.sharding.mesh  # type: ignore[attr-defined]


def place(y: Any, mesh: Mesh) -> Array:
    """Put an array on the mesh, so that a solver which gets it runs there."""
    mesh = _typed_like(mesh, [y])
    return jax.jit(_shard, static_argnums=(1, 2))(y, mesh, _even_axis(y, mesh))


def on_mesh(batch: Batch, mesh: Any) -> Any:
    """Return the batch's solution, with the work and the result spread over ``mesh``."""
    y = batch.cells.y
    if not xp.is_traced(y) or mesh_of(y) is None:
        return _spread(batch, mesh)
    return _following(batch)


def _taken_by_vmap(mesh: Any) -> bool:
    """Say whether a ``vmap`` runs along an explicit axis, which only ``shard_map`` can tell."""
    try:
        names = set(mesh.axis_names)
        jax.eval_shape(jax.shard_map(tuple, mesh=mesh, in_specs=(), out_specs=(), axis_names=names))
    except ValueError:
        return True
    return False


def _in_place(batch: Batch, first: bool = False) -> Any:
    y = batch.cells.y
    if _taken_by_vmap(mesh_of(y)):
        return automatically(on_device, y, batch)
    return _spread(batch, mesh_of(y), first)


_joined = jax.custom_batching.custom_vmap(lambda batch: _in_place(batch))


@_joined.def_vmap
def _join(size: int, mapped: list[Any], batch: Any) -> tuple[Any, Any]:
    """Make ``vmap`` join its axis to the batch, so that each device keeps its own problems."""
    batch = with_mapped_axis(batch, mapped[0], size)
    solution, given = _in_place(batch, first=True), jax.typeof(batch.cells.y).sharding
    if given.mesh.explicit_axes and given.spec[0]:  # vmap wants its axis back as it was
        solution = jax.sharding.reshard(solution, NamedSharding(given.mesh, P(given.spec[0])))
    return solution, jax.tree.map(lambda _: True, solution)


# custom_vmap has no reverse mode, so derivatives go round it.
_following = jax.custom_jvp(lambda batch: _joined(batch))
_following.defjvp(lambda primals, tangents: jax.jvp(_in_place, primals, tangents))


def _spread(batch: Batch, mesh: Any, first: bool = False) -> Any:
    """Split the longest axis that the devices divide, or if they divide that one the ``first``."""
    lead, y = leading(batch), batch.cells.y
    if batch.grid and len(batch.grid.shape) > 1 and max(lead, default=0) < mesh.size:
        axis = len(lead)
    elif lead:
        axis = max(range(len(lead)), key=lambda i: (lead[i] % mesh.size == 0, lead[i]))
        axis = 0 if first and lead[0] % mesh.size == 0 else axis
    else:  # one series, or one group of the adaptive model
        return on_device(batch if mesh_of(y) is None else _replicated(batch, mesh_of(y)))
    mesh = _typed_like(mesh, jax.tree.leaves(batch)) if isinstance(mesh, Mesh) else mesh
    return _solve(batch, _Split(mesh, axis, y.shape[axis], axis == len(lead)))


def automatically(function: Callable[..., Any], like: Any, *arrays: Any) -> Any:
    """Return ``function(*arrays)``, which the compiler shards by itself even on an explicit mesh.

    A result whose shape begins as that of ``like`` does is sharded as that is there.
    """
    meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(arrays) if xp.is_jax_array(a))
    mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    spec = () if like is None else tuple(jax.typeof(like).sharding.spec)

    def spec_of(a: Any) -> P:
        return P(*spec[: a.ndim]) if spec and a.shape == like.shape[: a.ndim] else P()

    @jax.jit
    def run(*arrays: Any) -> Any:
        once, auto = jax.jit(function), jax.sharding.auto_axes
        with jax.sharding.use_abstract_mesh(mesh):
            shapes = jax.eval_shape(auto(once, out_sharding=P()), *arrays)
            return auto(once, out_sharding=jax.tree.map(spec_of, shapes))(*arrays)

    return run(*arrays)


def gather(a: Any) -> np.ndarray:
    """Return the whole of an array, parts of which other processes may hold."""
    if isinstance(a, jax.Array) and not a.is_fully_addressable:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(a, tiled=True)
    return np.asarray(a)


def check_mesh(mesh: Any) -> None:
    """Refuse what is neither a mesh nor None."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh got a {type(mesh).__name__}. "
            'Pass jax.make_mesh((jax.device_count(),), ("sensors",)).'
        )


def _typed_like(mesh: Mesh, arrays: list[Any]) -> Mesh:
    """Put shardings into the result's type only if the caller works that way."""
    meshes = [jax.typeof(a).sharding.mesh for a in arrays]
    if mesh.abstract_mesh in meshes:
        return mesh
    explicit = any(m.explicit_axes for m in (jax.sharding.get_abstract_mesh(), *meshes))
    kind = AxisType.Explicit if explicit else AxisType.Auto
    return Mesh(mesh.devices, mesh.axis_names, (kind,) * len(mesh.axis_names))


def _even_axis(a: Array, mesh: Any, besides: int | None = None) -> int | None:
    return next((i for i, n in enumerate(a.shape) if i != besides and n % mesh.size == 0), None)


def _spec(mesh: Any, axis: int | None) -> P:
    return P() if axis is None else P(*[None] * axis, mesh.axis_names)


def _shard(a: Array, mesh: Any, axis: int | None) -> Array:
    move = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
    return move(a, NamedSharding(mesh, _spec(mesh, axis)))


@functools.partial(jax.jit, static_argnums=1)
def _replicated(batch: Batch, mesh: Any) -> Batch:
    return jax.tree.map(lambda a: _shard(a, mesh, None), batch)


@functools.partial(jax.jit, static_argnums=1)
def _solve(batch: Any, split: _Split) -> Any:
    mesh, axis, y, grid = split.mesh, split.axis, batch.cells.y, batch.grid
    padded = math.ceil(split.length / mesh.size) * mesh.size

    def cut(a: Array, padding: Any = 1) -> Array:
        return _shard(split.resize(a, padded, padding), mesh, axis)

    def is_own(a: Array) -> bool:
        return not split.coupled and a.shape[axis] > 1

    cells = jax.tree.map(lambda a: cut(jnp.broadcast_to(a, y.shape)), batch.cells._replace(y=None))
    rest = dataclasses.replace(batch, cells=None)
    specs = jax.tree.map(lambda a: _spec(mesh, axis if is_own(a) else None), rest)
    rest = jax.tree.map(lambda a: cut(a) if is_own(a) else _shard(a, mesh, None), rest)

    def solve(cells: Any, rest: Any) -> tuple[Any, Any]:
        """Return the arrays that the split axis runs through, and the others."""
        share = dataclasses.replace(rest, cells=cells)
        if not split.coupled:
            return on_device(share), ()
        transform, lead = Distributed(grid.shape, grid.flip, mesh.axis_names), leading(share)
        whole = unflatten(flatten(share, lead).solve(transform), lead)
        return (whole.x, whole.state.v), whole._replace(x=None, state=whole.state._replace(v=None))

    along = _spec(mesh, axis)
    found, others = jax.shard_map(
        solve, mesh=mesh, in_specs=(along, specs), out_specs=(along, P()), check_vma=False
    )(cells._replace(y=cut(y, np.nan)), rest)
    found = jax.tree.map(lambda a: split.resize(a, split.length), found)
    if split.coupled:
        return others._replace(x=found[0], state=others.state._replace(v=found[1]))
    return found
