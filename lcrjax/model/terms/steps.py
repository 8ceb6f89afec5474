"""The level's steps: a gain on the calendar, which changes when a series' days have for good.

A day is summed up by its departure, the logarithm of its readings over what the calendar expects.
That is the sum of the network's departure and the series' own, and either may step: where one new
level explains its latest days better than the old, by Laplace's law. The same search goes through
the days of a history and through the nights after it.
"""

from typing import Annotated, NamedTuple

import jax
import numpy as np

from lcrjax.backends.blocks import on_rows
from lcrjax.core import control, xp
from lcrjax.core.robust import median
from lcrjax.core.xp import Array
from lcrjax.model.state.days import WEEK
from lcrjax.model.state.parts import Axes, part
from lcrjax.model.terms.drift import trend

#: The latest days that are kept, and the latest changes.
DAYS, CHANGES = 28, 8
# A departure is large from the first, and no change at all below the second.
_LARGE, _SMALL = 0.17, 0.06
# The days after which a large and a small one are a change. A week's holiday or road works with
# their weekends must not be. A return to the level before is believed sooner.
LASTING, _SLOW, _RETURN = 10, 14, 3
# The evidence must be this share of what so many days right at the new level would give.
_SURE = 0.45
# In standard deviations of the days: a week's median, and one day.
_CLEAR, _ODD = 1.8, 3.0
# The days' deviation until so many have shown it, and the series that make a network.
_NOISE, _ENOUGH = 0.1, 5
# A series' own change is reported from this size. Smaller ones are seasons.
_REPORTED = 0.215
# A change is sudden if it leaves at most this share of what a straight line leaves.
_SUDDEN = 0.65
# A level that has crept may creep back, so only this share of its departure is followed.
_CREEPING = 0.7
#: A day that departs this far is no traffic, and a day of zeros departs by the second.
WILD, _ZEROS = np.log(3.0).item(), 0.02


class Departures(NamedTuple):
    """Those of the latest days, ``(row, day)``, with NaN where too little was seen.

    Attributes:
        total: Each one.
        own: What the network's median leaves of it.
        noise: The standard deviation of each row's ``total``, as a column.
        own_noise: That of ``own``.
    """

    total: Array
    own: Array
    noise: Array
    own_noise: Array

    @classmethod
    def of(cls, observed: Array, expected: Array) -> "Departures":
        """Compare sums, given as shares of a whole day's expected one."""
        ratio = xp.maximum(observed / xp.maximum(expected, 0.5), _ZEROS)
        total = xp.where(expected >= 0.5, xp.log(ratio), np.nan)
        network = (total == total).sum(0, np.int32) >= _ENOUGH
        own = total - xp.where(network, median(total, 0), 0)[None]
        return cls(total, own, _noise(total), _noise(own))

    def odd(self) -> Array:
        """Say which days lie too far from the level to teach the calendar."""
        alone = (abs(self.own) > _LARGE) & (abs(self.own) > _ODD * self.own_noise)
        return (abs(self.total) > _LARGE) & (alone | (abs(self.total) > _ODD * self.noise))


def _noise(departures: Array) -> Array:
    """From one day to the next, so that a change of level does not count."""
    steps = abs(xp.diff(departures, axis=1))
    enough = (steps == steps).sum(1, np.int32) >= _ENOUGH
    return xp.where(enough, 1.05 * median(steps, 1), _NOISE)[:, None]


@part
class Steps(NamedTuple):
    """The gain of each row over time, and the days that decide its next step.

    Attributes:
        base: Its logarithm before the changes that are kept.
        starts: The step at which each of those began, the latest last.
        factors: The logarithm of each; 0 where there is none.
        told: Whether it was large and sudden enough to report.
        observed: The sum of each day's readings over the gain, as a share of its expected sum.
        expected: The share that those readings were expected to make up.
        doubt: The departure of the last days, if it is large but has not yet lasted.
    """

    base: Annotated[Array, Axes("row")]
    starts: Annotated[Array, Axes(f"row {CHANGES}", np.int32)]
    factors: Annotated[Array, Axes(f"row {CHANGES}")]
    told: Annotated[Array, Axes(f"row {CHANGES}", bool)]
    observed: Annotated[Array, Axes(f"row {DAYS}")]
    expected: Annotated[Array, Axes(f"row {DAYS}")]
    doubt: Annotated[Array, Axes("row")]

    def gain(self, steps: Array) -> Array:
        """Return ``(row, step)`` at these steps of the history; one column if it is all 1."""
        if xp.surely(~(self.base.any() | self.factors.any())):
            return xp.ones_like(self.base)[:, None]

        def stepped(base: Array, starts: Array, factors: Array) -> Array:
            since = steps[None, None] >= starts[..., None]
            return xp.exp(base[:, None] + xp.where(since, factors[..., None], 0).sum(1))

        level = xp.broadcast_to(xp.exp(self.base)[:, None], (len(self.base), len(steps)))
        arrays = self.base, self.starts, self.factors
        return on_rows(self.factors.any(1), stepped, level, *arrays)

    def departures(self) -> Departures:
        """Return those of the days that are kept."""
        return Departures.of(self.observed, self.expected)

    def skip(self, days: Array) -> "Steps":
        """Let so many days pass without a reading."""
        index = np.arange(DAYS, dtype=np.int32) + days
        inside = ((index >= 0) & (index < DAYS))[None]
        observed, expected = (
            xp.where(inside, xp.take(a, index, 1), 0) for a in (self.observed, self.expected)
        )
        return self._replace(observed=observed, expected=expected)

    def follow(
        self, observed: Array, expected: Array, first: Array, period: int, count: Array
    ) -> tuple["Steps", Array]:
        """Go through ``count`` days, of which the first is the last that is kept.

        That one begins at step ``first``, and ``observed`` is over the gain as it is now. Also
        return the departure of each day that stays odd, and 0 for the others.
        """
        last, before = np.arange(DAYS) == DAYS - 1, self.base + self.factors.sum(1)

        def one(i: Array, carry: tuple[Steps, Array]) -> tuple[Steps, Array]:
            level = carry[0].skip((i > 0).astype(np.int32))
            since = xp.exp(before - level.base - level.factors.sum(1))
            level = level._replace(
                observed=level.observed
                + xp.where(last[None], (xp.take(observed, i, 1) * since)[:, None], 0),
                expected=level.expected + xp.where(last[None], xp.take(expected, i, 1)[:, None], 0),
            )._step(first + (i - (DAYS - 1)) * period, period)
            found = level.departures()
            odd = xp.where(found.odd(), found.total, 0)
            back = xp.iota(observed.shape) - i + DAYS - 1
            odd_days = xp.where((back >= 0) & (back < DAYS), xp.take(odd, back[0], 1), carry[1])
            days = (found.total == found.total)[:, -3:].sum(1, odd.dtype)
            doubt = xp.where(days > 0, odd[:, -3:].sum(1) / xp.maximum(days, 1), level.doubt)
            return level._replace(doubt=doubt), odd_days

        return control.fori_loop(count, one, (self, xp.zeros_like(observed)))

    def _step(self, first: Array, period: int) -> "Steps":
        """Make a change of each departure that has lasted. The days begin at step ``first``."""
        found = self.departures()
        # Zeros are a dead detector or a closed road, and no level.
        total, own = (xp.where(self.observed > 0, a, np.nan) for a in (found.total, found.own))
        network = median(total - own, 0)[None]
        # A series need not follow the network, so its own evidence is the lesser of the two.
        alone = xp.clip(0 * total, xp.minimum(total, own), xp.maximum(total, own))

        latest, earlier = self.factors[:, -1:], self.factors[:, -2:-1]
        back = (abs(total[:, -_RETURN:] + latest) < abs(latest) / 4).all(1, keepdims=True)
        back = back & (abs(latest) > _LARGE) & (abs(latest + earlier) > abs(latest) / 3)
        back = back & (first - self.starts[:, -1:] < 2 * DAYS * period)

        rows = xp.vstack([xp.where(back, total, alone), network])
        noise = xp.vstack([xp.minimum(found.noise, found.own_noise), _noise(network)])
        returns = xp.pad(xp.where(back, -latest, 0), [(0, 1), (0, 0)])
        days = _lasted(rows, noise, returns)

        def change() -> "Steps":
            own_days = days[:-1]
            some = xp.among((own_days + days[-1:])[:, 0] > 0)
            old, of_some = jax.tree.map(lambda a: a[some], (self, (total, own, back, own_days)))
            new = old._changed(*of_some, network, days[-1:], first, period)
            return jax.tree.map(lambda a, part: xp.scatter(a, some, part), self, new)

        return control.cond(control.anywhere(days.any()), change, lambda: self)

    def _changed(
        self,
        total: Array,
        own: Array,
        back: Array,
        days: Array,
        network: Array,
        network_days: Array,
        first: Array,
        period: int,
    ) -> "Steps":
        """Step to the level of the ``days`` that have lasted in a row, or else in the network."""
        its_own = days > 0
        length = xp.where(its_own, days, network_days)
        since = xp.iota(total.shape) >= DAYS - length
        # On the days that it lacks, a series is taken to have gone with the network.
        shared = xp.where(its_own | (total == total), total, network)
        # Where the network has not stepped, its departure is as likely to pass as to last.
        factor = _level(xp.where(back | (network_days > 0), shared, (shared + own) / 2), since)
        sudden = back | _sudden(xp.where(its_own, own, network), since)
        large = xp.minimum(abs(factor), abs(_level(own, since))) > _REPORTED
        told = xp.where(back, self.told[:, -1:], its_own & sudden & large)
        # The calendar follows a creep by itself, until the days are too odd to teach it.
        steps = (length > 0) & (abs(factor) > _SMALL) & (sudden | (abs(factor) > _LARGE))
        factor = xp.where(sudden, factor, _CREEPING * factor)
        start = xp.maximum(first + (DAYS - length) * period, self.starts[:, -1:])

        def appended(old: Array, new: Array) -> Array:
            return xp.where(steps, xp.hstack([old[:, 1:], new.astype(old.dtype)]), old)

        return self._replace(
            base=self.base + xp.where(steps[:, 0], self.factors[:, 0], 0),
            starts=appended(self.starts, start),
            factors=appended(self.factors, factor),
            told=appended(self.told, told),
            observed=xp.where(steps & since, self.observed * xp.exp(-factor), self.observed),
        )


def _lasted(departures: Array, noise: Array, returns: Array) -> Array:
    """Return the days for which each row has been at a new level, or 0 if that is not yet sure.

    The level that is tried is the last week's median, or that to which a row ``returns``.
    """
    back = returns != 0
    size = xp.where(back, returns, median(departures[:, -WEEK:], 1)[:, None])
    # Each day's log-likelihood ratio, from -1 to 1. A day at the old level counts twice.
    ratio = xp.nan_to_num((abs(departures) - abs(departures - size)) / (abs(size) + 1e-6))
    scores = xp.cumsum(xp.minimum(ratio, 2 * ratio)[:, ::-1] - 0.1, 1)
    days = scores.argmax(1, keepdims=True).astype(np.int32) + 1
    needed = xp.where(back, _RETURN, xp.where(abs(size) > _LARGE, LASTING, _SLOW)).astype(np.int32)
    lasts = (days >= needed) & (scores.max(1, keepdims=True) >= _SURE * needed.astype(size.dtype))
    clear = abs(size) > xp.maximum(_CLEAR * noise, _SMALL)
    return xp.where(lasts & (ratio[:, -1:] > 0) & (back | clear), days, 0)


def _level(departures: Array, days: Array) -> Array:
    """Return that of some days. A mean keeps the totals right, once odd days are held back."""
    departures = xp.where(days, departures, np.nan)
    middle = median(departures, 1)[:, None]
    return middle + xp.log(_mean(xp.exp(xp.clip(departures - middle, -_LARGE, _LARGE))))


def _sudden(departures: Array, since: Array) -> Array:
    """Say whether a step explains the days better than the straight line of a season."""
    old, new = (median(xp.where(days, departures, np.nan), 1)[:, None] for days in (~since, since))
    step, reach = xp.where(since, new, old), abs(new - old) / 2
    kept = step + xp.clip(departures - step, -reach, reach)
    line = _mean(kept) + trend(xp.nan_to_num(kept), (kept == kept).astype(kept.dtype))
    better = _mean(abs(kept - step)) < _SUDDEN * _mean(abs(kept - line))
    return better & (abs(old) < reach)  # or it has crept part of the way


def _mean(a: Array) -> Array:
    count = (a == a).sum(1, a.dtype, keepdims=True)
    return xp.nan_to_num(a).sum(1, keepdims=True) / xp.where(count > 0, count, np.nan)
