"""Each sensor's usual week: its means by weekday and time of day, with the noise shrunk out.

The means are expanded in three bases: patterns across sensors, contrasts between weekdays, and
harmonics of the day. Each coefficient keeps the share of its neighbourhood's power that day-to-day
noise does not explain. Weekdays that are alike thus pool their readings, and data without a week
keeps a daily profile alone.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.algebra import dft, gram, inverse_dft, mix
from lcrjax.core.xp import Array, matmul
from lcrjax.model.state.days import HALF_LIFE, WEEK, Days, look_up
from lcrjax.model.state.parts import Axes, part
from lcrjax.model.terms.windows import along_bins, along_ranks

_PAIRS = np.eye(WEEK, dtype=bool) | np.roll(np.eye(WEEK, dtype=bool), 1, 1)
# A weekday's kind, weekend or working day, weighs this much beside the square of its own days.
# More guards against a holiday among few weeks, and blurs Saturday into Sunday.
_KIN = 0.7
# With dates, Saturday and Sunday are the weekend unless another pair stands out by this share more.
_SATURDAY = 0.7
# A neighbourhood of n coefficients counts from _THRESHOLD + _CHANCE/√n times the noise's power.
# Higher values forgo weak patterns; lower ones mistake a few odd days for a pattern.
_THRESHOLD, _CHANCE = 0.9, 2.0
# The relative width of a neighbourhood, in harmonics and in ranks.
_WIDTH = 0.6
# Days are weighed as if their errors had Student's t with these degrees of freedom. Fewer keep
# holidays out of the calendar more firmly, and waste more of the ordinary days.
_DEGREES = 4.0
# The weight of the days from which a slot is seen.
_SEEN = 0.01


@part
class Calendar(NamedTuple):
    """The usual week, and the running statistics from which an update derives it again.

    Attributes:
        profile: The estimate, for each weekday and slot.
        means: The plain weighted means.
        counts: The weight of the days behind them.
        scatter: The days' squared distances from the means, for each pattern and harmonic.
        basis: The patterns across sensors, strongest first.
        typical: The squared distance of an ordinary day from the profile.
    """

    profile: Annotated[Array, Axes("row 7 slot")]
    means: Annotated[Array, Axes("row 7 slot")]
    counts: Annotated[Array, Axes("group 7 slot")]
    scatter: Annotated[Array, Axes("group member harmonic")]
    basis: Annotated[Array, Axes("group member member")]
    typical: Annotated[Array, Axes("group")]

    def at(self, clock: Array, blend: Array | float = 1.0) -> Array:
        """Return the profile at these places in the week, with ``blend`` of the weekdays' own."""
        daily = self.profile.mean(1, keepdims=True)
        return look_up(daily + blend * (self.profile - daily), clock)


class Shrinkage(NamedTuple):
    """The linear map from means by weekday to a profile."""

    basis: Array
    analysis: Array
    gain: Array
    synthesis: Array
    period: int

    def __call__(self, means: Array) -> Array:
        return self.profile(_expanded(_across_days(self.analysis, means), self.basis))

    def profile(self, c: Array) -> Array:
        """Shrink the coefficients of some means in all three bases, and put them together."""
        patterns = inverse_dft(c * self.gain[:, :, None], self.period)
        return _across_days(self.synthesis, mix(self.basis, patterns))


def weekday_means(x: Array, weight: Array, days: Days) -> Array:
    """Average ``(sensors, day, slot)`` over the days of each weekday."""
    total = matmul(days.weekdays, weight)
    return _across_days(days.weekdays, x * weight[None]) / xp.maximum(total, 1e-12)[None]


def fit_calendar(
    x: Array, residual: Array, days: Days, dated: Array
) -> tuple[Calendar, Shrinkage, Array]:
    """Fit ``(sensors, day, slot)`` without gaps, given what an earlier profile left of it.

    Also return the map that gave the profile, and the weight of each ``(day, slot)``.
    """
    distance, lit = _distances(residual, days), days.lit.mean(1)
    typical = xp.exp(matmul(lit, xp.log(distance + 1e-12)) / (lit.sum() + 1e-12))
    weight = _weights(distance / typical, days, matmul(days.weekdays, lit))
    means, counts = weekday_means(x, weight, days), matmul(days.weekdays, weight)

    root = xp.sqrt(weight)[None]
    basis = xp.eigh(gram(x * root))[1][:, ::-1]
    scatter = _power((x - _across_days(days.weekdays.T, means)) * root, basis).sum(1)
    calendar = Calendar(means, means, counts, scatter, basis, typical)
    return *_shrunk(calendar, dated), weight


def extend_calendar(old: Calendar, x: Array, residual: Array, days: Days, dated: Array) -> Calendar:
    """Take in more days, whose gaps have been filled."""
    distance = _distances(residual, days) / (old.typical + 1e-12)
    weight = _weights(distance, days, old.counts.mean(1) + 1)
    added = matmul(days.weekdays, weight)
    means, kept = weekday_means(x, weight, days), 0.5 ** (days.lit.mean(1).sum() / HALF_LIFE)
    share = added / (kept * old.counts + added + 1e-12)
    within = (x - _across_days(days.weekdays.T, means)) * xp.sqrt(weight)[None]
    between = (means - old.means) * _root(share * kept * old.counts)[None]
    new = old._replace(
        means=old.means + share[None] * (means - old.means),
        counts=kept * old.counts + added,
        scatter=kept * old.scatter + _power(xp.hstack([within, between]), old.basis).sum(1),
    )
    return reshrink(new, dated)


def reshrink(calendar: Calendar, dated: Array) -> Calendar:
    """Derive the profile from the means again."""
    return _shrunk(calendar, dated)[0]


def trust(calendar: Calendar, residual: Array, seen: Array) -> Array:
    """Weigh each step of the context's days. A holiday there says little about the days after."""
    period = calendar.profile.shape[2]
    squares, count = (
        a.reshape(len(a), -1, period).sum((0, 2), residual.dtype) for a in (residual**2, seen)
    )
    distance = xp.stop_gradient(squares) / xp.maximum(count, 1)
    usual = xp.maximum(xp.median(distance), calendar.typical) + 1e-12
    return _robust(distance / usual).repeat(period)


def _robust(distance: Array) -> Array:
    return xp.minimum((_DEGREES + 1) / (_DEGREES + distance), 1)


def _distances(residual: Array, days: Days) -> Array:
    squares = ((residual**2).mean(0) * days.lit).sum(1)
    return squares / xp.maximum(days.lit.sum(1), 1)


def _weights(distance: Array, days: Days, counts: Array) -> Array:
    """Weigh odd days down, but only where others of their weekday show what is usual."""
    comparable = matmul(xp.clip(counts - 1.5, 0, 1), days.weekdays)
    return days.lit * (1 + comparable * (_robust(distance) - 1))[:, None]


def _shrunk(calendar: Calendar, dated: Array) -> tuple[Calendar, Shrinkage]:
    means, counts, scatter = calendar.means, calendar.counts, calendar.scatter
    basis = calendar.basis
    n, dtype = counts.mean(1), means.dtype
    total = n.sum() + 1e-12
    # After this, every contrast between weekdays has the noise of one day.
    centred = _root(n)[:, None] * (np.eye(WEEK, dtype=dtype) - n[None] / total)
    expanded = _expanded(means, basis)
    c = _across_days(centred, expanded)
    power = (c**2).sum((0, 1, 2)) + scatter.sum(0) + 1e-12
    alike = gram((c * (power / power.max())[None, None, None] ** -0.25).swapaxes(0, 1))
    contrasts = xp.eigh(alike)[1][:, :0:-1]
    analysis = xp.vstack([n[None] / xp.sqrt(total), matmul(contrasts.T, centred)])
    c = _across_days(analysis, expanded)
    found = (c**2).sum(2)

    # With few weeks, all but the two strongest contrasts must stand in for the noise.
    rank = np.arange(WEEK, dtype=dtype)
    weak = xp.clip(rank - xp.clip(total - 3, 0, 2), 0, 1)
    degrees = xp.maximum(counts - 1, 0).mean(1).sum()
    degrees = degrees + (weak * xp.clip(xp.minimum(counts, 1).mean(1).sum() - rank, 0, 1)).sum()
    noise = (scatter + (found * weak[None, :, None]).sum(1))[:, None] / xp.maximum(degrees, 0.5)
    ranks = along_ranks(len(found), _WIDTH, dtype)
    harmonics = along_bins(found.shape[2], _WIDTH, dtype)

    def smooth(a: Array) -> Array:
        return ranks.smooth(harmonics.smooth(a).T).T

    ratio = smooth(found / (smooth(noise) + 1e-6 * found.mean() + 1e-12))
    least = _THRESHOLD + _CHANCE * xp.rsqrt(xp.outer(ranks.size(), harmonics.size()))[:, None]
    gain = xp.where(degrees > 0.5, 1 - least / xp.maximum(ratio, least), 0)

    inverse = xp.where(n > 1e-3, xp.rsqrt(xp.maximum(n, 1e-3)), 0)[:, None]
    synthesis = xp.hstack([xp.broadcast_to(xp.rsqrt(total), (WEEK, 1)), inverse * contrasts])
    score = _weekend_scores(alike, n)
    lean = (_KIN / (_KIN + n**2))[:, None]
    synthesis = synthesis + lean * (matmul(_kin(score, n), synthesis) - synthesis)
    # Where a weekday was never seen, the data may not show its kind, and dates then decide.
    score = score + xp.where(
        dated & (np.arange(WEEK, dtype=np.int32) == 5), _SATURDAY * score.max() + 1e-09, 0
    )
    unseen = (counts < _SEEN).mean(1, dtype, keepdims=True)
    synthesis = synthesis + unseen * (matmul(_kin(score, n), synthesis) - synthesis)
    shrink = Shrinkage(basis, analysis, gain, synthesis, means.shape[2])
    return calendar._replace(profile=shrink.profile(c)), shrink


def _weekend_scores(alike: Array, n: Array) -> Array:
    """Return how far each weekday and the next stand out from the other five."""
    pairs = _PAIRS.astype(n.dtype)
    v = _root(n)[None] * (pairs - matmul(pairs, n)[:, None] / (n.sum() + 1e-12))
    return (matmul(v, alike) * v).sum(1) / ((v**2).sum(1) + 1e-3)


def _kin(score: Array, n: Array) -> Array:
    """Return the mean over each weekday's kind: the best pair, or the rest."""
    weekend = xp.take(_PAIRS, xp.argmax(score), 0)
    same = xp.where(weekend[:, None] == weekend[None], n[None], 1e-3 * n[None])
    return same / (same.sum(1, keepdims=True) + 1e-20)


def _expanded(x: Array, basis: Array) -> Array:
    return dft(mix(basis.T, x))


def _power(x: Array, basis: Array) -> Array:
    return (_expanded(x, basis) ** 2).sum(2)


def _across_days(matrix: Array, x: Array) -> Array:
    return matmul(matrix[None], x.reshape(*x.shape[:2], -1)).reshape(len(x), -1, *x.shape[2:])


def _root(a: Array) -> Array:
    return xp.sqrt(xp.maximum(a, 0))
