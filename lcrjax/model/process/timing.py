"""The time axis on which a group is stationary: with its nights put back, and no member lagging.

Data may hold only a part of each day, such as its opening hours. One day's last step and the next
day's first then lie side by side but hours apart, and a stationary process would take the jump
between them for noise at every step.
"""

from typing import NamedTuple

import numpy as np

from lcrjax.backends.planning import fast_length
from lcrjax.core import xp
from lcrjax.core.robust import median
from lcrjax.core.xp import Array, Scalar

# The changes from one day to the next must vary this many times as much as those beside them, over
# at least this many pairs of readings. By chance, the logarithm of that ratio can reach the third
# number over the root of the pairs.
_JUMP, _PAIRS, _CHANCE = 1.75, 48, 7.0
# The steps of a night. More part the days hardly better, and cost time.
_NIGHT = 12
#: Whole days have these steps. A trace does not look for their nights, which would double its size.
WHOLE_DAYS = (24, 48, 72, 96, 144, 240, 288, 480, 720, 1440)


class Timing(NamedTuple):
    """How padded data, which begins at slot ``phase`` of a day, is laid out for the process.

    Attributes:
        night: The unobserved steps to put after each day.
        delays: The steps by which each member lags, if any can.
    """

    period: int | None
    night: int
    phase: Scalar
    delays: Array | None = None

    @property
    def day(self) -> int | None:
        """The steps in a day, with its night."""
        return self.period and self.period + self.night

    def enter(self, a: Array, mode: str = "constant") -> Array:
        """Return ``(members, time)`` on the process's axis. Its end wraps round, as in the DFT."""
        return self.advance(self.with_nights(a, mode))

    def leave(self, a: Array) -> Array:
        """Undo ``enter``."""
        a = self.advance(a, -1)
        if not (self.period and self.night):
            return a
        days = a.reshape(*a.shape[:-1], -1, self.period + self.night)[..., : self.period]
        return xp.roll(days.reshape(*a.shape[:-1], -1), -self.phase, -1)

    def with_nights(self, a: Array, mode: str = "constant") -> Array:
        """Add the nights to the last axis, as zeros."""
        if not (self.period and self.night):
            return a
        days = xp.roll(a, self.phase, -1).reshape(*a.shape[:-1], -1, self.period)
        return xp.pad(days, [(0, 0)] * a.ndim + [(0, self.night)], mode).reshape(*a.shape[:-1], -1)

    def advance(self, a: Array, sign: int = 1) -> Array:
        """Shift each member earlier by its delay, or with a negative ``sign`` later."""
        if self.delays is None or xp.surely(~self.delays.any()):
            return a
        return xp.pick(a, (xp.iota(a.shape) + sign * self.delays[:, None]) % a.shape[1])


def night_steps(period: int | None) -> int:
    """Return the steps to insert after each day, if there are nights to put back."""
    return fast_length(period + _NIGHT) - period if period else 0


@np.errstate(all="ignore")
def lacks_nights(y: Array, period: int | None) -> Scalar:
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
