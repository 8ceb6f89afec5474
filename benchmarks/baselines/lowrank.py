"""Completion by the nuclear norms of a matrix, or of a tensor's unfoldings."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from benchmarks.baselines.algebra import observed, shrink_singular_values

_GROWTH, _LARGEST_PENALTY = 1.05, 1e5


@functools.partial(jax.jit, static_argnames="iterations")
def lrmc(y: ArrayLike, *, rho: float = 1e-3, iterations: int = 100) -> Array:
    """Minimise a matrix's nuclear norm, by ADMM with the penalty ``rho`` (Cai et al., 2010)."""
    data, seen = observed(y)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, scaled = state
        x = shrink_singular_values(z - scaled, 1 / rho)
        z = jnp.where(seen, data, x + scaled)
        return z, scaled + x - z

    return lax.fori_loop(0, iterations, step, (data, jnp.zeros_like(data)))[0]


def halrtc(y: ArrayLike, *, rho: float = 1e-4, tol: float = 1e-4, iterations: int = 200) -> Array:
    """Minimise the mean nuclear norm of a tensor's unfoldings (Liu et al., 2013).

    The penalty starts at ``rho`` and grows by 5% a step, until a step changes less than ``tol``.
    """
    return _unfolded(y, rho, tol, 0.0, iterations)


def lrtc_tnn(
    y: ArrayLike,
    *,
    rho: float = 1e-5,
    truncation: float = 0.01,
    tol: float = 1e-4,
    iterations: int = 100,
) -> Array:
    """As ``halrtc``, but spare this share of each mode's singular values (Chen et al., 2020)."""
    return _unfolded(y, rho, tol, truncation, iterations)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _unfolded(y: ArrayLike, rho: float, tol: float, truncation: float, iterations: int) -> Array:
    data, seen = observed(y)

    def low_rank(a: Array, mode: int, threshold: Array) -> Array:
        a = jnp.moveaxis(a, mode, 0)
        flat = shrink_singular_values(
            a.reshape(len(a), -1), threshold, math.ceil(truncation * len(a))
        )
        return jnp.moveaxis(flat.reshape(a.shape), 0, mode)

    def step(state: tuple) -> tuple:
        count, _, before, z, multipliers = state
        penalty = jnp.minimum(rho * _GROWTH ** (count + 1.0), _LARGEST_PENALTY).astype(z.dtype)
        threshold = 1 / (data.ndim * penalty)
        xs = [low_rank(z - w / penalty, i, threshold) for i, w in enumerate(multipliers)]
        x = sum(xs) / data.ndim
        z = jnp.where(seen, data, x + sum(multipliers) / (data.ndim * penalty))
        multipliers = [w + penalty * (own - z) for w, own in zip(multipliers, xs, strict=True)]
        # While the threshold is above every singular value, nothing moves yet.
        change = jnp.where(x.any(), jnp.linalg.norm(x - before) / jnp.linalg.norm(data), jnp.inf)
        return count + 1, change, x, z, multipliers

    start = 0, jnp.asarray(jnp.inf, data.dtype), data, data, [jnp.zeros_like(data)] * data.ndim
    return lax.while_loop(lambda s: (s[0] < iterations) & (s[1] >= tol), step, start)[3]
