"""Put back the nights of data that holds only a part of each day, such as its opening hours.

There, one day's last step and the next day's first lie side by side but hours apart. A stationary
process would take the jump between them for noise at every step.
"""

from typing import Any, NamedTuple

import numpy as np

from lcrjax.backends.planning import fast_length
from lcrjax.core import xp
from lcrjax.core.robust import median
from lcrjax.core.xp import Array

# The changes from one day to the next must vary this many times as much as those beside them, over
# at least this many pairs of readings. By chance, the logarithm of that ratio can reach the third
# number over the root of the pairs.
_JUMP, _PAIRS, _CHANCE = 1.75, 48, 7.0
# The steps of a night. More part the days hardly better, and cost time.
_NIGHT = 12
#: Whole days have these steps. A trace does not look for their nights, which would double its size.
WHOLE_DAYS = (24, 48, 72, 96, 144, 240, 288, 480, 720, 1440)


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


def night_steps(period: int | None) -> int:
    """Return the steps to insert after each day, if there are nights to put back."""
    return fast_length(period + _NIGHT) - period if period else 0


@np.errstate(all="ignore")
def lacks_nights(y: Array, period: int | None) -> Array:
    """Say whether the days of ``(sensors, time)`` fail to join up."""
    if not period or period < 4 or y.shape[1] < 4 * period:
        return np.False_
    around = np.arange(period, y.shape[1] - 1, period, dtype=np.int32)
    change = xp.diff(y[:, around[None] + np.arange(-2, 2, dtype=np.int32)[:, None]], axis=1)
    count = xp.isfinite(change).sum(2, y.dtype)
    spread = xp.nan_to_num(abs(change - median(change, 2)[..., None])).sum(2) / count
    before, across, after = xp.nan_to_num(spread / spread.sum(1, keepdims=True)).sum(0)
    pairs = count.sum(0).min()
    jump = xp.maximum(_JUMP, xp.exp(_CHANCE / xp.sqrt(pairs)))
    return (pairs >= _PAIRS) & (across > jump * xp.maximum(before, after))
