"""Hankel tensor factorisation (Yokota et al., 2018), in CP form.

The tensor ``H[n, i, t, j] = Y[n + i, t + j]`` is fitted by ``Σ_r Q[n,r]·S[i,r]·U[t,r]·V[j,r]``. It
is never built: every sum over it is a product of Y, or of its mask, with sums over antidiagonals.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from benchmarks.baselines.algebra import improve, observed

#: The factors of one axis of Y: by place, and by lag within the window.
Pair = tuple[Array, Array]


@functools.partial(jax.jit, static_argnames=("rank", "windows", "iterations"))
def htf(
    y: ArrayLike,
    *,
    rank: int = 10,
    windows: tuple[int, int] = (4, 15),
    ridge: float = 10.0,
    iterations: int = 100,
    seed: int = 0,
) -> Array:
    """Fit a matrix's Hankel tensor from a random start, five CG steps per factor and round."""
    data, seen = observed(y)
    mask, keys = seen.astype(data.dtype), iter(jax.random.split(jax.random.key(seed)))

    def draw(length: int, window: int) -> Pair:
        by_place = 0.01 * jax.random.normal(next(keys), (length - window + 1, rank), data.dtype)
        return by_place, jnp.ones((window, rank), data.dtype)

    def one_round(_: int, pairs: list[Pair]) -> list[Pair]:
        space = _update(*pairs, data, mask, ridge)
        return [space, _update(pairs[1], space, data.T, mask.T, ridge)]

    start = list(map(draw, data.shape, windows))
    space, time = (
        _antidiagonals(*pair) / _antidiagonals(*map(jnp.ones_like, pair))
        for pair in lax.fori_loop(0, iterations, one_round, start)
    )
    return space @ time.T


def _antidiagonals(by_place: Array, by_lag: Array) -> Array:
    """Return ``Σ by_place[n]·by_lag[i]`` over ``n + i = m``, for each m."""
    window, rest = len(by_lag), [(0, 0)] * (by_place.ndim - 1)
    return sum(
        jnp.pad(by_place * by_lag[i : i + 1], [(i, window - 1 - i), *rest]) for i in range(window)
    )


def _outer(factor: Array) -> Array:
    return factor[:, :, None] * factor[:, None, :]


def _update(own: Pair, other: Pair, data: Array, mask: Array, ridge: float) -> Pair:
    """Improve both factors of the first axis, given those of the second."""
    by_place, by_lag = own
    cells = jnp.arange(len(by_place))[:, None] + jnp.arange(len(by_lag))[None]
    grams = jnp.tensordot(mask, _antidiagonals(*map(_outer, other)), 1)[cells]
    targets = (data @ _antidiagonals(*other))[cells]

    def fit(gram: Array, target: Array, factor: Array) -> Array:
        return improve(lambda f: (gram * f[..., None, :]).sum(-1) + ridge * f, target, factor, 5)

    by_place = fit((grams * _outer(by_lag)[None]).sum(1), (targets * by_lag[None]).sum(1), by_place)
    gram, target = (grams * _outer(by_place)[:, None]).sum(0), (targets * by_place[:, None]).sum(0)
    return by_place, jax.vmap(fit)(gram, target, by_lag)
