"""Screen smooth measurements, such as a river's temperature, which move little in one step.

They have weather and seasons of their own, so no usual week can say what they should read. But they
do not jump, and they do not stand quite still.
"""

from typing import Any

import numpy as np

from lcrjax.core.robust import central
from lcrjax.model.state.health import Reason
from lcrjax.model.terms.stuck import run_lengths, stuck_length

# A series is smooth if nine readings in ten lie within this share of its range from the line
# between their neighbours. Counts, and speeds with their jams, stray several times as far.
_SMOOTH, _LEAST_READINGS = 0.025, 48
# A jump is this many times such a step, and this many times the steps around it.
_JUMP, _LOCAL = 6.0, 5.0
# With more than this share of its readings in excursions, those are a series' nature.
_RARE = 0.05
# The steps on each side that show how lively a series is just then.
_AROUND = 12
# Equal readings are stuck if the steps around them would have moved this many times the last digit.
_STILL = 20.0
# Or if they last this many times as long as all but a hundredth of the series' other runs.
_LONGER = 3.0


def is_smooth(values: np.ndarray) -> bool:
    """Say whether these readings of a series are."""
    if len(values) < _LEAST_READINGS:
        return False
    low, high = central(values[:: len(values) // 1024 + 1])
    bends = abs(np.diff(values, 2)) / 2
    # One that seldom moves at all, such as rain, is not smooth but sparse.
    if np.count_nonzero(bends) < 0.2 * len(bends) or np.count_nonzero(
        bends < 0.06 * (high - low)
    ) <= 0.9 * len(bends):
        return False
    rounding = min(
        2.01 * bends[bends > 1e-9 * (high - low)].min(initial=np.inf), 0.06 * (high - low)
    )
    return bool((bends < max(_SMOOTH * (high - low), rounding)).mean() > 0.9)


def smooth_faults(values: np.ndarray, steps: np.ndarray, period: int | None) -> np.ndarray:
    """Return a ``Reason`` for each of a series' readings, which lie at these steps."""
    found, change = np.zeros(len(values), np.uint8), np.diff(values) / np.sqrt(np.diff(steps))
    size, day = abs(change), stuck_length(period)
    quantum = abs(np.diff(values))[size > 0].min()
    usual = max(np.quantile(size, 0.9), quantum)

    def lively(first: Any, last: Any) -> float:
        around = np.r_[size[max(first - _AROUND, 0) : first], size[last + 1 : last + 1 + _AROUND]]
        return float(np.quantile(around, 0.6)) if len(around) else 0.0

    # An excursion jumps away, and within a day jumps back to about where it left.
    jumps, done = np.flatnonzero(size > _JUMP * usual), -1
    for i in jumps:
        if i <= done or size[i] < _LOCAL * lively(i, i):
            continue
        later = np.arange(i + 2, np.searchsorted(steps, steps[i] + day))
        away = (values[i + 1 : i + 1 + len(later)] - values[i]) * np.sign(change[i])
        peak = np.maximum.accumulate(away)
        left = (values[later] - values[i]) * np.sign(change[i])
        # A flood also comes at once, but it ebbs slowly.
        if not (left < peak / 3).any():
            continue
        back = (left < peak / 3).argmax()
        if -change[later[back] - 1] * np.sign(change[i]) > max(peak[back] / 6, _JUMP / 2 * usual):
            done = int(later[back]) - 1
            while (
                done + 1 < len(size) and -change[done + 1] * np.sign(change[i]) > _JUMP / 2 * usual
            ):
                done += 1
            found[i + 1 : done + 1] = Reason.SPIKE

    if np.mean(found > 0) > _RARE:
        found[:] = 0

    lengths, ends = run_lengths(np.r_[False, size == 0])
    longest = np.quantile(lengths[ends], 0.99)
    for last in np.flatnonzero(ends & (lengths >= max(day // 8, 5))):
        first = last - lengths[last] + 1
        # At the end of its range a series may rest, as water does at freezing.
        inside = np.mean(values < values[last]) > 0.02 and np.mean(values > values[last]) > 0.02
        moves = lengths[last] * lively(first, last - 1) > _STILL * quantum
        if inside and (moves or lengths[last] > _LONGER * longest):
            found[first + 1 : last + 1] = Reason.STUCK
    return found
