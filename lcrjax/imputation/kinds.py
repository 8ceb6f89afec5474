"""Series whose fills need more than a model gives: meters that never fall, and angles."""

from collections.abc import Callable, Sequence

import numpy as np

# A series is a meter if it has this many readings and rises, and no fall.
_READINGS, _RISES = 8, 3
# Past its ends, it is taken to go on rising only if it has shown this many readings and a cycle.
_LASTING = 24


def keep_rising(
    fills: np.ndarray, row: np.ndarray, period: int | None, decimals: float, point: bool
) -> None:
    """If ``row`` is a meter, let no fill fall, and keep each between the readings around it.

    For a ``point`` estimate, each gap's rise is shared out by the usual rise at each time of day.
    """
    if (steps := meter_steps(row)) is None:
        return
    span = slice(None) if _lasts(steps, period) else slice(steps[0], steps[-1] + 1)
    if point:
        readings, slot = row[steps].astype(float), np.arange(len(row)) % (period or 1)
        single = np.diff(steps) == 1
        ends, mean = slot[steps[1:][single]], np.ptp(readings) / np.ptp(steps)
        total = np.bincount(ends, np.diff(readings)[single], period or 1)
        usual = (total + 0.1 * mean) / (np.bincount(ends, minlength=period or 1) + 0.1)
        clock = np.cumsum(usual[slot])
        line = np.interp(clock, clock[steps], readings)
        line += np.minimum(clock - clock[steps[0]], 0) + np.maximum(clock - clock[steps[-1]], 0)
        fills[span] = (line if np.isnan(decimals) else line.round(int(decimals)))[span]
    before, after = np.fmax.accumulate(row), np.fmin.accumulate(row[::-1])[::-1]
    fills[span] = np.maximum.accumulate(np.fmin(np.fmax(fills, before), after)[span])


def _lasts(steps: np.ndarray, period: int | None) -> bool:
    """A morning's traffic rises too, and falls again in the evening."""
    return len(steps) >= _LASTING and np.ptp(steps) >= 0.9 * (period or 0)


def meter_steps(row: np.ndarray) -> np.ndarray | None:
    """Return the steps of a meter's readings, or None for any other series."""
    if (row[1:64] < row[: len(row[1:64])]).any():  # most series show it at once
        return None
    steps = np.flatnonzero(~np.isnan(row))
    change = np.diff(row[steps])
    meter = len(steps) >= _READINGS and (change >= 0).all() and (change > 0).sum() >= _RISES
    return steps if meter else None


def on_the_circle(y: np.ndarray, fill: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Fill angles through their sines and cosines, in the range that their readings use."""
    turn = full_turn(y)
    phase = y * (2 * np.pi / turn)
    sine, cosine = np.split(fill(np.vstack([np.sin(phase), np.cos(phase)])), 2)
    angles = np.arctan2(sine, cosine) * turn / (2 * np.pi)
    return np.where((y < 0).any(1, keepdims=True), angles, angles % turn)


def full_turn(y: np.ndarray) -> np.ndarray:
    """Return 360 for each row in degrees, and 2π for one whose readings could be radians."""
    return np.where((abs(y) > 2 * np.pi + 0.01).any(1, keepdims=True), 360, 2 * np.pi)


def unwrapped(estimate: np.ndarray, truth: np.ndarray, rows: Sequence[int]) -> np.ndarray:
    """Turn the angles in these rows by whole circles, so that their errors go the short way."""
    if rows := list(rows):
        turn = full_turn(truth[rows])
        estimate[rows] -= turn * np.nan_to_num(np.round((estimate[rows] - truth[rows]) / turn))
    return estimate
