"""Random numbers as a hash of their places, alike in NumPy and JAX.

``jax.random`` would take seconds to compile, and NumPy could not repeat its numbers.
"""

import operator

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array, Scalar


def hashed(word: Scalar, *places: Array | int) -> Array:
    """Return random bits for each place."""
    with np.errstate(over="ignore"):
        for place in places:
            place = xp.asarray(place).astype(np.uint32)
            word = operator.add(*xp.broadcast_arrays(word * np.uint32(0x9E3779B1), place))
            for multiplier in (0x85EBCA6B, 0xC2B2AE35):
                word = (word ^ word >> 15) * np.uint32(multiplier)
    return word


def uniform(seed: Scalar, *places: Array | int) -> Array:
    """Return a number from 0 to 1 for each place, in float32."""
    return (hashed(seed, *places) >> 8).astype(np.float32) * np.float32(2.0**-24)


def gaussian(seeds: Array) -> Array:
    """Return a nearly standard normal value for each seed, in float32."""
    return 2 * (uniform(seeds, 0) + uniform(seeds, 1) + uniform(seeds, 2)) - 3


def ndtr(normal: Array) -> Array:
    """Return the standard normal's distribution function, to within 2e-4."""
    return 1 / (1 + xp.exp(-1.5976 * normal - 0.070566 * normal**3))


def signs(seed: Scalar, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return ±1 at random."""
    places = (xp.iota(shape, axis, np.uint32) for axis in range(len(shape)))
    return 2 * (hashed(seed.astype(np.uint32) + np.uint32(1), *places) >> 31).astype(dtype) - 1


def wander(seed: Scalar, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return series of variance 1 whose power falls as 1/f, as the errors of a regression do."""
    power = 1 / (np.fft.rfftfreq(shape[1]) + 1 / 256)
    gain = np.sqrt(power / power.mean()).astype(dtype)[None]
    return xp.irfft(xp.rfft(signs(seed, shape, dtype)) * gain, shape[1])
