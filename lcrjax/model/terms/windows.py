"""Triangular windows that pool noisy powers over neighbouring frequencies or components."""

import math
from typing import NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array, matmul


class Windows(NamedTuple):
    """``gather`` sums the last axis into knots, and ``spread`` interpolates between them."""

    gather: Array
    spread: Array

    def smooth(self, a: Array) -> Array:
        """Return local means along the last axis."""
        weight = xp.maximum(self.gather.sum(0, keepdims=True), 1e-6)
        return matmul(matmul(a, self.gather / weight), self.spread)

    def size(self) -> Array:
        """Return about how many entries each local mean is taken over."""
        return matmul(xp.maximum(self.gather.sum(0), 1), self.spread)


def growing(place: Array, most: float, width: float, offset: float) -> Windows:
    """Return windows of width ``width·(place + offset)``, for places from 0 to ``most``."""
    knots = np.arange(int(math.log1p(most / offset) / width) + 2, dtype=place.dtype)
    distance = abs(xp.log1p(place / offset)[:, None] / width - knots[None])
    return Windows(xp.maximum(1 - distance / 2, 0), xp.maximum(1 - distance, 0).T)


def along_bins(bins: int, width: float, dtype: np.dtype) -> Windows:
    """Return windows that are one bin apart at the low end."""
    return growing(xp.arange(bins, dtype=dtype), bins - 1, width, 1 / width)


def along_ranks(size: int, width: float, dtype: np.dtype) -> Windows:
    """Return the windows of an eigenbasis, in which the first components stand alone."""
    return growing(xp.arange(size, dtype=dtype), size - 1, width, 0.5)
