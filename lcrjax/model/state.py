"""The state of ``adaptive``, which solves a large bank's groups as separate problems."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcrjax.model.fitted import group_shape
from lcrjax.solvers.dispatch import PER_CELL, VECTORS, Inputs
from lcrjax.solvers.solution import Solution


class Learned(NamedTuple):
    """What each group has learned, and its iterate, in one vector."""

    memory: Array
    steps: Array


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
