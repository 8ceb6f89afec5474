"""Solve on a mesh of devices: whole problems on each, or the rows of one problem."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from lcrjax.execution.distributed import Distributed
from lcrjax.solvers.dispatch import (
    PER_CELL,
    VECTORS,
    Inputs,
    Job,
    compiled,
    flatten,
    problem_axes,
    unflatten,
)
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.solve import LCR


class _Split(NamedTuple):
    """Which axis of ``y`` the devices share out, and whether it lies inside a problem."""

    mesh: Mesh
    axis: int
    length: int
    coupled: bool

    def spec(self, axis: int | None) -> P:
        return P() if axis is None else P(*[None] * axis, self.mesh.axis_names)

    def place(self, a: Array, axis: int | None) -> Array:
        move = jax.sharding.reshard if self.mesh.explicit_axes else lax.with_sharding_constraint
        return move(a, NamedSharding(self.mesh, self.spec(axis)))

    def resize(self, a: Array, length: int, padding: Any = 0) -> Array:
        """Pad or cut the split axis. JAX shards evenly or not at all, so another axis stands in."""
        if (extra := length - a.shape[self.axis]) == 0:
            return a
        even = (i for i, n in enumerate(a.shape) if i != self.axis and n % self.mesh.size == 0)
        widths = [(0, extra * (i == self.axis), 0) for i in range(a.ndim)]
        other = next(even, None)
        padded = lax.pad(self.place(a, other), jnp.asarray(padding, a.dtype), widths)
        return self.place(padded, other)


def on_mesh(job: Job, inputs: Inputs, mesh: Mesh) -> Solution:
    """Return what ``compiled`` does, with the work and the result spread over ``mesh``."""
    lead, shape = problem_axes(job, inputs)
    divisible = isinstance(job, LCR) and len(shape) > 1 and not job.vectorised
    if divisible and max(lead, default=0) < mesh.size:
        axis = len(lead)
    elif lead:
        axis = max(range(len(lead)), key=lambda i: (lead[i] % mesh.size == 0, lead[i]))
    else:  # one series, or one group of the adaptive model
        return compiled(job, inputs)
    split = _Split(_typed_like(mesh, inputs), axis, inputs["y"].shape[axis], axis == len(lead))
    return _solve(job, split, inputs)


def _typed_like(mesh: Mesh, inputs: Inputs) -> Mesh:
    """Put shardings into the result's type only if the caller works that way."""
    meshes = [jax.typeof(a).sharding.mesh for a in inputs.values()]
    explicit = any(m.explicit_axes for m in (jax.sharding.get_abstract_mesh(), *meshes))
    kind = AxisType.Explicit if explicit else AxisType.Auto
    return Mesh(mesh.devices, mesh.axis_names, (kind,) * len(mesh.axis_names))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(job: Job, split: _Split, inputs: Inputs) -> Solution:
    lead, shape = problem_axes(job, inputs)
    padded = math.ceil(split.length / split.mesh.size) * split.mesh.size
    shares, specs = {}, {}
    for name, a in inputs.items():
        if name in PER_CELL:
            a = jnp.broadcast_to(a, lead + shape)
        else:
            a = lax.expand_dims(a, range(len(lead) + (name in VECTORS) - a.ndim))
        own = name in PER_CELL or (not split.coupled and a.shape[split.axis] > 1)
        a = split.resize(a, padded, np.nan if name == "y" else 1) if own else a
        axis = split.axis if own else None
        shares[name], specs[name] = split.place(a, axis), split.spec(axis)

    def solve(share: Inputs) -> tuple[Any, Any]:
        """Return the arrays that the split axis runs through, and the rest."""
        if not split.coupled:
            return (compiled(job, share),), ()
        assert isinstance(job, LCR)
        transform = Distributed(shape, job.flip, split.mesh.axis_names)
        whole: Any = unflatten(job.solve_with(flatten(job, share), transform), lead)
        return (whole.x, whole.state.v), whole._replace(x=None, state=whole.state._replace(v=None))

    cut, rest = jax.shard_map(
        solve,
        mesh=split.mesh,
        in_specs=(specs,),
        out_specs=(split.spec(split.axis), P()),
        check_vma=False,
    )(shares)
    cut = jax.tree.map(lambda a: split.resize(a, split.length), cut)
    return rest._replace(x=cut[0], state=rest.state._replace(v=cut[1])) if split.coupled else cut[0]
