"""Pick the fastest transform, and the size of a chunk, for a CPU."""

import math

import numpy as np
from jax.typing import DTypeLike

from lcrjax.backends.batch import Grid
from lcrjax.backends.factored import Factored
from lcrjax.backends.fourstep import FourStep, fold
from lcrjax.core.transforms import Fourier, Transform

# Matrix kernels need rows of one full vector register to beat the FFT.
_WIDE = 16
# Multiply-adds per cell and axis beyond which the FFT wins: on a length with a large prime or a
# flip, and on any other.
_COST_LIMIT, _CHEAP = 420, 110
# Below these many cells, matrix products and a fold do not repay their longer compilation.
_SMALL, _LONG = 2**14, 2**18
# Cells per chunk: fewer stay in cache, more give the kernels wider rows.
_FFT_CHUNK, _MATRIX_CHUNK, _CHUNK_LIMIT = 2**16, 2**17, 2**21


def cpu_transform(count: int, grid: Grid, dtype: DTypeLike) -> Transform:
    """Return the transform that is fastest for this many problems."""
    cells, n = count * math.prod(grid.shape), max(grid.shape)
    if cells >= _SMALL and cells // n >= _WIDE and _suits_matrices(grid, dtype):
        return Factored(*grid, dtype)
    if len(grid.shape) == 1 and n >= _LONG and _WIDE <= fold(n) <= n // _WIDE:
        return FourStep(*grid)
    return Fourier(*grid)


def chunk_size(count: int, grid: Grid | None, shape: tuple[int, ...], dtype: DTypeLike) -> int:
    """Return how many of these problems to take through all their steps together."""
    cells, matrices = math.prod(shape), grid is not None and _suits_matrices(grid, dtype)
    most = (_MATRIX_CHUNK if matrices else _FFT_CHUNK) // cells
    if len(grid.shape if grid else shape) == 1:
        # XLA plans an FFT anew for each call, which costs as much as two of its rows.
        most = max(most, min((4 if matrices else 2) * _WIDE, _CHUNK_LIMIT // cells))
    most = most - most % _WIDE or 1
    # Even chunks, at a multiple of the FFT's eight lanes.
    return min(-(-count // (8 * -(-count // most))) * 8, most, count)


def fast_length(n: int) -> int:
    """Return the least even length from ``n`` up that has no prime factor above 7."""
    return next(m for m in range(n + n % 2, 2 * n + 3, 2) if _is_smooth(m))


def _suits_matrices(grid: Grid, dtype: DTypeLike) -> bool:
    """Matrices get the flip for free, and mind an awkward factor less than the FFT does."""
    shape, flip = grid
    if np.dtype(dtype) != np.float32 or min(shape) == 1 or max(shape) > _CHUNK_LIMIT // _WIDE:
        return False
    awkward = any(flip) or not all(map(_is_smooth, shape))
    return Factored.cost(shape, flip) <= (_COST_LIMIT * len(shape) if awkward else _CHEAP)


def _is_smooth(n: int) -> bool:
    return pow(210, n.bit_length(), n) == 0
