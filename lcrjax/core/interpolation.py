"""Linear interpolation along the last axis, the start of the accelerated solvers."""

import jax.numpy as jnp
from jax import Array, lax


def interpolate(y: Array, seen: Array, default: Array | float = 0.0) -> Array:
    """Join the observed cells by lines, level at the ends. An empty series gets ``default``."""
    n, axis = y.shape[-1], y.ndim - 1
    t = lax.broadcasted_iota(jnp.int32, y.shape, axis)
    before = lax.cummax(jnp.where(seen, t, -1), axis)
    after = lax.cummin(jnp.where(seen, t, n), axis, reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == n, before, after)
    left, right = (jnp.take_along_axis(y, i, axis, mode="clip") for i in (before, after))
    share = (t - before).astype(y.dtype) / jnp.maximum(after - before, 1).astype(y.dtype)
    return jnp.where(before == n, default, left + share * (right - left))
