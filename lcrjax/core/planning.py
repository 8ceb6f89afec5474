"""Pick the fastest transform, and the size of a chunk, for a CPU."""

import math
from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike

from lcrjax.core.factored import Factored, FourStep
from lcrjax.core.transforms import Fourier, Transform

# Matrix kernels need rows of one full vector register to beat the FFT.
_WIDE = 16
# Multiply-adds per cell and axis beyond which the FFT wins, even on a length with a large prime.
_COST_LIMIT = 420
# Below this many cells, a solve is too short to repay the longer compilation.
_SMALL = 2**14
# Cells per chunk: fewer stay in cache, more give the matrix kernels wider rows.
_CHUNK_CELLS, _CHUNK_ROWS, _CHUNK_LIMIT = 2**17, 64, 2**21


def cpu_transform(
    batch: int, shape: Sequence[int], flip: Sequence[bool], dtype: DTypeLike
) -> Transform:
    """Return the transform that is fastest for ``batch`` problems of this shape."""
    cells = batch * math.prod(shape)
    if np.dtype(dtype) == np.float32 and cells >= _SMALL and min(shape) > 1:
        if cells // max(shape) >= _WIDE and Factored.cost(shape, flip) <= _COST_LIMIT * len(shape):
            return Factored(shape, flip, dtype)
        if len(shape) == 1 and shape[0] >= _SMALL and FourStep.cost(shape, flip) <= 2 * _COST_LIMIT:
            return FourStep(shape, flip, dtype)
    return Fourier(shape, flip)


def cpu_chunk(shape: Sequence[int]) -> int:
    """Return how many problems of this shape to take through all their steps together."""
    cells = math.prod(shape)
    rows = _CHUNK_ROWS if len(shape) == 1 and cells * _CHUNK_ROWS <= _CHUNK_LIMIT else 1
    count = max(_CHUNK_CELLS // cells, rows)
    return count - count % _WIDE if count >= _WIDE else (count if len(shape) == 1 else 1)
