"""A DFT along the leading axis as a few small matrix products.

With ``n = f₁·f₂·…``, Cooley-Tukey makes the DFT one ``fᵢ``-point DFT per factor. Here each is a
batched real matrix with the twiddle factors folded in, applied from the left to wide rows. No stage
moves data, and XLA's matrix kernels use every core, which its FFT inside a loop does not.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A stage costs as much in memory traffic as this many extra columns cost in arithmetic.
_STAGE_OVERHEAD = 20


class Stages(NamedTuple):
    """The matrices of one axis, and the frequency and weight of each complex output."""

    forward: tuple[np.ndarray, ...]
    inverse: tuple[np.ndarray, ...]
    frequency: np.ndarray
    multiplicity: np.ndarray


@functools.lru_cache(maxsize=1024)
def factorise(n: int, real: bool) -> tuple[float, tuple[int, ...]]:
    """Return the least cost of a transform, in multiply-adds per cell, and its factors."""

    def cost(factors: tuple[int, ...]) -> float:
        first, later = factors[0], sum(2 * f + _STAGE_OVERHEAD for f in factors[1:])
        if not real:
            return 2 * first + _STAGE_OVERHEAD + later
        return (first + _STAGE_OVERHEAD + later) * 2 * (first // 2 + 1) / first

    divisors = [f for f in range(2, min(n, 512)) if n % f == 0]
    options = [(n,), *((f, *rest) for f in divisors for rest in _descending(n // f, n, 3))]
    return min((cost(factors), factors) for factors in options)


def _descending(n: int, largest: int, count: int) -> Iterator[tuple[int, ...]]:
    if n <= largest:
        yield (n,)
    if count > 1:
        for f in range(2, min(n, largest + 1, 128)):
            if n % f == 0:
                yield from ((f, *rest) for rest in _descending(n // f, f, count - 1))


@functools.lru_cache(maxsize=32)
def plan(n: int, real: bool, cosine: bool, dtype: np.dtype) -> Stages:
    """Build the unitary DFT of length ``n``, of real or complex input.

    With ``cosine``, output k is also turned by ``√2·exp(-iπk/2n)``. On input in Makhoul's order,
    its real and imaginary parts are then the cosine coefficients of frequencies k and n - k.
    """
    factors = factorise(n, real)[1]
    forward, inverse = [], []
    frequency, weight, period = np.zeros(1, np.int64), np.ones(1), 1
    for stage, f in enumerate(factors):
        halved = real and stage == 0
        digits = np.arange(f // 2 + 1 if halved else f)
        k = frequency[:, None] + period * digits
        period *= f
        m = np.exp(-2j * np.pi * (k[..., None] * np.arange(f) % period) / period) / math.sqrt(f)
        turn = np.ones((*k.shape, 1), complex)
        if cosine and period == n:
            turn = math.sqrt(2) * np.exp(-0.5j * np.pi * k / n)[..., None]
        twice = np.where(halved & (digits > 0) & (2 * digits < f), 2, 1)
        forward.append(_as_real(m * turn, halved).astype(dtype))
        back = _as_real(m / turn.conj() * twice[:, None], halved)
        inverse.append(np.ascontiguousarray(back.swapaxes(1, 2), dtype))
        frequency, weight = k.ravel(), np.outer(weight, twice).ravel()
    return Stages(
        tuple(forward), tuple(inverse[::-1]), frequency.astype(np.int32), weight.astype(np.int8)
    )


def _as_real(m: np.ndarray, real_input: bool) -> np.ndarray:
    """Write complex matrices with rows (output, part) and columns (part, input)."""
    if not real_input:
        m = np.concatenate([m, 1j * m], -1)
    return np.stack([m.real, m.imag], 2).reshape(len(m), -1, m.shape[-1])


def apply(matrices: tuple[np.ndarray, ...], a: Array) -> Array:
    """Multiply the leading cells of ``a`` by each stage in turn. The caller reshapes the result."""
    for m in matrices:
        a = a.reshape(len(m), m.shape[2], -1)
        a = jnp.matmul(m, a, precision=lax.Precision.HIGHEST)
    return a
