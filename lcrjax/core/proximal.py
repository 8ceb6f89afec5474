"""The closed-form steps: shrinkage of coefficients, and projection onto a ball."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Below this, the derivative of 1/√power overflows float32.
_TINY = 1e-24
# Newton's method needs about four steps for weights that span six orders of magnitude.
_NEWTON_STEPS = 8


def shrink(h: ArrayLike, threshold: ArrayLike) -> Array:
    """Return the minimiser of ``threshold·|x| + |x - h|²/2``, for real or complex ``h``.

    The gradient is exact, and finite at zero.

    >>> shrink(jnp.array([-3.0, 0.5, 4.0]), 2.0).round(5).tolist()
    [-1.0, 0.0, 2.0]
    """
    h = jnp.asarray(h)
    kept = shrinkage(h.real**2 + h.imag**2, threshold)
    return lax.complex(h.real * kept, h.imag * kept) if jnp.iscomplexobj(h) else h * kept


def shrinkage(power: Array, threshold: ArrayLike) -> Array:
    """Return ``max(1 - threshold/|h|, 0)`` from ``power = |h|²``."""
    kept = power > jnp.maximum(jnp.square(threshold), _TINY)
    factor = 1 - threshold * lax.rsqrt(jnp.where(kept, power, 1.0))
    return jnp.where(kept, factor, jnp.asarray(threshold == 0, factor.dtype))


def magnitude(power: Array) -> Array:
    """Return ``√power``, with a gradient of zero at zero."""
    positive = power > _TINY
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, power, 1)), 0)


def ball_slack(distance_squared: Array, radius: Array) -> Array:
    """Return the share of a misfit that is left after projection onto a ball."""
    outside = distance_squared > jnp.maximum(radius**2, _TINY)
    share = jnp.where(outside, radius, 0) * lax.rsqrt(jnp.where(outside, distance_squared, 1))
    return jnp.where(outside, share, (radius > 0).astype(share.dtype))


def ellipsoid_slack(
    misfit: Array, weights: Array, radius: Array, total: Callable[[Array], Array]
) -> Array:
    """As ``ball_slack``, for ``Σ w·misfit² ≤ radius²``. ``total`` sums, and keeps the axes.

    The share is ``1/(1 + μw)``. The inverse distance is nearly linear in μ, so Newton's method
    rises to its root in a few steps.
    """
    squares, positive = weights * misfit**2, radius > 0

    def newton(_: int, mu: Array) -> Array:
        share = 1 / (1 + mu * weights)
        square, slope = total(squares * share**2), total(squares * weights * share**3)
        excess = magnitude(square) / jnp.where(positive, radius, 1) - 1
        return jnp.maximum(mu + excess * square / jnp.maximum(slope, _TINY**0.5), 0)

    mu = lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(total(squares)))
    return jnp.where(positive, 1 / (1 + mu * weights), 0)
