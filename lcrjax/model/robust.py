"""Quantiles and a scale of series that have gaps and wild readings."""

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array

#: Spikes are capped at ``REACH`` times the range of the central 96% beyond that range.
TAIL, REACH = 0.02, 2.0
#: The readings of a series from which its scale is taken. Sorting all of them would cost too much.
SAMPLE = 1024


def quantiles(a: Array, *shares: float, axis: int = -1) -> list[Array]:
    """As ``nanquantile`` with ``keepdims``: several times faster, and NaN without any value."""
    ordered, last = xp.sort(a, axis), (a == a).sum(axis, np.int32, keepdims=True) - 1

    def one(share: float) -> Array:
        place = xp.maximum(last, 0).astype(np.promote_types(a.dtype, np.float32)) * share
        low, high = (
            xp.take_along_axis(ordered, f(place).astype(np.int32), axis)
            for f in (xp.floor, xp.ceil)
        )
        return xp.where(low == high, low, low + place % 1 * (high - low))

    return [one(float(share)) for share in shares]


def median(a: Array, axis: int) -> Array:
    """As ``nanmedian``."""
    return quantiles(a, 0.5, axis=axis)[0].squeeze(axis)


def standardise(y: np.ndarray) -> np.ndarray:
    """Return rows with their spikes capped, mean 0 and variance 1."""
    z = y.astype(float)
    for row in z:  # each stays in the cache
        if not len(values := row[row == row]):
            continue
        sample = np.sort(values[:: max(len(values) // SAMPLE, 1) | 1])
        low, high = (sample[round(share * (len(sample) - 1))] for share in (TAIL, 1 - TAIL))
        if high > low:
            for a in (row, values):
                a.clip(low - REACH * (high - low), high + REACH * (high - low), out=a)
        least, span = values.min(), np.ptp(values) or 1
        values = (values - least) / span  # first, so that squares cannot overflow
        row -= least + span * values.mean()
        row /= span * values.std() or 1
    return z
