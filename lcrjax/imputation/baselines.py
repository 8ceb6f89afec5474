"""The simple fills that ``evaluate`` shows beside the model's."""

from collections.abc import Callable

import numpy as np


def linear(y: np.ndarray) -> np.ndarray:
    """Join each series' observations by straight lines, level at the ends."""
    filled, t = y.copy(), np.arange(y.shape[1])
    for row in filled:
        gap = np.isnan(row)
        if not gap.all():
            row[gap] = np.interp(t[gap], t[~gap], row[~gap])
    return filled


def seasonal(y: np.ndarray, period: int | None) -> np.ndarray:
    """Fill with each series' mean at that time of day, or its overall mean without a period."""
    filled, slot = y.copy(), np.arange(y.shape[1]) % (period or 1)
    for row in filled:
        gap = np.isnan(row)
        total, count = (np.bincount(slot[~gap], w, period or 1) for w in (row[~gap], None))
        if len(known := np.flatnonzero(count)):
            row[gap] = np.interp(slot[gap], known, total[known] / count[known], period=period or 1)
    return filled


def weekly(y: np.ndarray, period: int | None) -> np.ndarray:
    """Fill with the mean at that weekday and time of day, or else as ``seasonal`` does."""
    filled, week = seasonal(y, period), 7 * (period or 0)
    if not week:
        return filled
    slot = np.arange(y.shape[1]) % week
    for row, out in zip(y, filled, strict=True):
        gap = np.isnan(row)
        total, count = (np.bincount(slot[~gap], w, week) for w in (row[~gap], None))
        known = gap & (count[slot] > 0)
        out[known] = total[slot[known]] / count[slot[known]]
    return filled


#: How many of the nearest series each baseline for a hidden series takes; None for all.
OTHERS = {"nearest": 1, "neighbours": 4, "network": None}


def of_others(
    y: np.ndarray, neighbours: Callable[[np.ndarray], np.ndarray], count: int | None
) -> np.ndarray:
    """Fill each empty series with the mean of the nearest others."""
    filled, empty = linear(y), np.isnan(y).all(1)
    everywhere = filled[~empty].mean(0)
    for row, near in zip(np.flatnonzero(empty), neighbours(y)[empty], strict=True):
        near = near[~empty[near]][:count]
        filled[row] = filled[near].mean(0) if count and len(near) else everywhere
    return filled
