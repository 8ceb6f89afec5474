"""Products along the first axis, and a DFT in real numbers, for arrays of NumPy or JAX."""

from lcrjax.core import xp
from lcrjax.core.xp import Array, matmul


def mix(matrix: Array, c: Array) -> Array:
    """Multiply along the first axis."""
    return matmul(matrix, c.reshape(len(c), c.size // len(c))).reshape(len(matrix), *c.shape[1:])


def gram(c: Array) -> Array:
    """Return the inner products of the entries along the first axis."""
    flat = c.reshape(len(c), c.size // len(c))
    return matmul(flat, flat.T)


def dft(x: Array) -> Array:
    """Return the unitary DFT of ``(..., time)`` as ``(..., real and imaginary, bins)``."""
    c = xp.rfft(x, norm="ortho")
    return xp.stack([c.real, c.imag], -2)


def inverse_dft(c: Array, steps: int) -> Array:
    """Undo ``dft``."""
    return xp.irfft(xp.as_complex(c[..., 0, :], c[..., 1, :]), steps, norm="ortho")
