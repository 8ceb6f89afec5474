"""Find the few readings in a row that leave their neighbours in time, and come straight back."""

import numpy as np
from scipy import ndimage

from lcrjax.core.interpolation import interpolate
from lcrjax.core.robust import median, quantiles
from lcrjax.screening.expectation import Expectation, Hours, second_largest

# Errors are measured in this quantile of the series' own errors on that side.
_TAIL = 0.98
# A spike's error is so many of those. Lying this share of the range beyond it counts as much.
_SPIKE, _BEYOND = 5.0, 0.7
# However far out it lies, it needs this many.
_LEAST = 3.0
# The steps on each side that show how lively a series is just then.
_AROUND = 12


def find_spikes(
    y: np.ndarray, trusted: np.ndarray, expected: Expectation, quantum: np.ndarray, hours: Hours
) -> np.ndarray:
    """Mark them. They are judged beside the series' own tails, and beside its partners' errors."""
    scale, seen = expected.scale, y == y
    v = scale.apply(y)
    left = v - hours.spread(scale.apply(expected.value), y.shape[1])
    # A series that is smoother than its errors is better predicted by its neighbours alone.
    rough = [np.nansum(abs(np.diff(a)).clip(max=1), 1, keepdims=True) for a in (v, left)]
    left = np.where(rough[0] < rough[1], v, left)
    left = left if np.isfinite(left).all() else interpolate(left, np.isfinite(left))
    width = 5 if hours.width == 1 else 9
    middle = ndimage.median_filter(np.pad(left, [(0, 0), (4, 4)], "reflect").ravel(), width)
    error = np.where(seen, left - middle.reshape(len(y), -1)[:, 4:-4], np.nan)

    sample = np.s_[:, :: y.shape[1] // 2048 | 1]
    known = np.where(trusted == trusted, error, np.nan)[sample]
    # A tail that rests on one or two readings may well be wider than they show.
    unsure = 1 + 1 / ((1 - _TAIL) * np.isfinite(known).sum(1, keepdims=True))
    down, up = (unsure * tail for tail in quantiles(known, 1 - _TAIL, _TAIL))
    grain = 2 * (scale.apply(y + quantum) - v)
    z = abs(error) / np.maximum(np.where(error > 0, up, -down), grain)
    low, high = quantiles(trusted[sample], 0.02, 0.95)
    beside = scale.undo(v - error)
    beyond = np.maximum(y - np.maximum(high, beside), np.minimum(low, beside) - y) / (high - low)
    needed = np.maximum(_SPIKE * (1 - beyond.clip(0) / _BEYOND), _LEAST)
    row, step = np.nonzero((z > needed) & (y != 0) & (high > low))

    around = (step[:, None] + np.arange(-_AROUND, _AROUND + 1)[None]).clip(0, y.shape[1] - 1)
    lively = 2 * median(z[row[:, None], around], 1)
    shared = second_largest(z, expected.partners)[row, step]
    found = np.zeros(y.shape, bool)
    found[row, step] = z[row, step] > needed[row, step] * np.fmax(np.fmax(lively, shared), 1)
    return found
