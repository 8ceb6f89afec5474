"""The last days that a model has seen, and where new data lies beside them."""

from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.interpolation import neighbours
from lcrjax.core.xp import Array, Scalar
from lcrjax.model.state.days import WEEK
from lcrjax.model.state.parts import Axes, part

# The steps of context for data without a period.
_STEPS = 256
#: The days on either side of a holiday that may follow it.
AROUND = 6


def context_steps(period: int | None) -> int:
    """Return how many of the latest steps a model keeps."""
    return WEEK * period if period else _STEPS


class Window(NamedTuple):
    """Data, and all that a model must know of it.

    Attributes:
        y: ``(series, time)`` in the model's order and the data's units, with NaN in its gaps.
        clock: Each step's place in the week. It counts on past the week's end.
        lag: How many steps after the context's end it begins. None if it begins with the
            history, before which no context lies.
        holidays: Whether each step lies on one.
        covariates: ``(covariate, series or 1, time)``. Without them, they are at their means.
        weights: The confidence in each reading.
        verdicts: For data to take in, the ``Reason`` why each reading is rejected, or 0.
        around: Each step's days after the nearest holiday, or ``AROUND + 1`` if that is far.
        context: How many stored steps before it are conditioned on; by default all. Once
            ``after_context`` has put them there, they are its first steps.
    """

    y: Array
    clock: Array
    lag: Scalar | None = None
    holidays: Array | None = None
    covariates: Array | None = None
    weights: Array | None = None
    verdicts: Array | None = None
    around: Array | None = None
    context: int | None = None

    def without(self, hidden: Array) -> "Window":
        """Return the same with more gaps."""
        return self._replace(y=xp.where(hidden, np.nan, self.y))

    def on_holidays(self, holidays: Array | None, period: int | None) -> "Window":
        """Return the same with this mask of steps, and the days around those."""
        if holidays is None or not period:
            return self._replace(holidays=holidays)
        day = xp.maximum(self.clock // period - self.clock[0] // period, 0)
        days = xp.scatter(np.zeros(len(day) // period + 2, np.int32), day, holidays, "add") > 0
        return self._replace(holidays=holidays, around=xp.take(days_around(days), day))


def days_around(holiday: Array) -> Array:
    """Return ``Window.around`` for days, given which of them are holidays."""
    (before, after), day = neighbours(holiday), np.arange(len(holiday), dtype=np.int32)
    since = xp.where(before < 0, AROUND + 1, day - before)
    until = xp.where(after == len(day), AROUND + 1, after - day)
    return xp.where(until < xp.minimum(since, AROUND + 1), -until, xp.minimum(since, AROUND + 1))


@part
class Context(NamedTuple):
    """The latest steps.

    Attributes:
        readings: In the model's units, with zero in their gaps.
        seen: Where those readings are.
        taught: Those of them that the calendar has learned from.
        clock: Their places in the week.
        dated: Whether the place 0 is known to be a Monday's midnight.
    """

    readings: Annotated[Array, Axes("row recent")]
    seen: Annotated[Array, Axes("row recent", bool)]
    taught: Annotated[Array, Axes("row recent", bool)]
    clock: Annotated[Array, Axes("recent", np.int32)]
    dated: Annotated[Array, Axes("", bool)]

    @classmethod
    def of(cls, y: Array, clock: Array, dated: Array, size: int) -> "Context":
        """Keep the last steps. Where there are too few, the clock is counted back."""
        lack = max(size - len(clock), 0)
        y = xp.pad(y[:, -size:], [(0, 0), (lack, 0)], constant_values=np.nan)
        clock = xp.concatenate([clock[0] + np.arange(-lack, 0, dtype=np.int32), clock[-size:]])
        return cls(
            xp.where(xp.isfinite(y), y, 0), xp.isfinite(y), xp.isfinite(y), clock % size, dated
        )

    def clock_at(self, lag: Scalar, steps: int) -> Array:
        """Return the clock of so many steps, from ``lag`` steps after the context's end."""
        size, since = len(self.clock), np.arange(steps, dtype=np.int32)
        inside = xp.clip(since + lag, -size, -1)
        clock = xp.take(self.clock, inside + size) + since + lag - inside
        return _unwrapped(clock, clock[0] % size + since, size)

    def steps_for(self, window: Window) -> int:
        """Return how many of its steps a window is conditioned on."""
        size = 0 if window.lag is None else len(self.clock)
        return size if window.context is None else min(window.context, size)

    def before(self, lag: Scalar, steps: int) -> Array:
        """Return the readings of so many steps before data with this lag, with NaN in gaps."""
        size = len(self.clock)
        index = np.arange(size - steps, size, dtype=np.int32) + lag
        seen = xp.take(self.seen, index, 1) & ((index >= 0) & (index < size))[None]
        return xp.where(seen, xp.take(self.readings, index, 1), np.nan)

    def leading(self, window: Window, steps: int) -> Array:
        """Return the clock of so many steps ``before`` a window, and then the window's own."""
        assert window.lag is not None
        even = window.clock[0] + np.arange(-steps, 0, dtype=np.int32)
        past = _unwrapped(self.clock_at(window.lag - steps, steps), even, len(self.clock))
        return xp.concatenate([past, window.clock])


def _unwrapped(clock: Array, even: Array, week: int) -> Array:
    """Move each place by whole weeks, to lie nearest to a clock that never jumps."""
    return even + (clock - even + week // 2) % week - week // 2
