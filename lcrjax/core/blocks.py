"""Work through a large array a block at a time, so that its temporary arrays stay small."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

Carry = TypeVar("Carry")

# A block of a multiple of this many rows fills vector registers, and starts on a cache line.
_VECTOR = 16


class Block(NamedTuple):
    """A range along one axis. The last block overlaps the one before, so all have one width."""

    axis: int
    start: Array | int
    width: int
    repeated: Array | None = None

    def of(self, a: Array) -> Array:
        """Return this block of ``a``, or all of it if it broadcasts along the axis."""
        if a.shape[self.axis] in (1, self.width):
            return a
        return lax.dynamic_slice_in_dim(a, self.start, self.width, self.axis)

    def into(self, a: Array, part: Array) -> Array:
        """Return ``a`` with this block replaced."""
        if a.shape == part.shape:
            return part
        return lax.dynamic_update_slice_in_dim(a, part, self.start, self.axis)

    def new(self, part: Array, otherwise: Array | float) -> Array:
        """Keep ``part`` where no earlier block has been."""
        if self.repeated is None:
            return part
        index = lax.broadcasted_iota(jnp.int32, part.shape, self.axis % part.ndim)
        return jnp.where(index >= self.repeated, part, otherwise)


def block_width(shape: Sequence[int], axis: int, cells: int | None) -> int:
    """Return the width of equal blocks with at least this many cells. None asks for one block."""
    width = -(-shape[axis] // (max(math.prod(shape) // cells, 1) if cells else 1))
    whole = _VECTOR if width > 2 * _VECTOR else 1
    return min(-(-width // whole) * whole, shape[axis])


def sweep(
    visit: Callable[[Block, Carry], Carry],
    carry: Carry,
    shape: Sequence[int],
    axis: int,
    cells: int | None,
) -> Carry:
    """Call ``visit`` on each block of an array of this shape, in order along ``axis``."""
    n, width = shape[axis], block_width(shape, axis, cells)
    if width == n:
        return visit(Block(axis, 0, n), carry)

    def one(carry: Carry, wanted: Array) -> tuple[Carry, None]:
        start = jnp.minimum(wanted, n - width)
        return visit(Block(axis, start, width, wanted - start if n % width else None), carry), None

    return lax.scan(one, carry, jnp.arange(0, n, width, dtype=jnp.int32))[0]


def blank(shape: Sequence[int], dtype: DTypeLike, after: Array) -> Array:
    """Return an array for a sweep to overwrite, which takes no memory until ``after`` exists.

    XLA would make all arrays of plain zeros at the start of the program, and keep them.
    """
    return jnp.full(shape, lax.stop_gradient(after)[(0,) * after.ndim].real, dtype)


def by_rows(function: Callable[..., Array], *arrays: Array, cells: int | None) -> Array:
    """Apply a function that treats each row alone, and keeps the first array's shape and type."""

    def visit(block: Block, result: Array) -> Array:
        return block.into(result, function(*map(block.of, arrays)))

    first = arrays[0]
    return sweep(visit, blank(first.shape, first.dtype, first), first.shape, -2, cells)


def reduce(
    function: Callable[..., Array],
    *arrays: Array,
    keep: int = 0,
    largest: bool = False,
    cells: int | None = None,
) -> Array:
    """Sum ``function(*arrays)`` over all axes but ``keep``, or take its largest value above zero.

    The first array has the full shape. Given all of it, XLA would write the whole of
    ``function``'s result to memory before it sums.
    """
    shape = arrays[0].shape
    others = [i for i in range(len(shape)) if i != keep % len(shape)]

    def add(block: Block, total: Array) -> Array:
        part = block.new(function(*map(block.of, arrays)), 0)
        # XLA sums slowly above a last axis of length 1.
        part, axes = (part.reshape(1, -1), [1]) if shape[keep] == 1 else (part, others)
        return jnp.maximum(total, part.max(axes)) if largest else total + part.sum(axes)

    axis = next((i for i in others if shape[i] >= 64), max(others, key=shape.__getitem__))
    return sweep(add, jnp.zeros(shape[keep], jnp.finfo(arrays[0].dtype).dtype), shape, axis, cells)
