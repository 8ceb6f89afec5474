"""Find the lasting changes of level in a history, before any model has been fitted to it."""

import numpy as np

from lcrjax.core.robust import median, quantiles
from lcrjax.model.state.context import Window
from lcrjax.model.state.days import WEEK, Days, Slots, look_up
from lcrjax.model.state.parts import blank
from lcrjax.model.terms.steps import Steps

# With fewer weeks, a change cannot be told from the usual.
_WEEKS = 3


@np.errstate(all="ignore")
def find_changes(window: Window, period: int | None, dtype: np.dtype) -> Steps | None:
    """Return the changes that are to be reported. The gain is 1 after the last of them."""
    y, clock = window.y, window.clock
    if not period or len(clock) < _WEEKS * WEEK * period:
        return None
    middle, high = quantiles(y, 0.5, 0.95)
    y = np.minimum(y / high, 2).astype(np.float32)  # a spike must not move a mean
    days = Days.of(clock, np.ones(len(clock), np.float32), period)
    day = np.maximum(clock // period - clock[0] // period, 0)
    folded = days.fold(np.nan_to_num(y))
    moves = folded.max(2) > np.where(days.fold(y == y), folded, np.inf).min(2)
    seen = (y == y) & moves[:, day] & (middle > 0) & ~(y < 0).any(1, keepdims=True)
    seen &= True if window.holidays is None else ~window.holidays[None]

    none = blank(Steps, np.float32, row=len(y))
    level = none
    for _ in range(2):  # the second time, beside a usual week that mixes no levels
        gain = level.gain(np.arange(len(clock)))
        week = np.nan_to_num(Slots.of(y / gain, seen, clock, WEEK * period).mean())
        sums = days.fold(np.where(seen[None], np.stack([y, look_up(week, clock)]), 0)).sum(3)
        observed, expected = (
            sums / (week.reshape(-1, WEEK, period).sum(2) @ days.weekdays + 1e-9)[None]
        )
        ratio = np.where(expected >= 0.5, observed / expected, np.nan)
        first = median(np.where((ratio == ratio).cumsum(1) <= WEEK + 3, ratio, np.nan), 1)
        observed /= np.where(first > 0, first, 1)[:, None]
        found = none.follow(observed, expected, -(clock[0] % period), period, day[-1] + 1)[0]
        factors = np.where(found.told, found.factors, 0)
        level = none._replace(
            base=-factors.sum(1), starts=found.starts, factors=factors, told=found.told
        )
        if not found.told.any():
            return None
    return Steps(*(a.astype(dtype) if a.dtype.kind == "f" else a for a in level))
