"""Linear interpolation along the last axis, the start of the accelerated solvers."""

import jax.numpy as jnp
from jax import Array, lax

# The steps over which ``fade`` passes from the line to its default.
_FADE = 8.0


def interpolate(y: Array, seen: Array, default: Array | float = 0.0) -> Array:
    """Join the observed cells by lines, level at the ends. An empty series gets ``default``."""
    return _between(y, *neighbours(seen), default)


def _between(y: Array, before: Array, after: Array, default: Array | float) -> Array:
    n = y.shape[-1]
    before, after = jnp.where(before < 0, after, before), jnp.where(after == n, before, after)
    left, right = (jnp.take_along_axis(y, i, -1, mode="clip") for i in (before, after))
    t = lax.broadcasted_iota(jnp.int32, y.shape, y.ndim - 1)
    share = (t - before).astype(y.dtype) / jnp.maximum(after - before, 1).astype(y.dtype)
    return jnp.where(before == n, default, left + share * (right - left))


def fade(y: Array, seen: Array, default: Array | float = 0.0) -> Array:
    """Interpolate near the observed cells, and pass over to ``default`` deep in a gap."""
    before, after = neighbours(seen)
    t, far = lax.broadcasted_iota(jnp.int32, y.shape, y.ndim - 1), y.shape[-1]
    depth = jnp.minimum(
        jnp.where(before < 0, 2**30, t - before), jnp.where(after == far, 2**30, after - t)
    )
    share = jnp.exp(-jnp.maximum(depth - 2, 0).astype(y.dtype) / _FADE)
    return default + share * (_between(y, before, after, 0.0) - default)


def neighbours(seen: Array) -> tuple[Array, Array]:
    """Return the nearest observed step at or before each cell (or -1), and at or after (or n)."""
    n = seen.shape[-1]
    t = lax.broadcasted_iota(jnp.int32, seen.shape, seen.ndim - 1)
    before = running_max(jnp.where(seen, t, -1))
    return before, -running_max(jnp.where(seen, -t, -n), reverse=True)


def running_max(a: Array, *, reverse: bool = False) -> Array:
    """Return the largest value so far along the last axis."""

    def in_turn(a: Array) -> Array:  # five times faster than cummax on a CPU
        a = jnp.moveaxis(a, -1, 0)
        first = a[-1 if reverse else 0]
        a = lax.scan(lambda top, new: (jnp.maximum(top, new),) * 2, first, a, reverse=reverse)[1]
        return jnp.moveaxis(a, 0, -1)

    return lax.platform_dependent(
        a, cpu=in_turn, default=lambda a: lax.cummax(a, a.ndim - 1, reverse)
    )
