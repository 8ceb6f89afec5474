"""The simple fills that ``evaluate`` shows beside the model's."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lcrjax.backends.blocks import by_blocks
from lcrjax.model.state.days import WEEK, Slots, look_up

Baselines = dict[str, Callable[[np.ndarray], np.ndarray]]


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
    means, slots = _means(y, period or 1), np.arange(period or 1)
    for row in means:
        if len(known := np.flatnonzero(row == row)):
            row[:] = np.interp(slots, known, row[known], period=len(slots))
    return np.where(y == y, y, look_up(means, np.arange(y.shape[1])))


def weekly(y: np.ndarray, period: int | None) -> np.ndarray:
    """Fill with the mean at that weekday and time of day, or else as ``seasonal`` does."""
    usual = look_up(_means(y, WEEK * period), np.arange(y.shape[1])) if period else y
    return np.where((y == y) | np.isnan(usual), seasonal(y, period), usual)


def _means(y: np.ndarray, period: int) -> np.ndarray:
    return by_blocks(lambda a: Slots.of(a, a == a, np.arange(y.shape[1]), period).mean(), y)


def in_time(period: int | None) -> Baselines:
    """Return the baselines that fill each series from its own readings."""
    return {
        "linear": linear,
        "seasonal": functools.partial(seasonal, period=period),
        "weekly": functools.partial(weekly, period=period),
    }


def among_neighbours(neighbours: Callable[[np.ndarray], Any]) -> Baselines:
    """Return the baselines for empty series: the mean of the nearest others, or of all."""

    def fill(count: int | None, y: np.ndarray) -> np.ndarray:
        filled, empty = linear(y), np.isnan(y).all(1)
        everywhere = filled[~empty].mean(0)
        for row, near in zip(np.flatnonzero(empty), neighbours(y)[empty], strict=True):
            near = near[~empty[near]][:count]
            filled[row] = filled[near].mean(0) if count and len(near) else everywhere
        return filled

    counts = {"nearest": 1, "neighbours": 4, "network": None}
    return {name: functools.partial(fill, count) for name, count in counts.items()}
