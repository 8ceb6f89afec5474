"""Pick the fastest transform, and the size of a chunk, for a CPU."""

import functools
import math
import platform
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jax.typing import DTypeLike

from lcrjax.core.factored import Factored
from lcrjax.core.pieced import Banked, FourStep, Pieced, fold
from lcrjax.core.transforms import Fourier, Transform

# Matrix kernels need rows of one full vector register to beat the FFT.
_WIDE = 16
# Multiply-adds per cell and axis beyond which the FFT wins, even on a length with a large prime.
_COST_LIMIT = 420
# Below these many cells, matrix products and pieces do not repay their longer compilation.
_SMALL, _LONG, _LARGE = 2**14, 2**18, 3 * 2**20
# From this many cells, memory counts for more than the last tenth of speed.
_HUGE = 2**25
# Cells per chunk: fewer stay in cache, more give the kernels wider rows.
_FFT_CHUNK, _MATRIX_CHUNK, _CHUNK_LIMIT = 2**16, 2**17, 2**21
# A chunk that the cores share in pieces: each needs full vectors of rows, and all fit the cache.
_BANK_ROWS, _BANK_CHUNK = 128, 2**20


def cpu_transform(
    batch: int, shape: Sequence[int], flip: Sequence[bool], dtype: DTypeLike
) -> Transform:
    """Return the transform that is fastest for ``batch`` problems of this shape."""
    cells = batch * math.prod(shape)
    plain_matrix = len(shape) == 2 and not any(flip)
    if plain_matrix and cells >= _HUGE:
        return Pieced(shape, flip)
    if cells >= _SMALL and cells // max(shape) >= _WIDE and _suits_matrices(shape, flip, dtype):
        return Factored(shape, flip, dtype)
    if _folds(shape):
        return FourStep(shape, flip, dtype)
    if plain_matrix and cells >= _LARGE * (3 if _is_amd() else 1):
        return Pieced(shape, flip)
    if _suits_pieces(shape) and 2 * batch > _BANK_ROWS and 2 * cells > _BANK_CHUNK:
        return Banked(shape, flip)
    return Fourier(shape, flip)


def has_two_passes(shape: Sequence[int], flip: Sequence[bool]) -> bool:
    """Say whether ``Pieced`` or ``FourStep`` can transform one large problem of this shape."""
    return (len(shape) == 2 and not any(flip)) or _folds(shape)


def cpu_chunk(
    batch: int, shape: Sequence[int], flip: Sequence[bool], dtype: DTypeLike, threaded: bool
) -> int:
    """Return how many problems of this shape to take through all their steps together.

    A chunk is for one core if the caller is ``threaded``, and else for all of them.
    """
    cells, matrices = math.prod(shape), _suits_matrices(shape, flip, dtype)
    if _suits_pieces(shape) and not (threaded or matrices):
        count = max(_BANK_CHUNK // cells // _WIDE * _WIDE, _BANK_ROWS)
        if batch >= 2 * count:  # or the pieces would not repay their compilation
            return count
    count = (_MATRIX_CHUNK if matrices else _FFT_CHUNK) // cells
    if len(shape) == 1:
        # XLA plans an FFT anew for each call, which costs as much as two of its rows.
        count = max(count, min((4 if matrices else 2) * _WIDE, _CHUNK_LIMIT // cells))
    return count - count % _WIDE or 1


def fast_length(n: int) -> int:
    """Return the least even length from ``n`` up that has no prime factor above 7."""
    return next(m for m in range(n + n % 2, 2 * n + 3, 2) if _is_smooth(m))


def _suits_matrices(shape: Sequence[int], flip: Sequence[bool], dtype: DTypeLike) -> bool:
    """Matrices get the flip for free, and mind an awkward factor less than the FFT does."""
    if np.dtype(dtype) != np.float32 or min(shape) == 1 or max(shape) > _CHUNK_LIMIT // _WIDE:
        return False
    wanted = any(flip) or not all(map(_is_smooth, shape)) or (len(shape) == 1 and _has_avx512())
    return wanted and Factored.cost(shape, flip) <= _COST_LIMIT * len(shape)


def _folds(shape: Sequence[int]) -> bool:
    return len(shape) == 1 and shape[0] >= _LONG and _WIDE <= fold(shape[0]) <= shape[0] // _WIDE


def _suits_pieces(shape: Sequence[int]) -> bool:
    """Shorter series gain less than the joining costs, and longer ones would outgrow the cache."""
    return len(shape) == 1 and 2**10 <= shape[0] <= 2**16


def _is_smooth(n: int) -> bool:
    return pow(210, n.bit_length(), n) == 0


@functools.cache
def _has_avx512() -> bool:
    """XLA's matrix kernels use 512-bit registers where there are any. Its FFT does not."""
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return any(name.startswith(("AVX512", "X86_V4")) for name in simd.get("found", ()))


@functools.cache
def _is_amd() -> bool:
    """Their shared cache is fast enough that the FFT's strided pass stays cheap for longer."""
    info = Path("/proc/cpuinfo")
    return "AuthenticAMD" in (info.read_text() if info.exists() else platform.processor())
