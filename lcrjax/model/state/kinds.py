"""What each series is, and what the user has said of it."""

from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.backends.blocks import by_blocks
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.state.meters import find_meters
from lcrjax.model.state.parts import Axes, part, static

#: A cell is a low count below this mean. So is a series with nine tenths of its readings below it.
LOW = 4.0
#: The largest count that is drawn.
MOST = 40
# The steps that show whether a series is a switch.
_SAMPLE = 4096


@static
class Constraints(NamedTuple):
    """What was said. It is static, so that a bound keeps all its digits without x64.

    Attributes:
        lower: Each series' least fill, and last that of a new series; None where none was given.
            It is empty if none was given at all.
        upper: The greatest, likewise.
        sums: For each identity, the total's series and then those of its parts.
        angles: Each direction's series, and its full turn.
        missing: The values that stand for a gap in an array.
        meters: Each series that is a meter, or none, whatever its readings show.
    """

    lower: tuple[float | None, ...] = ()
    upper: tuple[float | None, ...] = ()
    sums: tuple[tuple[int, ...], ...] = ()
    angles: tuple[tuple[int, float], ...] = ()
    missing: tuple[float, ...] = ()
    meters: tuple[tuple[int, bool], ...] = ()

    @property
    def directions(self) -> np.ndarray:
        """The series that are angles."""
        return np.array([series for series, _ in self.angles], np.int32)

    def settle(self, meters: Array) -> Array:
        """Return which series are meters, given those that look like one."""
        if not self.meters:
            return meters
        series, said = map(np.array, zip(*self.meters, strict=True))
        return xp.scatter(meters, series, said)

    def turns(self, dtype: np.dtype) -> np.ndarray:
        """Return their full turns, as a column."""
        return np.array([turn for _, turn in self.angles], dtype)[:, None]

    def turn_of_each(self, series: int) -> np.ndarray:
        """Return each series' full turn, or 0."""
        return xp.scatter(np.zeros(series), self.directions, self.turns(np.dtype(float))[:, 0])

    def sources(self, series: int) -> np.ndarray:
        """Return the series behind each row."""
        return np.concatenate([np.arange(series, dtype=np.int32), self.directions])

    def encode(self, y: Array) -> Array:
        """Return the rows of these series: an angle becomes its sine, and its cosine comes last."""
        if not self.angles:
            return y
        phase = y[self.directions] * (2 * np.pi / self.turns(y.dtype))
        return xp.vstack([xp.scatter(y, self.directions, xp.sin(phase)), xp.cos(phase)])

    def decode(self, rows: Array) -> Array:
        """Undo ``encode``, with angles within half a turn of zero."""
        if not self.angles:
            return rows
        x, cosine = rows[: -len(self.angles)], rows[-len(self.angles) :]
        share = xp.arctan2(x[self.directions], cosine) / (2 * np.pi)
        return xp.scatter(x, self.directions, share * self.turns(x.dtype))

    def shortest(self, difference: Array) -> Array:
        """Return differences of the series, in which an angle goes the short way round."""
        if not self.angles:
            return difference
        own, turns = difference[self.directions], self.turns(difference.dtype)
        return xp.scatter(difference, self.directions, own - turns * xp.round(own / turns))

    def decode_reach(self, reach: Array, rows: Array, side: Array | int) -> Array:
        """Return how far the series move to one side, if their rows may move by ``reach``."""
        if not self.angles:
            return reach
        own, last = self.directions, np.s_[-len(self.angles) :]
        across = (rows[last] * reach[own]) ** 2 + (rows[own] * reach[last]) ** 2
        radians = xp.sqrt(across + 1e-12) / (rows[own] ** 2 + rows[last] ** 2 + 1e-12)
        share = xp.minimum(xp.nan_to_num(radians, nan=np.pi) / (2 * np.pi), 0.5)
        return xp.scatter(reach[: last.start], own, side * share * self.turns(rows.dtype))

    def marked(self, y: Array) -> Array:
        """Return an array with NaN for each value that stands for a gap."""
        for value in self.missing:
            y = xp.where(y == value, np.nan, y)
        return y


@part
class Kinds(NamedTuple):
    """What the readings have shown of each series, and the ``constraints`` that were said.

    Attributes:
        signed: Whether it has been negative. If not, neither is a fill.
        whole: Whether it has held whole numbers only.
        switches: Whether it mostly stays as it was a step before, which no count does.
        meters: Whether it is a running total. None if no series is.
        nights: Whether the days have nights between them that the data lacks, where that was
            traced. Otherwise it is None, and the model's settings tell.
    """

    constraints: Constraints
    signed: Annotated[Array, Axes("series", bool)]
    whole: Annotated[Array, Axes("series", bool, True)]
    switches: Annotated[Array, Axes("series", bool)]
    meters: Annotated[Array, Axes("series", bool)] | None
    nights: Annotated[Array, Axes("", bool)] | None

    @classmethod
    def of(cls, constraints: Constraints, y: Array, nights: Array | None = None) -> "Kinds":
        """Look at a history."""
        no = xp.zeros_like(y[:, 0], bool)
        return cls(constraints, no, ~no, by_blocks(_stays, y), no, nights).after(y, ~no)

    def after(self, y: Array, young: Array) -> "Kinds":
        """Return what holds once ``y`` is seen too. A ``young`` series may prove to be a meter."""
        signed, broken = by_blocks(lambda a: ((a < 0).any(1), (xp.floor(a) < a).any(1)), y)
        meters = self.meters
        if meters is not None:
            meters = self.constraints.settle(by_blocks(find_meters, y, meters, young))
        return self._replace(signed=self.signed | signed, whole=self.whole & ~broken, meters=meters)

    def pruned(self) -> "Kinds":
        """Leave out the meters if there are none, so that no program holds code for them."""
        return (
            self._replace(meters=None)
            if self.meters is None or xp.surely(~self.meters.any())
            else self
        )


def _stays(y: Array) -> Array:
    """From one step to the next, a count changes by a square of twice its mean or more."""
    change = xp.diff(y[:, :_SAMPLE], axis=1)
    level = xp.where(change == change, y[:, 1:_SAMPLE], 0)
    return 4 * xp.nan_to_num(change**2).sum(1) < level.sum(1)


def full_turn(y: np.ndarray) -> float:
    """Return 2π for readings that could be radians, and else 360."""
    return 360.0 if (abs(y) > 2 * np.pi + 0.01).any() else 2 * np.pi
