"""The linear algebra that several baselines share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def observed(y: ArrayLike) -> tuple[Array, Array]:
    """Return the data with zero in its gaps, and where it is observed."""
    seen = ~jnp.isnan(y)
    return jnp.where(seen, y, 0), seen


def shrink_singular_values(matrix: Array, threshold: ArrayLike, spared: int = 0) -> Array:
    """Lower all but the first ``spared`` singular values by ``threshold``, or to zero.

    It decomposes the smaller Gram matrix, which is many times faster than an SVD of a flat matrix.
    """
    if len(matrix) > matrix.shape[1]:
        return shrink_singular_values(matrix.T, threshold, spared).T
    squares, basis = jnp.linalg.eigh(matrix @ matrix.T)
    values = jnp.sqrt(jnp.maximum(squares, 0))
    top = jnp.arange(len(values)) >= len(values) - spared
    gain = jnp.where(top, 1, 1 - threshold / jnp.maximum(values, threshold))
    return (basis * gain[None]) @ basis.T @ matrix


def improve(normal: Callable[[Array], Array], target: Array, start: Array, steps: int) -> Array:
    """Take conjugate gradient steps on ``normal(x) = target``."""
    return jax.scipy.sparse.linalg.cg(normal, target, start, tol=1e-12, maxiter=steps)[0]
