"""Find the codes that loggers write in place of a reading, such as -1 or 9999."""

import numpy as np

from lcrjax.backends.blocks import by_blocks

_NINES = [10.0**digits - 1 for digits in range(2, 11)] + [999.9, 999.99, 9999.9, 9999.99]
_OVERFLOWS = [2.0**bits - 1 for bits in (8, 15, 16, 24, 31, 32)]
_CODES = np.array(
    [-1, -2, -9, -200, -(2**15), -(2**31), *_NINES, *np.negative(_NINES), *_OVERFLOWS]
)
# From this size, any value is one, such as the largest of its type.
_HUGE = 1e19
# A series reaches a true value by steps that are at most this many times a large step of its own.
_JUMP = 5.0
# A count changes from step to step by a square of at least this many times its mean.
_ROUGH = 1.5


def find_codes(y: np.ndarray, past: np.ndarray | None = None) -> np.ndarray:
    """Mark the cells of ``(series, time)`` that hold one. ``past`` holds earlier readings."""
    found = np.zeros(y.shape, bool)
    extremes = by_blocks(lambda a: np.stack([np.fmin.reduce(a, 1), np.fmax.reduce(a, 1)], 1), y)
    for row in np.flatnonzero(_looks_like_one(extremes).any(1)):
        values = y[row] if past is None else np.concatenate([past[row], y[row]])
        values = values[values == values].astype(float)
        if _looks_like_one(values).all():  # it must be judged by the others
            others = extremes[np.isfinite(extremes) & ~_looks_like_one(extremes)]
            values = np.concatenate([np.sort(others), values])
        found[row] = np.isin(y[row], _impossible(values))
    return found


def _looks_like_one(values: np.ndarray) -> np.ndarray:
    return np.isin(values, _CODES.astype(values.dtype)) | (abs(values) >= _HUGE)


def _impossible(values: np.ndarray) -> list[float]:
    """Return those of a series' values, in their order, that it cannot have measured."""
    suspect = _looks_like_one(values.astype(np.float32))
    if len(rest := values[~suspect]) < 2 or (low := rest.min()) == (high := rest.max()):
        return []
    steps = abs(np.diff(rest))
    is_count = not (rest % 1).any() and np.mean(steps**2) > _ROUGH * rest.mean()

    def impossible(code: float) -> bool:
        if code >= 0 or low < 0:
            return bool(max(low - code, code - high) > high - low and abs(code) > 9)
        jumps = abs(np.diff(values))[np.diff(values == code)]
        return bool(is_count or np.median(jumps) > _JUMP * max(np.quantile(steps, 0.9), 1))

    return [code for code in np.unique(values[suspect]).tolist() if impossible(code)]
