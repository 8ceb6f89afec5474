"""Find the stretches in which a series stands still. A stuck detector must not teach the model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core.interpolation import neighbours

# A gap of up to this share of ``stuck_length`` does not interrupt a flat stretch.
_BRIEF = 1 / 6


class Stuck(NamedTuple):
    """For each cell: whether to hide it from the model, and whether to fill it with ``level``."""

    hidden: Array
    flat: Array
    level: Array


def stuck_length(period: int | None) -> int:
    """Return how many equal readings in a row mean a fault: a quiet night must not count."""
    return max(period or 48, 24)


def pack(a: Array, seen: Array) -> tuple[Array, Array]:
    """Move each row's observed entries to its front. Also count them up to each step."""
    rank = jnp.cumsum(seen.astype(jnp.int32), 1, dtype=jnp.int32)
    place = jnp.where(seen, rank - 1, a.shape[1])
    packed = jnp.put_along_axis(jnp.zeros_like(a), place, a, 1, inplace=False, mode="drop")
    return packed, rank


def find_stuck(y: Array, seen: Array, period: int | None) -> Stuck:
    """Look at ``(sensors, time)``."""
    least = stuck_length(period)
    step = lax.broadcasted_iota(jnp.int32, y.shape, 1)
    (values, rank), times = pack(y, seen), pack(step, seen)[0]
    count = rank[:, -1:]
    begins = (values != jnp.roll(values, 1, 1)) | (step == 0) | (step >= count)
    ends = jnp.roll(begins, -1, 1)
    long = neighbours(ends)[1] - neighbours(begins)[0] + 1 >= least
    brief = jnp.roll(times, -1, 1) - times - 1 <= int(_BRIEF * least)

    def of_last_reading(a: Array) -> Array:
        return jnp.take_along_axis(a, jnp.maximum(rank - 1, 0), 1, mode="clip")

    stuck = of_last_reading(long) & seen
    bridged = of_last_reading(long & ~ends) & ~seen & (rank > 0)
    # If most of a series is flat, or most others are flat too, that is the nature of the data.
    others = stuck.sum(0, jnp.int32, keepdims=True) - stuck.astype(jnp.int32)
    together = (others > 0) & (2 * others >= (count > 0).sum(dtype=jnp.int32) - 1)
    usual = together | (2 * stuck.sum(1, jnp.int32, keepdims=True) >= count)
    flat = bridged & (of_last_reading(brief) | together)
    return Stuck(stuck & ~usual, flat, of_last_reading(values))
