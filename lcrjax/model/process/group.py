"""What is known about one group of rows, and the stretches of data that it works on."""

from typing import NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array, Scalar
from lcrjax.model.process.basis import FEW, band_count
from lcrjax.model.process.kernel import Kernel
from lcrjax.model.process.spectrum import Spectrum
from lcrjax.model.state.health import Health
from lcrjax.model.state.parts import blank
from lcrjax.model.state.settings import Settings
from lcrjax.model.terms.calendar import Calendar
from lcrjax.model.terms.scale import Warp

#: The most sensors that share a basis. Its cost per cell grows with their number.
GROUP = 256
#: The same where related sensors have been put together first, so that few partners are parted.
#: A bank that is a quarter larger stays whole.
SORTED_GROUP = 128
# The unobserved steps that part a series' end from its start, as a share of its length. Less is
# faster, and lets the start's level leak into a forecast.
_PADDING = 0.2
# Once that would be more than these days, this smaller share will do.
_AMPLE, _LONG = 3, 0.12
# Days that lie this near a holiday are harder to fill.
_UNREST = 4


class Group(NamedTuple):
    """The parts of a model that are learned together, for the rows that share a basis."""

    warp: Warp
    health: Health
    calendar: Calendar | None
    spectrum: Spectrum

    @classmethod
    def none(cls, members: int, period: int | None, dtype: np.dtype) -> "Group":
        """Return one of the right shapes that knows nothing."""
        sizes = {"row": members, "member": members, "group": None} | day_sizes(period)
        sizes["band"] = band_count(members)
        calendar = blank(Calendar, dtype, **sizes) if period else None
        warp, health = blank(Warp, dtype, **sizes), blank(Health, dtype, **sizes)
        kernel = blank(Kernel, dtype, **sizes) if members <= FEW else None
        return cls(warp, health, calendar, blank(Spectrum, dtype, **sizes)._replace(kernel=kernel))


class Stretch(NamedTuple):
    """A group's data in the model's ``Units``, with gaps up to the DFT's length.

    Attributes:
        y: ``(members, time)``, with NaN in its gaps.
        clock: Each step's place in the week.
        steps: How many of them hold data.
        weights: The confidence in each reading.
        holidays: Whether each step lies on one, and the members' profile there.
        unrest: Whether each step lies near one.
    """

    y: Array
    clock: Array
    steps: Scalar
    weights: Array | None
    holidays: tuple[Array, Array] | None
    unrest: Array | None

    @classmethod
    def of(
        cls,
        y: Array,
        clock: Array,
        length: int,
        weights: Array | None = None,
        holidays: tuple[Array, Array] | None = None,
        around: Array | None = None,
    ) -> "Stretch":
        """Pad the data to this length, and let the clock run on."""
        extra = length - len(clock)

        def padded(a: Array, value: float) -> Array:
            widths = [(0, 0)] * (a.ndim - 1) + [(0, extra)]
            return xp.pad(a, widths, constant_values=np.array(value, a.dtype))

        return cls(
            padded(y, np.nan),
            xp.concatenate([clock, clock[-1] + np.arange(1, extra + 1, dtype=np.int32)]),
            np.int32(len(clock)),
            None if weights is None else padded(weights, 1),
            holidays and (padded(holidays[0], False), holidays[1]),
            None if around is None else padded(abs(around) <= _UNREST, False),
        )


def day_sizes(period: int | None) -> dict[str, int]:
    """Return the sizes of the calendar's axes."""
    return {"slot": period, "harmonic": period // 2 + 1} if period else {}


def padded_length(steps: int, period: int | None) -> int:
    """Return the DFT's length: the ends need not meet, and the day's harmonics fall on bins.

    Many lengths share one, and with it their compiled programs.
    """
    if period:
        days = (
            (steps + period // 2) // period
            + 1
            + int(min(_PADDING * steps / period, max(_AMPLE, _LONG * steps / period)))
        )
        return period * (days if days <= 10 else round_up(days, 3))
    return round_up(max(2 * steps, 16), 1) if steps <= 1024 else round_up(steps + steps // 8, 3)


def window_length(steps: int, settings: Settings) -> int:
    """Return the DFT's length for a model that has been fitted.

    A part of a day cannot resolve the day's harmonics, and so needs no room for them.
    """
    if settings.period and not settings.night and 2 * steps < settings.period:
        return round_up(max(7 * steps // 4, 16), 2)
    return padded_length(steps, settings.period)


def round_up(n: int, bits: int) -> int:
    """Return the next number that has this many significant bits."""
    unit = 2 ** max(n.bit_length() - bits, 0)
    return -(-n // unit) * unit


def group_shape(sensors: int, related: bool = False) -> tuple[int, int]:
    """Return the number and the size of equal groups that hold this many sensors."""
    size = SORTED_GROUP if related and sensors > 1.25 * SORTED_GROUP else GROUP
    groups = -(-sensors // min(size, GROUP))
    if size == SORTED_GROUP:
        groups += groups % 2  # cores come in pairs
    return groups, -(-sensors // groups)
