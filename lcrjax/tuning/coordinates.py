"""The coordinates in which an optimiser moves a model's keywords, so that one rate suits all."""

from typing import Any

import jax.numpy as jnp
from jax import Array

Params = dict[str, Any]

#: The keywords that hold a kernel.
TAPS = ("kernel", "spatial_kernel")
#: The weights of the package's own models. A unit of the optimiser multiplies each by exp of this.
RATES = {"gamma": 1.0, "eta": 1.0, "epsilon": 1.0, "lam": 1.0, "sharpness": 0.1, "blend": 0.3}
#: Those that may have either sign. A unit adds this to each.
SHIFTS = {"kernel_shift": 0.1, "tilt": 0.2}
#: All of those, and the ones of which each problem has a vector.
KNOWN, VECTORS = (*TAPS, *RATES, *SHIFTS), (*TAPS, "tilt")
# A unit moves taps by this share of their norm.
_TAP_RATE = 0.05
# Kernels are widened to the Laplacian of size 4, so that smaller sizes are special cases.
_WIDTH = 9
# Any other parameter moves by factors while it is large, and through zero below this share of its
# first size.
_NEAR_ZERO, _RATE = 0.5, 0.5


def widened(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    """Give a kernel room to grow, within data of this shape."""
    if name not in TAPS:
        return value
    room = min(_WIDTH, shape[-1 if name == "kernel" else -2]) - value.shape[-1]
    return jnp.pad(value, [(0, 0)] * (value.ndim - 1) + [(max(room // 2, 0),) * 2])


def moved(name: str, value: Array, move: Array) -> Array:
    """Return the keyword after this move."""
    if name in TAPS:
        # The taps keep their sum, or the kernel would pull the level towards zero.
        size = _TAP_RATE * jnp.linalg.norm(value, axis=-1, keepdims=True)
        return value + size * (move - move.mean(-1, keepdims=True))
    if name in SHIFTS:
        return value + SHIFTS[name] * move
    finite = jnp.isfinite(value)
    start = jnp.where(finite, value, 0)
    if name in RATES:
        return jnp.where(finite, start * jnp.exp(RATES[name] * move), value)
    size = jnp.sqrt((start**2).mean())
    size = _NEAR_ZERO * jnp.where(size > 0, size, 1)
    return jnp.where(finite, size * jnp.sinh(jnp.arcsinh(start / size) + _RATE * move), value)
