"""The transform of a long series as a matrix of short FFTs, which stay in a CPU's cache."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcrjax.core.transforms import Transform, halves_to_interleaved, interleaved_to_halves


class FourStep(Transform):
    """Fold each series into a matrix, and transform its rows and then its columns.

    With ``t = width·r + c`` and ``k = height·j + i``: transform r to i, turn by ``exp(-2πi·ic/n)``,
    then transform c to j. Coefficients have the axes ``(batch, i, j)``. Flipped, the real and the
    imaginary part of each are the cosines of frequencies k and n - k, and scale apart.
    """

    def __init__(self, shape: Sequence[int], flip: Sequence[bool]) -> None:
        super().__init__(shape, flip)
        self._height = fold(shape[0])
        self._width = shape[0] // self._height

    def pack(self, a: Array) -> Array:
        a = interleaved_to_halves(a, 1) if self.flip[0] else a
        return a.reshape(-1, self._height, self._width).mT

    def unpack(self, a: Array) -> Array:
        a = a.mT.reshape(len(a), -1)
        return halves_to_interleaved(a, 1) if self.flip[0] else a

    def forward(self, a: Array) -> Array:
        c = jnp.fft.fft(self._turn(jnp.fft.rfft(a), -1, self.size**-0.5).mT)
        if not self.flip[0]:
            return c
        c = c * (2 * self._phase()).astype(c.dtype)
        return jnp.stack([c.real, c.imag], 1)

    def inverse(self, c: Array) -> Array:
        if self.flip[0]:
            c = lax.complex(c[:, 0], c[:, 1])
            c = c * (self._phase().conj() / 2).astype(c.dtype)
        return jnp.fft.irfft(self._turn(jnp.fft.ifft(c).mT, 1, self.size**0.5), self._height)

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

    def _phase(self) -> np.ndarray:
        """The factor in j of the cosine's phase, ``exp(-iπk/2n)``. That in i joins the turn."""
        return np.exp(-0.5j * np.pi * np.arange(self._width) / self._width).reshape(1, 1, -1)

    def _turn(self, c: Array, sign: int, scale: float) -> Array:
        """Turn by a coarse and a fine table, in place of one as large as the data."""
        fine = _divisors(self._width)[0]
        angle = sign * 2j * np.pi / self.shape[0] * np.arange(self._height // 2 + 1)
        within = np.exp(np.outer(np.arange(fine) + self.flip[0] / 4, angle)) * scale
        across = np.exp(np.outer(np.arange(0, self._width, fine), angle))
        parts = c.reshape(len(c), -1, fine, len(angle))
        parts = parts * within.astype(c.dtype)[None, None] * across.astype(c.dtype)[None, :, None]
        return parts.reshape(c.shape)


def fold(n: int) -> int:
    """Return the height of a matrix of ``n`` cells that is nearly square and fast to transform.

    The FFT library vectorises within a long complex row only if 4 divides its length, and takes
    three times as long otherwise. For real rows the number is 8, and the loss smaller.
    """
    small = _divisors(n)
    near = [height for d in small if 4 * d > small[0] for height in (d, n // d)]
    return min(near, key=lambda height: (n // height % 4 > 0, height % 8 > 0))


def _divisors(n: int) -> list[int]:
    """Return those up to the root, largest first."""
    return [d for d in range(math.isqrt(n), 0, -1) if n % d == 0]
