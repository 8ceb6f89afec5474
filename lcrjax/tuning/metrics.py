"""Errors on hidden cells, as JAX functions."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lcrjax.core.proximal import magnitude
from lcrjax.solvers import arguments as check


def mae(truth: ArrayLike, estimate: ArrayLike, hidden: ArrayLike | None = None) -> Array:
    """Return the mean absolute error over the ``hidden`` cells (by default all) that have a truth.

    >>> float(mae([1.0, 2.0, 4.0], [1.0, 3.0, 7.0], [False, True, True]))
    2.0
    """
    _, error, cells = _errors(truth, estimate, hidden)
    return jnp.mean(error, where=cells)


def rmse(truth: ArrayLike, estimate: ArrayLike, hidden: ArrayLike | None = None) -> Array:
    """Return the root mean squared error over the same cells as ``mae``."""
    _, error, cells = _errors(truth, estimate, hidden)
    peak = jnp.where(error.max() > 0, error.max(), 1)
    square = jnp.mean((error / peak) ** 2, where=cells)
    return jnp.where(jnp.isnan(square), jnp.nan, peak * magnitude(square))


def mape(truth: ArrayLike, estimate: ArrayLike, hidden: ArrayLike | None = None) -> Array:
    """Return the mean absolute percentage error, which also skips cells whose truth is zero."""
    size, error, cells = _errors(truth, estimate, hidden)
    return 100 * jnp.mean(error / jnp.where(size > 0, size, 1), where=cells & (size > 0))


def _errors(truth: ArrayLike, estimate: ArrayLike, hidden: ArrayLike | None) -> tuple[Array, ...]:
    actual = jnp.asarray(check.real_array("truth", truth)) * 1.0
    guess = jnp.asarray(check.real_array("estimate", estimate))
    if guess.shape != actual.shape:
        raise ValueError(f"estimate has shape {guess.shape}, but truth has shape {actual.shape}.")
    cells = ~jnp.isnan(actual)
    if hidden is not None:
        cells &= jnp.broadcast_to(check.mask("hidden", hidden, actual.shape), actual.shape)
    actual = jnp.where(cells, actual, 0)
    return abs(actual), abs(jnp.where(cells, guess, 0) - actual), cells
