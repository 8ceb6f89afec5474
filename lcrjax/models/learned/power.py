"""Estimate the power of each coefficient, whose inverse is its weight in the penalty."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lcrjax.models.learned.basis import matmul

# The relative width of a neighbourhood, in frequency and in the rank of a component.
_FREQUENCY_WIDTH, _RANK_WIDTH = 0.3, 0.25
# Each correction to the power is held back as if this many coefficients had shown none. More
# guards against fitting the model's own fills; fewer finds weaker daily harmonics.
_PRIOR_SHAPE, _PRIOR_PEAK, _PRIOR_COMPONENT, _PRIOR_LOCAL = 2.5, 0.9, 13.0, 28.0


class Window(NamedTuple):
    """Triangular windows along one axis: ``gather`` sums into knots, ``spread`` interpolates."""

    gather: Array
    spread: Array


def window(size: int, width: float, offset: float, dtype: jnp.dtype) -> Window:
    """Return windows whose width is ``width·(index + offset)``."""
    place = jnp.log1p(jnp.arange(size, dtype=dtype) / offset) / width
    knots = jnp.arange(int(math.log1p((size - 1) / offset) / width) + 2, dtype=dtype)
    distance = abs(place[:, None] - knots[None])
    return Window(jnp.maximum(1 - distance / 2, 0), jnp.maximum(1 - distance, 0).T)


def along_frequency(bins: int, dtype: jnp.dtype) -> Window:
    """Return the windows of the frequency axis, one bin apart at its low end."""
    return window(bins, _FREQUENCY_WIDTH, 1 / _FREQUENCY_WIDTH, dtype)


def along_rank(size: int, dtype: jnp.dtype) -> Window:
    """Return the windows of an eigenbasis, in which the first components stand alone."""
    return window(size, _RANK_WIDTH, 0.5, dtype)


def smooth(a: Array, windows: Window) -> Array:
    """Return local means along the last axis."""
    weight = jnp.maximum(windows.gather.sum(0, keepdims=True), 1e-6)
    return matmul(matmul(a, windows.gather / weight), windows.spread)


def refine(guess: Array, found: Array, seen_share: Array, sensors: Array) -> Array:
    """Correct ``guess`` from coarse to fine, by MacKay's update. All are ``(components, bins)``.

    Args:
        guess: A smooth first estimate of the power.
        found: The power of the current reconstruction.
        seen_share: The share of each coefficient's power that a reconstruction recovers.
        sensors: How many sensors hold data.
    """
    wide, near = along_frequency(guess.shape[1], guess.dtype), along_rank(len(guess), guess.dtype)

    def ratio(power: Array, total: Callable[[Array], Array], prior: Array | float) -> Array:
        return (total(found / power) + prior) / (total(seen_share) + prior)

    def pooled(a: Array) -> Array:
        return a.sum(0, keepdims=True)

    shape = ratio(guess, lambda a: matmul(pooled(a), wide.gather), _PRIOR_SHAPE)
    power = guess * matmul(shape, wide.spread)
    power = power * ratio(power, pooled, _PRIOR_PEAK * sensors**0.6)
    if len(guess) == 1:
        return power
    own_shape = ratio(power, lambda a: matmul(a, wide.gather), _PRIOR_COMPONENT)
    power = power * matmul(own_shape, wide.spread)
    own_peaks = ratio(power, lambda a: matmul(near.gather.T, a), _PRIOR_LOCAL)
    return power * matmul(near.spread.T, own_peaks)
