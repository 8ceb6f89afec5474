"""Smoothing kernels as short arrays of taps, and their spectra.

The model sees a kernel only through ``‖ℓ ⋆ x‖``, which a circular shift of ``ℓ`` leaves unchanged.
So a kernel is its few non-zero taps, with no origin and no tie to the length of the series.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lcrjax.core import control, xp


def laplacian_kernel(tau: int) -> np.ndarray:
    """Return the taps of the Laplacian kernel, which joins a step to ``tau`` steps on each side.

    >>> laplacian_kernel(2)
    array([-1., -1.,  4., -1., -1.], dtype=float32)
    """
    if operator.index(tau) < 0:
        raise ValueError(f"tau must be 0 or more, got {tau}. Use tau=1 for the nearest neighbours.")
    taps = np.full(2 * tau + 1, -1, np.float32)
    taps[tau] = 2 * tau
    return taps


def directed_kernel() -> np.ndarray:
    """Return the taps of the first difference, whose penalty is the quadratic variation.

    >>> directed_kernel()
    array([ 1., -1.], dtype=float32)
    """
    return np.array([1, -1], np.float32)


def kernel_spectrum(taps: ArrayLike, length: int) -> Array:
    """Return ``|ℓ̂|²`` at the ``length // 2 + 1`` frequencies of a real FFT of that length.

    The taps lie along the last axis; leading axes hold separate kernels.

    >>> kernel_spectrum(laplacian_kernel(1), 4).round(4).tolist()
    [0.0, 4.0, 16.0]
    """
    taps = jnp.asarray(taps)
    if taps.shape[-1] > length:
        raise ValueError(
            f"The kernel has {taps.shape[-1]} taps but the axis has {length} steps. "
            "Use a shorter kernel."
        )
    taps = taps if taps.dtype == np.float64 else taps.astype(np.float32)
    frequency = jnp.arange(length // 2 + 1).reshape((1,) * (taps.ndim - 1) + (-1,))
    return response(jnp.moveaxis(taps, -1, 0)[..., None], frequency, length)


def response(taps: xp.Either, frequency: xp.Either, period: int) -> xp.Either:
    """Return ``|ℓ̂|²`` at these frequencies. The taps lie along the first axis.

    Horner's rule needs no FFT of the series' length, and serves bins in any order.
    """
    angle = xp.minimum(frequency, period - frequency).astype(taps.dtype) * (2 * np.pi / period)
    cos, sin = xp.cos(angle), xp.sin(angle)

    def add(total: tuple[xp.Either, xp.Either], tap: xp.Either) -> tuple[xp.Either, xp.Either]:
        re, im = total
        return re * cos - im * sin + tap, re * sin + im * cos

    zero = xp.zeros_like(taps[0] * angle)
    if len(taps) <= 16:
        re, im = functools.reduce(add, taps, (zero, zero))
    else:
        re, im = control.fori_loop(
            len(taps), lambda i, z: add(z, xp.take(taps, i, 0)), (zero, zero)
        )
    return re**2 + im**2
