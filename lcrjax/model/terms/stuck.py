"""Find the stretches in which a series stands still. A stuck detector must not teach the model."""

import math
from typing import NamedTuple

import numpy as np

from lcrjax.backends.blocks import on_rows
from lcrjax.core import control, xp
from lcrjax.core.interpolation import neighbours, round_the_clock
from lcrjax.core.xp import Array, running_sum
from lcrjax.model.state.days import Days, day_or_like, look_up

# A gap of up to this share of ``stuck_length`` does not interrupt a flat stretch.
_BRIEF = 1 / 6
# A time of day is one of rest if chance would seldom leave all its readings there.
_CHANCE = 1e-4


class Stuck(NamedTuple):
    """For each cell: whether to hide it from the model, and whether to fill it with ``level``."""

    hidden: Array
    flat: Array
    level: Array


def stuck_length(period: int | None) -> int:
    """Return how many equal readings in a row mean a fault: a quiet night must not count."""
    return max(day_or_like(period), 24)


def pack(a: Array, seen: Array) -> tuple[Array, Array]:
    """Move each row's observed entries to its front. Also count them up to each step."""
    rank = running_sum(seen.astype(np.int32))
    place = xp.where(seen, rank - 1, a.shape[1])
    room = xp.zeros_like(rank, a.dtype, shape=(len(rank), rank.shape[1] + 1))
    return xp.scatter(room, (xp.iota(rank.shape, 0), place), a)[:, :-1], rank


def find_stuck(y: Array, seen: Array, period: int | None) -> Stuck:
    """Look at ``(sensors, time)``."""
    least, nowhere = stuck_length(period), xp.zeros_like(seen)
    none = Stuck(nowhere, nowhere, xp.zeros_like(y))
    if y.shape[1] < least:
        return none
    # Half of a flat stretch lies in whole blocks, which are quick to test.
    width = least // 4
    values, present = (
        a[:, : y.shape[1] // width * width].reshape(len(y), y.shape[1] // width, width)
        for a in (y, seen)
    )
    low, high = (xp.where(present, sign * values, np.inf).min(2) for sign in (1, -1))
    flat = xp.where(low == -high, present.sum(2, np.int32), 0).sum(1)
    possible = control.anywhere((flat >= least - 2 * width).any())
    return control.cond(possible, lambda: _search(y, seen, least), lambda: none)


def at_rest(
    stuck: Stuck, y: Array, seen: Array, floor: Array, rests: Array, clock: Array, period: int
) -> Stuck:
    """Add the times of day at which a series that ``rests`` has never left its ``floor``."""

    def find(y: Array, seen: Array, floor: Array) -> Array:
        days = Days.of(clock, np.ones(len(clock), y.dtype), period)
        count, above = days.fold(xp.stack([seen, seen & (y > floor)]).astype(y.dtype)).sum(2)
        share = 1 - above.sum(1, keepdims=True) / (count.sum(1, keepdims=True) + 1e-9)
        still = xp.where(above > 0, 0, count)
        evidence = xp.where(still > 0, still + xp.roll(still, 1, 1) + xp.roll(still, -1, 1), 0)
        quiet = (evidence * xp.log(share + 1e-9) < math.log(_CHANCE)).astype(y.dtype)
        # A time of day that has no reading rests if those on both sides of it do.
        return look_up(round_the_clock(quiet, count > 0) > 0.999, clock) & ~seen

    quiet = on_rows(rests, find, xp.zeros_like(seen), xp.stop_gradient(y), seen, floor)
    return Stuck(stuck.hidden, stuck.flat | quiet, xp.where(quiet, floor, stuck.level))


def _search(y: Array, seen: Array, least: int) -> Stuck:
    before, after = neighbours(seen)
    level, following = xp.pick(y, before), xp.pick(y, after)
    begins = seen & ((y != xp.roll(level, 1, 1)) | (xp.iota(y.shape) == after[:, :1]))
    # Each run has a number from 1, and each row numbers of its own.
    room, count = y.shape[1] + 1, seen.sum(1, np.int32, keepdims=True)
    run = running_sum(begins.astype(np.int32)) + room * xp.iota(y.shape, 0)
    readings = xp.bincount(xp.where(seen, run, 0), room * len(y))
    long = (xp.take(readings, run) >= least) & (before >= 0)
    stuck, brief = long & seen, after - before - 1 <= int(_BRIEF * least)
    bridged = long & ~seen & (after < y.shape[1]) & (level == following)
    # If most of a series is flat, or most others are flat too, that is the nature of the data.
    others = stuck.sum(0, np.int32, keepdims=True) - stuck.astype(np.int32)
    together = (others > 0) & (2 * others >= (count > 0).sum(dtype=np.int32) - 1)
    usual = together | (2 * stuck.sum(1, np.int32, keepdims=True) >= count)
    flat = bridged & (brief | together)
    return Stuck(stuck & ~usual, flat, level)
