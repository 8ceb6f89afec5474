"""Make a flat batch safe for arithmetic: no NaN, no bad weight, and values near 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcrjax.backends.batch import Cells
from lcrjax.core.transforms import Layout
from lcrjax.solvers.arguments import Rule


class Scaled(NamedTuple):
    """The data in units of ``unit``, with zero in its gaps, and one summary per problem.

    ``weights`` is 1 in the gaps. A problem with infinite data or a bad weight is not ``valid``.
    """

    y: Array
    seen: Array
    weights: Array | None
    unit: Array
    mean: Array
    std: Array
    valid: Array


def per_cell(values: Array, like: Array) -> Array:
    """Shape values of the leading axes so that they broadcast against ``like``."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def sanitise(a: Array, rule: Rule) -> tuple[Array, Array]:
    """Replace bad traced values by 1, and say which problems had none.

    The bad problem is then solved like any other, so that no NaN reaches a shared gradient.
    """
    good = rule.holds(a)
    return jnp.where(good, a, 1), good.all(range(1, a.ndim))


def mark_gaps(cells: Cells) -> Array:
    """Return the data with NaN in every kind of gap, and infinity where its weight is bad."""
    y = cells.y if cells.observed is None else jnp.where(cells.observed, cells.y, jnp.nan)
    if (w := cells.weights) is None:
        return y
    y = jnp.where(w == 0, jnp.nan, y)
    return jnp.where(jnp.isnan(y) | ((w > 0) & (w < jnp.inf)), y, jnp.inf)


def scale_data(cells: Cells, layout: Layout) -> Scaled:
    """Divide each problem by a power of two, which is exact, so that no square overflows."""
    y, reduce = mark_gaps(cells), layout.reduce
    peak = reduce(jnp.where(jnp.isnan(y), 0, abs(lax.stop_gradient(y))), largest=True)
    valid = peak < jnp.inf
    seen = ~jnp.isnan(y) & per_cell(valid, y)
    unit = power_of_two(jnp.where(valid, peak, 0))
    y = jnp.where(seen, y, 0) / per_cell(unit, y)
    weights = None if cells.weights is None else jnp.where(seen, cells.weights, 1)

    def total(a: Array) -> Array:
        return reduce(jnp.where(seen, a if weights is None else a * weights, 0))

    count = total(jnp.ones_like(y))
    count = jnp.where(count > 0, count, 1)
    mean = total(y) / count
    # A constant series still has a scale.
    variance = total((y - per_cell(mean, y)) ** 2) / count + 1e-6 * mean**2
    std = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    return Scaled(y, seen, weights, unit, mean, std, valid)


def power_of_two(peak: Array) -> Array:
    """Return the power of two just below ``peak``, or 1 for zero."""
    info = jnp.finfo(peak.dtype)
    bits = lax.bitcast_convert_type(peak, f"int{info.bits}") >> info.nmant << info.nmant
    unit = jnp.minimum(lax.bitcast_convert_type(bits, peak.dtype), 1 / info.tiny)
    return jnp.where(unit > 0, unit, 1)
