"""Nonstationary temporal matrix factorisation (Chen et al., 2022)."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from benchmarks.baselines.algebra import improve, observed


@functools.partial(jax.jit, static_argnames=("rank", "season", "iterations"))
def notmf(
    y: ArrayLike,
    *,
    rank: int = 100,
    season: int = 2016,
    weight: float = 1.0,
    ridge: float = 5.0,
    iterations: int = 50,
    seed: int = 0,
) -> Array:
    """Fit ``Y ≈ WX``, where the differences of X at lag ``season`` follow a VAR(1).

    Each round takes five CG steps on W and on X, and then fits the VAR by least squares.
    """
    data, seen = observed(y)
    if data.shape[1] < season + 2:
        raise ValueError(f"season={season} needs more than the {data.shape[1]} steps of y.")

    def differences(x: Array) -> tuple[Array, Array]:
        change = x[:, season:] - x[:, :-season]
        return change[:, :-1], change[:, 1:]

    def one_round(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, x, transition = state

        def surprise(x: Array) -> Array:
            before, after = differences(x)
            return weight / 2 * ((after - transition @ before) ** 2).sum()

        def normal(x: Array) -> Array:
            return w.T @ (seen * (w @ x)) + jax.grad(surprise)(x) + ridge * x

        w = improve(lambda w: (seen * (w @ x)) @ x.T + ridge * w, data @ x.T, w, 5)
        x = improve(normal, w.T @ data, x, 5)
        before, after = differences(x)
        return w, x, after @ before.T @ jnp.linalg.pinv(before @ before.T, hermitian=True)

    shapes = (len(data), rank), (rank, data.shape[1]), (rank, rank)
    keys = jax.random.split(jax.random.key(seed), 3)
    start = (0.01 * jax.random.normal(k, s, data.dtype) for k, s in zip(keys, shapes, strict=True))
    w, x, _ = lax.fori_loop(0, iterations, one_round, tuple(start))
    return w @ x
