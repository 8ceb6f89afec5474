"""Choose the readings to hide, so that their errors stand for those of the real gaps."""

from typing import NamedTuple

import numpy as np

from lcrjax.backends.blocks import by_blocks
from lcrjax.core import xp
from lcrjax.core.chance import uniform
from lcrjax.core.xp import Array, Scalar
from lcrjax.model.state.days import day_or_like
from lcrjax.model.terms.stuck import pack
from lcrjax.tuning.holdout import check_pattern, draw

# A model will meet other gaps than its history has. So these shares of the series' days, of single
# cells and of all series' days are hidden too. More make the trial harder than the real task.
_DAYS, _POINTS, _LOST_DAYS = 0.04, 0.01, 0.03
# Their errors count this much, so that they speak mainly where the real gaps are silent.
_OTHERS = 0.3
# A history of this many days can spare a lost one, and a shorter one as large a share.
_SPARE = 14
# The hidden cells that calibrate: about this many in all, and within these limits for a series.
_PICKED, _FEWEST, _MOST = 2**16, 32, 4096


class HoldOut(NamedTuple):
    """The ``hidden`` readings, and those of them that are ``like`` the pattern asked for."""

    hidden: Array
    like: Array


class Plan(NamedTuple):
    """How a bank's cells are hidden.

    Attributes:
        order: The series in the order in which they are drawn for.
        period: The steps in a day, if that is known.
        phase: The first step's place in its day.
        others: Whether to add other kinds of gap to the data's own, for the data that is to come.
    """

    order: np.ndarray
    period: int | None
    phase: Scalar
    others: bool = True

    def hide(self, gap: Array, pattern: str, index: int) -> HoldOut:
        """Return the hold-out with this number. It may be empty."""
        if pattern == "sensors":
            alive, hidden = self.order[~gap[self.order].all(1)], np.zeros_like(gap)
            rows = np.random.default_rng(index).permutation(alive)[: max(round(len(alive) / 10), 1)]
            hidden[rows] = ~gap[rows] & (len(alive) >= 3)
            return HoldOut(hidden, hidden)
        check_pattern(pattern, self.period)
        seed = xp.like(np.uint32(index % 2**32), gap)[()] if isinstance(index, int) else index
        own = gap[self.order]
        if xp.surely((~gap).sum(1).max() < 2):
            return HoldOut(gap & False, gap & False)
        with np.errstate(all="ignore"):
            hidden = like = draw(seed, own, self.phase, pattern=pattern, period=self.period)
        if pattern == "gaps" and self.others:
            day = min(day_or_like(self.period), max(own.shape[1] // _SPARE, 1))
            more = _other_gaps(seed, own, self.phase, day)
            more = more & ~(more | like | own).all(1, keepdims=True)
            hidden, like = like | more, like & ~(more & (like & ~more).any())
        back = xp.argsort(self.order).astype(np.int32)
        return HoldOut(hidden[back], like[back])


def hide_new(seed: Array, gap: Array, phase: Scalar, period: int | None) -> HoldOut:
    """Return a hold-out of data that a model has not seen, in which series swap their gaps."""
    partial = gap & ~gap.all(1, keepdims=True)
    swapped = xp.roll(partial, 1, 0) & (uniform(seed, xp.iota(gap.shape, 0)) < 0.5)
    hidden = swapped & ~gap | _other_gaps(seed, gap, phase, day_or_like(period))
    return HoldOut(hidden, hidden)


def _other_gaps(seed: Array, gap: Array, phase: Scalar, day: int) -> Array:
    steps = gap.shape[1]
    days, count = (np.arange(steps, dtype=np.int32) + phase % day) // day, steps // day + 2
    luck = uniform(seed, 1, np.arange(count, dtype=np.int32))
    lost = luck <= (luck[1:-2].min() if count - 2 >= _SPARE else _LOST_DAYS)

    def hide(gap: Array, rows: Array) -> Array:
        own = uniform(seed, 2, rows, xp.iota((1, count))) < _DAYS
        points = uniform(seed, 3, rows, xp.iota(gap.shape)) < _POINTS
        return (xp.take(own | lost[None], days, 1) | points) & ~gap

    return by_blocks(hide, gap, xp.iota(gap.shape, 0))


def pick(hold: HoldOut) -> tuple[Array, Array]:
    """Return evenly spread steps of each series' hidden cells, and how many each stands for."""
    hidden = hold.hidden
    size = min(max(_PICKED // len(hidden), _FEWEST), _MOST, hidden.shape[1] // 4 + 24)

    def own(hidden: Array, like: Array) -> tuple[Array, Array]:
        steps, rank = pack(xp.iota(hidden.shape), hidden)
        stride = xp.maximum(rank[:, -1:].astype(np.float32) / size, 1)
        index = (xp.iota((1, size), dtype=np.float32) * stride).astype(np.int32)
        steps, stride = xp.pick(steps, index), xp.where(index < rank[:, -1:], stride, 0)
        return steps, xp.where(xp.pick(like, steps), stride, _OTHERS * stride)

    return by_blocks(own, *hold)
