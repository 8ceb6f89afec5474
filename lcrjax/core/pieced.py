"""Transforms of large arrays on a CPU: in blocks to save memory, and pieces to use the cores.

XLA runs an FFT inside a loop on one core. It does share out independent operations, but only when
more than eight are ready at once. So each pass over a block is ten FFTs, of a tenth of its rows.
Each piece is transposed while it is still in the cache.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from lcrjax.core.blocks import Block, blank, block_width, sweep
from lcrjax.core.transforms import (
    Fourier,
    Transform,
    halves_to_interleaved,
    interleaved_to_halves,
    times,
)

_PIECES = 10
# Fewer cells fit the shared cache; more repay the FFT's plan and the threads' start.
_BLOCK = 2**22
# The FFT library vectorises across rows, and is at full speed on a multiple of this many.
_ROWS = 8


def _in_pieces(function: Callable[..., Array], *arrays: Array, axis: int = -2) -> Array:
    """Apply ``function`` to groups of rows, and join the results along ``axis``."""
    rows = arrays[0].shape[-2]
    step = _ROWS if rows >= _PIECES * _ROWS else 1
    cuts = sorted({rows // step * i // _PIECES * step for i in range(_PIECES)} - {0})
    split = (jnp.split(a, cuts, -2) if a.shape[-2] > 1 else [a] * (len(cuts) + 1) for a in arrays)
    return jnp.concatenate([function(*piece) for piece in zip(*split, strict=True)], axis)


class Banked(Fourier):
    """The FFT of many series, of which each piece goes there and back on its own."""

    def filter(self, a: Array, gain: Callable[..., Array], *tables: Array) -> Array:
        whole = super().filter
        return _in_pieces(lambda piece, *parts: whole(piece, gain, *parts), a, *tables)


class Pieced(Transform):
    """The 2-D FFT without a flip, with its coefficients transposed."""

    block: int

    def __init__(
        self, shape: Sequence[int], flip: Sequence[bool], block: int | None = None
    ) -> None:
        super().__init__(shape, flip)
        self.block = block or _BLOCK
        #: The rows of a packed problem, and their length.
        self._matrix = self.shape

    def pack(self, a: Array) -> Array:
        return a

    def unpack(self, a: Array) -> Array:
        return a

    def forward(self, a: Array) -> Array:
        return self._finish(self._first_pass(a))

    def inverse(self, c: Array) -> Array:
        return self._last_pass(self._reopen(c).mT)

    def filter(self, a: Array, gain: Callable[..., Array], *tables: Array) -> Array:
        def there_and_back(piece: Array, *parts: Array) -> Array:
            return self.filter_columns(piece, gain, *parts).mT

        def visit(block: Block, result: Array) -> Array:
            part = _in_pieces(there_and_back, *map(block.of, (half, *tables)), axis=-1)
            return block._replace(axis=-1).into(result, part)

        half = self._first_pass(a)
        empty = blank(half.mT.shape, half.dtype, half)
        return self._last_pass(sweep(visit, empty, half.shape[1:], -2, self.block // 2))

    def measure(self, a: Array, function: Callable[..., Array], *tables: Array) -> Array:
        def visit(block: Block, total: Array) -> Array:
            terms = function(_in_pieces(self._finish, block.of(half)), *map(block.of, tables))
            return total + block.new(terms, 0).reshape(len(a), -1).sum(1)

        half = self._first_pass(a)
        return sweep(visit, jnp.zeros(len(a), a.dtype), half.shape[1:], -2, self.block // 2)

    def frequency(self, axis: int) -> Array:
        return self._index(1 if axis % 2 else 2)

    def multiplicity(self) -> Array:
        i = self._index(1)
        return jnp.where((i == 0) | (2 * i == self._matrix[1]), 1, 2).astype(jnp.int8)

    def turns(self, block: Block) -> tuple[Array, ...]:
        """Return the factors by which a block's spectra are turned between the two passes."""
        return ()

    def from_rows(self, piece: Array, *turns: Array) -> Array:
        """Return the spectra of some rows: their share of the first pass."""
        return math.prod(turns, start=jnp.fft.rfft(piece))

    def to_rows(self, piece: Array, *turns: Array) -> Array:
        """Undo ``from_rows``."""
        return jnp.fft.irfft(math.prod(map(jnp.conj, turns), start=piece), self._matrix[1])

    def filter_columns(self, piece: Array, gain: Callable[..., Array], *parts: Array) -> Array:
        """Do the rest of ``filter`` for some columns of the rows' spectra, which lie as rows."""
        c = self._finish(piece)
        return self._reopen(times(c, gain(c, *parts)))

    def _index(self, axis: int) -> Array:
        rows, length = self._matrix
        shape = (1, length // 2 + 1, 1) if axis == 1 else (1, 1, rows)
        return lax.broadcasted_iota(jnp.int32, shape, axis)

    def _finish(self, piece: Array) -> Array:
        return times(jnp.fft.fft(piece), self.size**-0.5)

    def _reopen(self, c: Array) -> Array:
        return jnp.fft.ifft(times(c, self.size**0.5))

    def _first_pass(self, a: Array) -> Array:
        def transform(piece: Array, *turns: Array) -> Array:
            return self.from_rows(piece, *turns).mT

        def visit(block: Block, c: Array) -> Array:
            part = _in_pieces(transform, block.of(a), *self.turns(block), axis=-1)
            return block._replace(axis=-1).into(c, part)

        rows, length = self._matrix
        empty = blank((len(a), length // 2 + 1, rows), jnp.result_type(a, jnp.complex64), a)
        return sweep(visit, empty, self._matrix, -2, self.block)

    def _last_pass(self, c: Array) -> Array:
        def visit(block: Block, a: Array) -> Array:
            return block.into(a, _in_pieces(self.to_rows, block.of(c), *self.turns(block)))

        empty = blank((len(c), *self._matrix), jnp.finfo(c.dtype).dtype, c)
        return sweep(visit, empty, self._matrix, -2, self.block)


class FourStep(Pieced):
    """The transform of a few long series, each folded into a matrix of short FFTs.

    With ``t = width·r + c`` and ``k = height·j + i``: transform r to i, turn by ``exp(-2πi·ic/n)``,
    then transform c to j. Coefficients have the axes ``(batch, i, j)``. Flipped, the real and the
    imaginary part of each are the cosines of frequencies k and n - k, and scale apart.
    """

    def __init__(
        self, shape: Sequence[int], flip: Sequence[bool], dtype: DTypeLike, block: int | None = None
    ) -> None:
        super().__init__(shape, flip, block)
        height, self._dtype = fold(shape[0]), dtype
        width = shape[0] // height
        self._matrix = width, height
        # A turn is that of the row within its block times that of the block's start: two small
        # tables, in place of one as large as the data.
        size, rows = block_width(self._matrix, -2, self.block), self._index(2).mT.astype(dtype)
        self._of_block = self._turn(jnp.minimum(rows[:, ::size], width - size))
        # The cosine's phase, exp(-iπk/2n), has a factor in i and one in j.
        self._within_block = self._turn(rows[:, :size] + self.flip[0] / 4)
        phase = np.exp(-0.5j * np.pi * np.arange(width) / width)
        self._phase = phase.reshape(1, 1, -1).astype(self._within_block.dtype)

    def pack(self, a: Array) -> Array:
        a = interleaved_to_halves(a, 1) if self.flip[0] else a

        def visit(block: Block, packed: Array) -> Array:
            part = block._replace(axis=-1).of(a.reshape(-1, *self._matrix[::-1]))
            return block.into(packed, part.mT)

        return sweep(
            visit, blank((len(a), *self._matrix), a.dtype, a), self._matrix, -2, self.block
        )

    def unpack(self, a: Array) -> Array:
        a = a.mT.reshape(len(a), -1)
        return halves_to_interleaved(a, 1) if self.flip[0] else a

    def frequency(self, axis: int) -> Array:
        k = self._index(1) + self._matrix[1] * self._index(2)
        return jnp.stack([k, self.shape[0] - k], 1) if self.flip[0] else k

    def multiplicity(self) -> Array:
        return super().multiplicity()[:, None] if self.flip[0] else super().multiplicity()

    def _turn(self, c: Array) -> Array:
        angle = -2 * np.pi / self.shape[0] * (c * self._index(1).mT.astype(self._dtype))
        return lax.complex(jnp.cos(angle), jnp.sin(angle))

    def turns(self, block: Block) -> tuple[Array, ...]:
        if block.width == self._matrix[0]:
            return (self._within_block,)
        return self._within_block, Block(-2, -(-block.start // block.width), 1).of(self._of_block)

    def _finish(self, piece: Array) -> Array:
        if not self.flip[0]:
            return super()._finish(piece)
        c = super()._finish(piece) * (2 * self._phase)
        return jnp.stack([c.real, c.imag], 1)

    def _reopen(self, c: Array) -> Array:
        if self.flip[0]:
            c = lax.complex(c[:, 0], c[:, 1]) * (self._phase.conj() / 2)
        return super()._reopen(c)


def fold(n: int) -> int:
    """Return the height of a matrix of ``n`` cells that is nearly square and fast to transform.

    The FFT library vectorises within a long complex row only if 4 divides its length, and takes
    three times as long otherwise. For real rows the number is 8, and the loss smaller.
    """
    small = [d for d in range(math.isqrt(n), 0, -1) if n % d == 0]
    near = [height for d in small if 4 * d > small[0] for height in (d, n // d)]
    return min(near, key=lambda height: (n // height % 4 > 0, height % 8 > 0))
