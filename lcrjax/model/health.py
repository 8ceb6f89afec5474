"""How well a model knows each series."""

from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.parts import Axes, part

# A series with readings on this many days is learned, even if the others have far more.
_LEAST_DAYS = 7
# Counting stops here, far below the end of the type.
_PLENTY = 2**20


@part
class Health(NamedTuple):
    """Each row's standing.

    Attributes:
        learned: Whether it had enough history for the calendar and the spectrum.
        mature: Whether it has so much that it borrows from no partner.
        readings: How many it has had.
        mean: Its mean reading of late, for when it must borrow and has none in view.
    """

    learned: Annotated[Array, Axes("row", bool)]
    mature: Annotated[Array, Axes("row", bool)]
    readings: Annotated[Array, Axes("row", np.int32)]
    mean: Annotated[Array, Axes("row")]

    @classmethod
    def of(cls, y: Array, sound: Array, varies: Array, day: int) -> "Health":
        """Judge a history. A mature series has half as many days as the average one."""
        by_day = xp.pad(sound, [(0, 0), (0, -y.shape[1] % day)]).reshape(len(y), -1, day)
        days = xp.where(varies, by_day.any(2).sum(1, np.int32), 0)
        mature = varies & (2 * days * varies.sum(dtype=np.int32) >= days.sum(dtype=np.int32))
        none = xp.zeros_like(days)
        return cls(mature | (days >= _LEAST_DAYS), mature, none, none.astype(y.dtype)).after(y, 0)

    def after(self, y: Array, old: int) -> "Health":
        """Take in readings, of which those in the first ``old`` steps have been counted."""
        seen = xp.isfinite(y)
        count, total = seen.sum(1, y.dtype), xp.where(seen, y, 0).sum(1)
        return self._replace(
            readings=xp.minimum(self.readings + seen[:, old:].sum(1, np.int32), _PLENTY),
            mean=xp.where(count > 0, total / xp.maximum(count, 1), self.mean),
        )
