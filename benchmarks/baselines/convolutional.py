"""Completion of one series by the nuclear norm of its convolution matrix (Liu and Zhang, 2022)."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from benchmarks.baselines.algebra import observed, shrink_singular_values
from lcrjax.core import kernel_spectrum, laplacian_kernel


def convnnm(y: ArrayLike, *, window: int = 48, iterations: int = 500) -> Array:
    """Minimise ``‖C(x)‖_*`` through the observations. C stacks ``window`` circular shifts of x."""
    return _solve(y, None, window, 0, iterations)


def convnnm_plus(
    y: ArrayLike, *, window: int = 48, gamma: float = 1.0, tau: int = 2, iterations: int = 500
) -> Array:
    """Minimise ``‖C(x)‖_* + γ/2·‖ℓ ⋆ x‖²`` through the observations.

    Since ``CᵀC = window·I``, the x-step is exact and diagonal in frequency.
    """
    return _solve(y, gamma, window, tau, iterations)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _solve(y: ArrayLike, gamma: float | None, window: int, tau: int, iterations: int) -> Array:
    data, seen = observed(y)
    n, mean = len(data), data.sum() / seen.sum()
    spread = jnp.sqrt(jnp.mean((data - mean) ** 2, where=seen)) + 1e-3 * abs(mean)
    rho = 1 / (spread * n**0.5)  # the threshold is about the length of one row's variation

    def shifts(x: Array) -> Array:
        wrapped = jnp.concatenate([x, x[:window]])
        return jnp.stack([wrapped[k : k + n] for k in range(window)])

    def mean_of_shifts(matrix: Array) -> Array:
        total = sum(jnp.pad(matrix[k], (k, window - k)) for k in range(window))
        return (total[:n] + jnp.pad(total[n:], (0, n - window))) / window

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """ADMM on ``Z = C(x)`` and ``z = x``, with scaled multipliers."""
        x, of_matrix, of_series = state
        matrix = shrink_singular_values(shifts(x) + of_matrix, 1 / rho)
        z = jnp.where(seen, data, x + of_series)
        x = (mean_of_shifts(matrix - of_matrix) + z - of_series) / 2
        if gamma is not None:
            stiffness = gamma * kernel_spectrum(laplacian_kernel(tau), n) / (2 * rho * window)
            x = jnp.fft.irfft(jnp.fft.rfft(x) / (1 + stiffness), n)
        return x, of_matrix + shifts(x) - matrix, of_series + x - z

    start = jnp.where(seen, data, mean), jnp.zeros((window, n), data.dtype), jnp.zeros_like(data)
    return lax.fori_loop(0, iterations, step, start)[0]
