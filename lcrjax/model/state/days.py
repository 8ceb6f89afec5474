"""Cut steps into days by the wall clock, and average over those."""

from typing import NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.interpolation import neighbours
from lcrjax.core.xp import Array

WEEK = 7
#: In an update, what a day has taught halves with every so many days that follow it.
HALF_LIFE = 84.0


def day_or_like(period: int | None) -> int:
    """Return the steps in a day, or a length that stands in for it in data without one."""
    return period or 48


def by_day(a: Array, day: int) -> Array:
    """Cut ``(series, time)`` into days from its first step on, and fill the last with zeros."""
    return xp.pad(a, [(0, 0), (0, -a.shape[1] % day)]).reshape(len(a), -1, day)


class Days(NamedTuple):
    """A stretch of steps as ``(day, slot)``.

    Attributes:
        steps: The step of each; past the end where there is none.
        weekdays: ``(weekday, day)``, 1 where they match.
        lit: 1 at each near which some sensor has a reading, and else 0.
    """

    steps: Array
    weekdays: Array
    lit: Array

    @classmethod
    def of(cls, clock: Array, lit: Array, period: int) -> "Days":
        """Cut up the steps whose places in the week are ``clock``."""
        steps, first = len(clock), clock[0] // period
        count = steps // period + 2
        place = xp.clip(clock - first * period, 0, count * period)
        nowhere = np.full(count * period + 1, steps, np.int32)
        index = xp.scatter(nowhere, place, np.arange(steps, dtype=np.int32), "min")
        index = index[:-1].reshape(count, period)
        weekday = (first + np.arange(count, dtype=np.int32)) % WEEK
        match = weekday[None] == np.arange(WEEK, dtype=np.int32)[:, None]
        days = cls(index, match.astype(lit.dtype), lit)
        return days._replace(lit=days.fold(lit))

    def fold(self, x: Array) -> Array:
        """Turn ``(..., time)`` into ``(..., day, slot)``."""
        steps, before = x.shape[-1], [(0, 0)] * (x.ndim - 1)
        places = self.steps.ravel()
        # Where no clock has changed, a copy is several times as fast.
        if xp.surely((xp.diff(places) == 1).sum() == steps):
            first = places.argmin()
            whole = xp.pad(x, [*before, (first, len(places) - first - steps)])
            return whole.reshape(*x.shape[:-1], *self.steps.shape)
        return xp.take(xp.pad(x, [*before, (0, 1)]), self.steps, -1)


def lit_steps(seen: Array, period: int) -> Array:
    """Return how far each step counts as seen: 1 near a reading of any sensor, and 0 far off."""
    before, after = neighbours(seen.any(0))
    step, far = np.arange(len(before), dtype=np.int32), 2**30
    since = xp.where(before < 0, far, step - before)
    depth = xp.minimum(since, xp.where(after == len(step), far, after - step)).astype(np.float32)
    near, dark = max(period / 16, 1), max(period / 4, 2)
    return xp.clip((dark - depth) / (dark - near), 0, 1)


class Slots(NamedTuple):
    """The ``total`` and the ``number`` of each series' readings in each slot of a period."""

    total: Array
    number: Array

    @classmethod
    def of(cls, x: Array, seen: Array, clock: Array, period: int) -> "Slots":
        """Add up ``(series, time)``."""
        days = Days.of(clock, np.ones(len(clock), x.dtype), period)
        return cls(*days.fold(xp.stack([xp.where(seen, x, 0), seen.astype(x.dtype)])).sum(2))

    def pooled(self, width: float) -> "Slots":
        """Let each take in those around it, by a Gaussian window of this width."""
        period, c = self.total.shape[1], xp.rfft(xp.stack(self))
        window = np.exp(-((2 * np.pi * width * np.fft.rfftfreq(period)) ** 2) / 2)
        total, count = xp.irfft(c * window.astype(c.dtype)[None, None], period)
        return Slots(total, xp.maximum(count, 0))

    def mean(self, weight: float = 0, prior: Array | float = 0) -> Array:
        """Return the profile. ``prior`` counts as ``weight`` readings. With neither, it is NaN."""
        return (self.total + weight * prior) / (self.number + weight)


def look_up(table: Array, clock: Array) -> Array:
    """Return a profile, whose first axis is the series, at these places of the clock."""
    slots = table.reshape(len(table), -1)
    return xp.take(slots, clock % slots.shape[1], 1)
