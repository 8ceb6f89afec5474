"""Make a flat batch safe for arithmetic: no NaN, no bad weight, and values near 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lcrjax.solvers.arguments import RULES
from lcrjax.solvers.dispatch import Inputs


class Scaled(NamedTuple):
    """The data in units of ``unit``, with zero in its gaps, and one summary per problem."""

    y: Array
    seen: Array
    unit: Array
    mean: Array
    std: Array
    finite: Array


def per_cell(values: Array, like: Array) -> Array:
    """Shape values of the leading axes so that they broadcast against ``like``."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def sanitise(inputs: Inputs) -> tuple[Inputs, Array]:
    """Replace each bad traced argument by 1, and say which problems had none.

    The bad problem is then solved like any other, so that no NaN reaches a shared gradient.
    """
    inputs, valid = dict(inputs), jnp.ones(len(inputs["y"]), bool)
    for name in sorted(inputs.keys() & RULES.keys()):
        good = RULES[name][1](inputs[name])
        inputs[name] = jnp.where(good, inputs[name], 1)
        valid = valid & good.reshape(len(good), -1).all(1)
    return inputs, valid


def scale_data(inputs: Inputs, shape: tuple[int, ...], reduce: Callable[..., Array]) -> Scaled:
    """Divide each problem by a power of two, which is exact, so that its squares cannot overflow.

    ``reduce`` takes a sum or a maximum over each problem, as ``Transform.reduce`` does.
    """
    y = inputs["y"].reshape(shape)
    y = jnp.where(inputs["observed"].reshape(shape), y, jnp.nan) if "observed" in inputs else y
    peak = reduce(lambda y: jnp.where(jnp.isnan(y), 0, abs(y)), lax.stop_gradient(y), largest=True)
    finite = peak < jnp.inf
    seen = ~jnp.isnan(y) & per_cell(finite, y)
    unit = power_of_two(jnp.where(finite, peak, 0))
    y = jnp.where(seen, y, 0) / per_cell(unit, y)
    count = jnp.maximum(reduce(lambda y, seen: seen.astype(y.dtype), y, seen), 1)
    mean = reduce(lambda y: y, y) / count
    squares = reduce(lambda y, seen: jnp.where(seen, y - per_cell(mean, y), 0) ** 2, y, seen)
    variance = squares / count + 1e-6 * mean**2  # a constant series still has a scale
    return Scaled(y, seen, unit, mean, jnp.sqrt(jnp.where(variance > 0, variance, 1)), finite)


def power_of_two(peak: Array) -> Array:
    """Return the power of two just below ``peak``, or 1 for zero."""
    info = jnp.finfo(peak.dtype)
    bits = lax.bitcast_convert_type(peak, f"int{info.bits}") >> info.nmant << info.nmant
    unit = jnp.minimum(lax.bitcast_convert_type(bits, peak.dtype), 1 / info.tiny)
    return jnp.where(unit > 0, unit, 1)
