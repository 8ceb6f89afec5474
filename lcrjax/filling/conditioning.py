"""Put each series on a scale on which the model's assumptions hold, and bring the fills back."""

import copy
from typing import NamedTuple

import numpy as np

from lcrjax.learning.gaps import runs

_QUANTILES = np.array([0, 0.03, 0.15, 0.35, 0.65, 0.85, 0.97, 1])
# 1 would make the step-to-step changes equally large at every level; 0 leaves the series as it is.
_STRENGTH = 0.55
# A level's own changes count as much as all sensors' at this many observations.
_PRIOR = 30
# The model sees no value further beyond the central 96% than this many times their range.
_REACH = 2.0


def standardise(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return non-empty rows with spikes capped, mean 0 and variance 1; their means and scales."""
    y = y.astype(float)
    for row in y:
        values = row[~np.isnan(row)]
        low, high = np.quantile(values, [0.02, 0.98], method="nearest")
        if high > low:
            np.clip(row, low - _REACH * (high - low), high + _REACH * (high - low), out=row)
    first = np.nanmin(y, 1, keepdims=True)
    span = np.nanmax(y, 1, keepdims=True) - first
    y = (y - first) / np.where(span > 0, span, 1)  # first, so that squares cannot overflow
    mean, std = np.nanmean(y, 1, keepdims=True), np.nanstd(y, 1, keepdims=True)
    return (y - mean) / np.where(std > 0, std, 1), first + span * mean, span * std


class Warp(NamedTuple):
    """A rising, piecewise linear map for each series, which evens out its noise across levels.

    Counts are noisier when high and speeds when low. The model assumes one noise level.
    """

    knots: np.ndarray
    images: np.ndarray

    @classmethod
    def fit(cls, z: np.ndarray) -> "Warp":
        """Fit standardised rows."""
        pieces = len(_QUANTILES) - 1
        knots = np.empty((len(z), pieces + 1))
        change, count = np.zeros((2, len(z), pieces))
        for i, row in enumerate(z):
            values = row[~np.isnan(row)]
            # The ramp parts equal knots, and keeps rounding from moving a value across one.
            knots[i] = np.quantile(values, _QUANTILES) + 1e-6 * np.arange(pieces + 1)
            if (size := abs(np.diff(values))).any():
                level = np.searchsorted(knots[i, 1:-1], (values[1:] + values[:-1]) / 2)
                change[i] = np.bincount(level, size / size.mean(), pieces)
                count[i] = np.bincount(level, None, pieces)
        typical = (change.sum(0) + _PRIOR) / (count.sum(0) + _PRIOR)
        slope = ((change + _PRIOR * typical) / (count + _PRIOR) + 0.1) ** -_STRENGTH
        return cls(knots, np.pad((np.diff(knots) * slope).cumsum(1), [(0, 0), (1, 0)]))

    def apply(self, z: np.ndarray) -> np.ndarray:
        """Map each row, and continue the end pieces beyond the knots."""
        return np.array([_line(*parts) for parts in zip(z, *self, strict=True)])

    def undo(self, w: np.ndarray) -> np.ndarray:
        """Map each row back."""
        return Warp(self.images, self.knots).apply(w)


def _line(values: np.ndarray, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    slope = np.diff(images) / np.diff(knots)
    below, above = np.minimum(values - knots[0], 0), np.maximum(values - knots[-1], 0)
    return np.interp(values, knots, images) + slope[0] * below + slope[-1] * above


def stuck_runs(row: np.ndarray, least: int) -> list[tuple[int, int]]:
    """Return the first and last step of each run of at least ``least`` equal observations."""
    steps = np.flatnonzero(~np.isnan(row))
    _, start, length = runs((np.diff(row[steps]) == 0)[None])
    long = length + 1 >= least
    return list(
        zip(steps[start[long]].tolist(), steps[(start + length)[long]].tolist(), strict=True)
    )


def stuck_length(period: int | None) -> int:
    """Return how many equal readings in a row mean a fault: a quiet night must not count."""
    return max(period or 48, 24)


class Conditioned:
    """A group of non-empty series, as the model should see them.

    Attributes:
        z: The series, standardised, without their stuck stretches.
        warp: The map from ``z`` to what the solver gets.
    """

    def __init__(self, y: np.ndarray, period: int | None) -> None:
        self._level = np.full_like(y, np.nan)
        for row, level in zip(y, self._level, strict=True):
            for first, last in stuck_runs(row, stuck_length(period)):
                level[first : last + 1] = row[first]
        # A stuck detector must not teach the model. But if most of a series is flat, or most series
        # are flat at once, that is the nature of the data.
        stuck, seen = ~np.isnan(self._level), ~np.isnan(y)
        usual = (2 * (stuck & seen).sum(1) >= seen.sum(1))[:, None] | (2 * stuck.sum(0) > len(y))
        self.z, self._mean, self._std = standardise(np.where(stuck & ~usual, np.nan, y))
        self.warp = Warp.fit(self.z)

    def without(self, hidden: np.ndarray) -> "Conditioned":
        """Return the group on the same scales, with more gaps."""
        other = copy.copy(self)
        other.z = np.where(hidden, np.nan, self.z)
        return other

    def restore(self, z: np.ndarray) -> np.ndarray:
        """Return an estimate in the data's units. A gap inside a flat stretch stays flat."""
        return np.where(np.isnan(self._level), z * self._std + self._mean, self._level)
