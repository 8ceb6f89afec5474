"""Cut a large bank into groups of rows, which are then separate problems."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcrjax.models.dispatch import PER_CELL, VECTORS, Inputs
from lcrjax.models.solution import Solution

#: The most sensors that share a basis. Its cost per cell grows with their number.
GROUP = 256


class Learned(NamedTuple):
    """The state of the adaptive model: each group's bases, powers and iterate in one vector."""

    memory: Array
    steps: Array


def group_shape(sensors: int) -> tuple[int, int]:
    """Return the number and the size of equal groups that hold this many sensors."""
    groups = -(-sensors // GROUP)
    return groups, -(-sensors // groups)


@jax.jit
def split_groups(inputs: Inputs) -> Inputs:
    """Give every input one more leading axis, for the groups."""
    *lead, sensors, steps = shape = inputs["y"].shape
    groups, size = group_shape(sensors)
    padding = [(0, 0)] * len(lead) + [(0, groups * size - sensors), (0, 0)]

    def split(name: str, a: Array) -> Array:
        if name in PER_CELL:
            empty = np.nan if name == "y" else False
            a = jnp.pad(jnp.broadcast_to(a, shape), padding, constant_values=empty)
            return a.reshape(*lead, groups, size, steps)
        if name == "memory":
            return a.reshape(*lead, groups, -1)
        return jnp.expand_dims(a, -2 if name in VECTORS else -1)

    return {name: split(name, a) for name, a in inputs.items()}


@functools.partial(jax.jit, static_argnums=1)
def join_groups(parts: Solution, sensors: int) -> Solution:
    """Return one solution for each bank."""
    *lead, _, _, steps = parts.x.shape
    x, count = parts.x.reshape(*lead, -1, steps)[..., :sensors, :], parts.iterations.max(-1)
    failed = jnp.isnan(parts.residual).any(-1)
    return Solution(
        x=jnp.where(failed[..., None, None], jnp.nan, x),
        iterations=count,
        residual=jnp.where(failed, jnp.nan, parts.residual.max(-1)),
        converged=parts.converged.all(-1),
        objective=parts.objective.sum(-1),
        history=None,
        state=Learned(parts.state.memory.reshape(*lead, -1), count),
        params={name: jnp.take(a, 0, len(lead)) for name, a in parts.params.items()},
    )
