"""The level: how far each day lies above or below the usual week.

    y = gain·(usual + shift)

Its lasting ``steps`` and its annual ``cycle`` make the gain and the shift. What drifts from day to
day is left to the slowest frequencies of the process, of which the ``network`` shares a part.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.chance import ndtr, signs
from lcrjax.core.xp import Array, Scalar
from lcrjax.model.state.context import Window
from lcrjax.model.state.parts import Axes, part
from lcrjax.model.terms.cycle import Cycle
from lcrjax.model.terms.scale import Units
from lcrjax.model.terms.steps import Steps

# A step that is in doubt ends between the old level and this many times its departure.
_DOUBT = 1.2


class Gain(NamedTuple):
    """A level at some steps. Each field is None where it would change nothing."""

    factor: Array | None = None
    shift: Array | None = None

    def remove(self, y: Array) -> Array:
        """Return values as they would be on a usual day."""
        y = y if self.factor is None else y / self.factor
        return y if self.shift is None else y - self.shift

    def apply(self, usual: Array) -> Array:
        """Undo ``remove``."""
        x = usual if self.shift is None else usual + self.shift
        return x if self.factor is None else x * self.factor


@part
class Level(NamedTuple):
    """Each row's level over time.

    Attributes:
        steps: Its lasting changes, and the latest days, which decide the next.
        cycle: The annual one, if the history was long enough.
        network: The correlation of one group's drift with another's.
    """

    steps: Steps
    cycle: Cycle | None
    network: Annotated[Array, Axes("")]

    def gain(self, first: Scalar, window: Window, period: int, units: Units) -> Gain:
        """Return the level in a window that begins at this step of the history."""
        dtype, shift = window.y.dtype, None
        factor = self.steps.gain(first + np.arange(len(window.clock), dtype=np.int32)).astype(dtype)
        if self.cycle:
            season = self.cycle.factor(first, window, period).astype(dtype)
            origin = units.undo(self.cycle.origin.astype(dtype))
            factor, shift = factor * season, origin * (1 / season - 1)
        return Gain(None if xp.surely((factor == 1).all()) else factor, shift)

    @property
    def settled(self) -> Scalar:
        """Whether no row has a step in doubt."""
        return ~self.steps.doubt.any()

    def unsettled(self, normal: Array) -> Array:
        """Return the share by which the latest level errs, for a normal value of each row.

        That is 0 unless a step is in doubt. It may then last or not, and anything between.
        """
        doubt = self.steps.doubt[:, None]
        return xp.expm1(_DOUBT * doubt * ndtr(xp.where(doubt < 0, -normal, normal)))


def daily_draw(
    seed: Array, shape: tuple[int, int], day: int, dtype: np.dtype, mix: Callable[[Array], Array]
) -> Array:
    """Return levels of variance 1, which run smoothly through a random value for each day.

    ``mix`` correlates the series' values.
    """
    place = np.arange(shape[1]) / day
    values = mix(signs(seed, (shape[0], int(place[-1]) + 2, 4), dtype).sum(2) / 2)
    angle, first = np.pi / 2 * (place % 1), place.astype(np.int32)
    left, right = (f(angle).astype(dtype)[None] for f in (np.cos, np.sin))
    return left * values[:, first] + right * values[:, first + 1]


def network_share(drifts: Array) -> Array:
    """Return ``Level.network``, given each group's mean residual on each day."""
    drifts = drifts - drifts.mean(1, keepdims=True)
    unit = drifts * xp.rsqrt((drifts**2).sum(1, keepdims=True) + 1e-12)
    pairs = max(len(unit) * (len(unit) - 1), 1)
    return xp.clip(((unit.sum(0) ** 2).sum() - (unit**2).sum()) / pairs, 0, 1)
