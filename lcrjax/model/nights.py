"""Put back the nights of data that holds only a part of each day, such as its opening hours.

There, one day's last step and the next day's first lie side by side but hours apart. A stationary
process would take the jump between them for noise at every step.
"""

from typing import Any, NamedTuple

import numpy as np

from lcrjax.backends.planning import fast_length
from lcrjax.core import xp

# The changes from one day to the next must vary this many times as much as those beside them, over
# at least this many pairs of readings. By chance, the logarithm of that ratio can reach the third
# number over the root of the pairs.
_JUMP, _PAIRS, _CHANCE = 1.75, 48, 7.0
# The steps of a night. More part the days hardly better, and cost time.
_NIGHT = 12


class Nights(NamedTuple):
    """``night`` unobserved steps after each day of padded data, which begins at slot ``phase``."""

    period: int | None
    night: int
    phase: Any

    @classmethod
    def of(cls, clock: Any, period: int | None, night: int) -> "Nights":
        """Return those of data with this clock."""
        return cls(period, night, clock[0] % (period or 1))

    def insert(self, a: Any, mode: str = "constant") -> Any:
        """Add the nights to the last axis, as zeros. Its end wraps round, as in the DFT."""
        if not self.night:
            return a
        days = xp.roll(a, self.phase, -1).reshape(*a.shape[:-1], -1, self.period)
        return xp.pad(days, [(0, 0)] * a.ndim + [(0, self.night)], mode).reshape(*a.shape[:-1], -1)

    def remove(self, a: Any) -> Any:
        """Undo ``insert``."""
        if not (self.period and self.night):
            return a
        days = a.reshape(*a.shape[:-1], -1, self.period + self.night)[..., : self.period]
        return xp.roll(days.reshape(*a.shape[:-1], -1), -self.phase, -1)


def find_night(y: np.ndarray, period: int | None) -> int:
    """Return the steps to insert after each day of ``(sensors, time)``; 0 if its days join up."""
    if not period or period < 4 or y.shape[1] < 4 * period:
        return 0
    around = np.arange(period, y.shape[1] - 1, period) + np.arange(-2, 2)[:, None]
    with np.errstate(all="ignore"):
        change = np.ma.masked_invalid(np.diff(y[:, around].astype(float), axis=1))
        spread = abs(change - np.ma.median(change, 2, keepdims=True)).mean(2)
        before, across, after = (spread / spread.sum(1, keepdims=True)).filled(0).sum(0)
    pairs = change.count((0, 2)).min()
    if pairs < _PAIRS or across <= max(_JUMP, np.exp(_CHANCE / pairs**0.5)) * max(before, after):
        return 0
    return fast_length(period + _NIGHT) - period
