"""``lax.scan`` in checkpointed blocks, so that a gradient's memory grows slowly with the steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Carry = TypeVar("Carry")

#: Up to this many carries are stored, since that spares reverse mode one more pass.
FEW = 32


def iterate(
    advance: Callable[[Carry], tuple[Carry, Any]], carry: Carry, count: int
) -> tuple[Carry, Any]:
    """Apply ``advance`` ``count`` times, as ``lax.scan`` does, and stack what it reports.

    The steps run in about √count checkpointed blocks, so that reverse mode stores about 2·√count
    carries.

    >>> total, seen = iterate(lambda n: (2 * n, n), 1.0, 5)
    >>> float(total), seen.tolist()
    (32.0, [1.0, 2.0, 4.0, 8.0, 16.0])
    """
    if count <= FEW:
        return repeat(advance, carry, count)
    size = block_size(count)
    blocks, left = divmod(count, size)
    carry, reports = repeat(partial(repeat, advance, count=size), carry, blocks)
    reports = jax.tree.map(lambda a: a.reshape(blocks * size, *a.shape[2:]), reports)
    if left:
        carry, last = repeat(advance, carry, left)
        reports = jax.tree.map(lambda *parts: jnp.concatenate(parts), reports, last)
    return carry, reports


def repeat(
    advance: Callable[[Carry], tuple[Carry, Any]], carry: Carry, count: int, checkpoint: bool = True
) -> tuple[Carry, Any]:
    """As ``iterate``, in one scan. With ``checkpoint``, reverse mode stores the carries alone."""
    body = jax.checkpoint(advance, prevent_cse=False) if checkpoint else advance
    return lax.scan(lambda carry, _: body(carry), carry, length=count)


def block_size(count: int) -> int:
    """Prefer a divisor near the root, since a remainder compiles the step once more."""
    if count < 12:
        return count
    root = max(math.isqrt(count), min(count // 2, 10))
    sizes = range(root // 2, min(2 * root, count // 2) + 1)
    return min(sizes, key=lambda n: (count % n > 0, abs(n - root)))
