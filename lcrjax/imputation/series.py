"""Look at single series on the host, to find a period, form groups and size intervals."""

import numpy as np

from lcrjax.imputation.gaps import runs
from lcrjax.model.scaling import REACH, TAIL


def standardise(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return non-empty rows with spikes capped, mean 0 and variance 1; their means and scales."""
    y = y.astype(float)
    for row in y:
        values = row[~np.isnan(row)]
        low, high = np.quantile(values, [TAIL, 1 - TAIL], method="nearest")
        if high > low:
            np.clip(row, low - REACH * (high - low), high + REACH * (high - low), out=row)
    first = np.nanmin(y, 1, keepdims=True)
    span = np.nanmax(y, 1, keepdims=True) - first
    y = (y - first) / np.where(span > 0, span, 1)  # first, so that squares cannot overflow
    mean, std = np.nanmean(y, 1, keepdims=True), np.nanstd(y, 1, keepdims=True)
    return (y - mean) / np.where(std > 0, std, 1), first + span * mean, span * std


def stuck_runs(row: np.ndarray, least: int) -> list[tuple[int, int]]:
    """Return the first and last step of each run of at least ``least`` equal observations."""
    steps = np.flatnonzero(~np.isnan(row))
    _, start, length = runs((np.diff(row[steps]) == 0)[None])
    long = length + 1 >= least
    return list(
        zip(steps[start[long]].tolist(), steps[(start + length)[long]].tolist(), strict=True)
    )
