"""How well a model knows each series, and whether its detector works."""

import enum
from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array, Scalar
from lcrjax.model.state.days import by_day
from lcrjax.model.state.parts import Axes, part

# A series with readings on this many days is learned, even if the others have far more.
_LEAST_DAYS = 7
#: Fewer readings say nothing about how far a series strays, so its intervals are unbounded.
LEAST_READINGS = 4
# A series leans wholly on donors with the first share of the most days, and not with the second.
_SUPPORT = (0.2, 0.6)
# Counting stops here, far below the end of the type.
_PLENTY = 2**20


class Reason(enum.IntEnum):
    """Why a reading is rejected."""

    SENTINEL = 1
    STUCK = 2
    ZEROS = 3
    SPIKE = 4
    HALVED = 5
    DOUBLED = 6
    LEVEL = 7
    LISTED = 8


@part
class Status(NamedTuple):
    """What screening has last found of each detector.

    Attributes:
        fault: The ``Reason`` of a fault that goes on, or 0.
        since: The step from which it has been so.
        heard: The step after its last reading.
        value: Its last reading, in the model's units.
        elsewhere: The step at which the data broke off before a jump in time, or at which data
            ended that was too far ahead to take in; else 0.
    """

    fault: Annotated[Array, Axes("series", np.uint8)]
    since: Annotated[Array, Axes("series", np.int32)]
    heard: Annotated[Array, Axes("series", np.int32)]
    value: Annotated[Array, Axes("series")]
    elsewhere: Annotated[Array, Axes("", np.int32)]

    def after(self, y: Array, verdicts: Array | None, first: Scalar) -> "Status":
        """Take in readings from this step on, with those that were rejected."""
        seen, step = xp.isfinite(y), xp.iota(y.shape)
        heard = xp.where(seen, step + 1 + first, self.heard[:, None]).max(1).astype(np.int32)
        faults = xp.zeros_like(y, np.uint8) if verdicts is None else verdicts
        seen = seen & (faults != Reason.SPIKE) & (faults != Reason.LISTED)
        last = xp.where(seen, step, -1).max(1, keepdims=True)
        fault = xp.where(last[:, 0] < 0, self.fault, xp.pick(faults, last)[:, 0])
        other = xp.where(seen & (faults != fault[:, None]), step, -1).max(1, keepdims=True)
        begins = xp.where(seen & (step > other), step, y.shape[1]).min(1) + first
        return self._replace(
            fault=fault,
            heard=heard,
            since=xp.where((fault == self.fault) & (other[:, 0] < 0), self.since, begins).astype(
                np.int32
            ),
            value=xp.where(last[:, 0] < 0, self.value, xp.nan_to_num(xp.pick(y, last)[:, 0])),
        )


@part
class Health(NamedTuple):
    """Each row's standing.

    Attributes:
        learned: Whether it had enough history for the calendar and the spectrum.
        days: The days of that history on which it had readings.
        readings: How many it has had.
        mean: Its mean reading of late, for when it must borrow and has none in view.
        status: Its detector's faults. One group's share lacks it.
    """

    learned: Annotated[Array, Axes("row", bool)]
    days: Annotated[Array, Axes("row", np.int32)]
    readings: Annotated[Array, Axes("row", np.int32)]
    mean: Annotated[Array, Axes("row")]
    status: Status | None

    @classmethod
    def of(cls, y: Array, sound: Array, varies: Array, day: int) -> "Health":
        """Judge a history. Half as many days as the average series has are enough to learn from."""
        days = xp.where(varies, by_day(sound, day).any(2).sum(1, np.int32), 0)
        enough = varies & (2 * days * varies.sum(dtype=np.int32) >= days.sum(dtype=np.int32))
        none = xp.zeros_like(days)
        learned = enough | (days >= _LEAST_DAYS)
        return cls(learned, days, none, none.astype(y.dtype), None).after(y, 0)

    def support(self) -> Array:
        """Return how far each row stands on its own history, from 0 to 1."""
        share = self.days.astype(self.mean.dtype) / xp.maximum(self.days.max(), 1).astype(
            self.mean.dtype
        )
        own = xp.clip((share - _SUPPORT[0]) / (_SUPPORT[1] - _SUPPORT[0]), 0, 1)
        return xp.where(self.learned, own, 0)

    def after(self, y: Array, old: int) -> "Health":
        """Take in readings, of which those in the first ``old`` steps have been counted."""
        seen = xp.isfinite(y)
        count, total = seen.sum(1, y.dtype), xp.where(seen, y, 0).sum(1)
        return self._replace(
            readings=xp.minimum(self.readings + seen[:, old:].sum(1, np.int32), _PLENTY),
            mean=xp.where(count > 0, total / xp.maximum(count, 1), self.mean),
        )
