"""Quantiles, a scale and the likeness of series that have gaps and wild readings."""

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array

#: Spikes are capped at ``REACH`` times the range of the central 96% beyond that range.
TAIL, REACH = 0.02, 2.0
#: The readings of a series from which its scale is taken. Sorting all of them would cost too much.
SAMPLE = 1024


def quantiles(a: Array, *shares: float, axis: int = -1) -> list[Array]:
    """As ``nanquantile`` with ``keepdims``: several times faster, and NaN without any value."""
    ordered = xp.sorted_rows(a, axis)
    last = (a == a).sum(axis, np.int32).reshape(-1, 1) - 1
    shape = list(a.shape)
    shape[axis] = 1

    def one(share: float) -> Array:
        place = xp.maximum(last, 0).astype(np.promote_types(a.dtype, np.float32)) * share
        low, high = (xp.pick(ordered, f(place).astype(np.int32)) for f in (xp.floor, xp.ceil))
        return xp.where(low == high, low, low + (place - xp.floor(place)) * (high - low)).reshape(
            shape
        )

    return [one(float(share)) for share in shares]


def central(values: np.ndarray) -> np.ndarray:
    """Return the range of the central 96% of some readings, ten times as fast as ``quantile``."""
    return np.interp(
        [TAIL, 1 - TAIL], np.arange(len(values)) / max(len(values) - 1, 1), np.sort(values)
    )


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


def closest(z: np.ndarray, others: np.ndarray, count: int, signed: bool = True) -> list[np.ndarray]:
    """Return the ``others`` that correlate most with each row of ``z``, and those correlations.

    A row is no partner of its own, and -1 stands where no more correlate at all.
    """
    units = [a / (np.linalg.norm(a, axis=1, keepdims=True) + 1e-12) for a in (z, others)]
    count, found = min(count, len(others)), []
    for part in np.array_split(np.arange(len(z)), -(-len(z) // 512)):
        likeness = units[0][part] @ units[1].T
        likeness = likeness if signed else abs(likeness)
        if z is others:
            likeness[np.arange(len(part)), part] = -1
        rows = np.argpartition(-likeness, count - 1, 1)[:, :count]
        rows = xp.pick(rows, np.argsort(-xp.pick(likeness, rows), 1, kind="stable"))
        best = xp.pick(likeness, rows)
        found.append((np.where(best > 0, rows, -1), best))
    return [np.vstack(parts) for parts in zip(*found, strict=True)]
