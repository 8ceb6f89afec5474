"""Transforms of one large problem, cut into pieces so that they keep a CPU's cores busy.

XLA runs an FFT inside a loop on one core. It does share out independent operations, but only when
more than eight are ready at once. So each pass here is ten FFTs, of a tenth of the rows each.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from lcrjax.core.transforms import (
    Fourier,
    Transform,
    halves_to_interleaved,
    interleaved_to_halves,
    times,
)

_PIECES = 10
# The FFT library vectorises across rows, and is at full speed on a multiple of this many.
_ROWS = 8


def _by_rows(function: Callable[..., Array], *arrays: Array, axis: int = -2) -> Array:
    """Apply ``function`` to groups of rows, and join the results along ``axis``."""
    rows = arrays[0].shape[-2]
    step = _ROWS if rows >= _PIECES * _ROWS else 1
    cuts = sorted({rows // step * i // _PIECES * step for i in range(_PIECES)} - {0})
    pieces = zip(*(jnp.split(a, cuts, -2) for a in arrays), strict=True)
    return jnp.concatenate([function(*piece) for piece in pieces], axis)


class Pieced(Fourier):
    """The 2-D FFT without a flip, with its coefficients transposed."""

    def frequency(self, axis: int) -> Array:
        return super().frequency(axis).mT

    def _periodic(self, a: Array, axes: list[int]) -> Array:
        return _by_rows(jnp.fft.fft, _by_rows(lambda p: jnp.fft.rfft(p).mT, a, axis=-1))

    def _inverse_periodic(self, c: Array, axes: list[int]) -> Array:
        c = _by_rows(lambda p: jnp.fft.ifft(p).mT, c, axis=-1)
        return _by_rows(lambda p: jnp.fft.irfft(p, self.shape[-1]), c)


class FourStep(Transform):
    """The transform of a few long series, each folded into a matrix of short FFTs.

    With ``t = width·r + c`` and ``k = height·j + i``: transform r to i, turn by ``exp(-2πi·ic/n)``,
    then transform c to j. Coefficients have the axes ``(batch, i, j)``; flipped, they have
    ``(batch, part, i, j)``, where the two parts are the cosines of frequencies k and n - k.
    """

    def __init__(self, shape: Sequence[int], flip: Sequence[bool], dtype: DTypeLike) -> None:
        super().__init__(shape, flip)
        (n,) = self.shape
        self._height = fold(n)
        self._width = n // self._height
        i = self._index(1).mT
        c = self._index(2).mT
        # c·i is below n, so it is exact. The cosine's phase, exp(-iπk/2n), has a factor in i too.
        angle = -2 * np.pi / n * ((c * i).astype(dtype) + self.flip[0] / 4 * i.astype(dtype))
        self._turn = lax.complex(jnp.cos(angle), jnp.sin(angle))
        j = np.exp(-0.5j * np.pi * np.arange(self._width) / self._width)
        self._phase = j.reshape(1, 1, -1).astype(self._turn.dtype)

    def pack(self, a: Array) -> Array:
        a = interleaved_to_halves(a, 1) if self.flip[0] else a
        return a.reshape(-1, self._height, self._width).mT

    def unpack(self, a: Array) -> Array:
        a = a.mT.reshape(len(a), -1)
        return halves_to_interleaved(a, 1) if self.flip[0] else a

    def forward(self, a: Array) -> Array:
        c = _by_rows(lambda p, turn: (jnp.fft.rfft(p) * turn).mT, a, self._turn, axis=-1)
        c = times(_by_rows(jnp.fft.fft, c), (1 + self.flip[0]) * self.size**-0.5)
        if self.flip[0]:
            c = c * self._phase
            return jnp.stack([c.real, c.imag], 1)
        return c

    def inverse(self, c: Array) -> Array:
        if self.flip[0]:
            c = lax.complex(c[:, 0], c[:, 1]) * self._phase.conj()
        c = times(c, self.size**0.5 / (1 + self.flip[0]))
        c = _by_rows(lambda p: jnp.fft.ifft(p).mT, c, axis=-1)
        return _by_rows(lambda p, turn: jnp.fft.irfft(p * turn.conj(), self._height), c, self._turn)

    def frequency(self, axis: int) -> Array:
        k = self._index(1) + self._height * self._index(2)
        return jnp.stack([k, self.shape[0] - k], 1) if self.flip[0] else k

    def multiplicity(self) -> Array:
        i = self._index(1)
        count = jnp.where((i == 0) | (2 * i == self._height), 1, 2).astype(jnp.int8)
        return count[:, None] if self.flip[0] else count

    def _index(self, axis: int) -> Array:
        shape = (1, self._height // 2 + 1, 1) if axis == 1 else (1, 1, self._width)
        return lax.broadcasted_iota(jnp.int32, shape, axis)


def fold(n: int) -> int:
    """Return the largest divisor of ``n`` that is at most its root."""
    return next(d for d in range(math.isqrt(n), 0, -1) if n % d == 0)
