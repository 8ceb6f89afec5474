"""What held-out readings have shown of the model's errors, by which its uncertainty is corrected.

An error is ``σ·f·s``. σ is the model's own standard deviation. f is the product of factors: one for
all cells, and one each for the series, the depth in the gap, the partners in view and the level of
the fill. The score s has the distribution that was found, with a part that lasts through a day.
"""

import functools
import operator
import statistics
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.chance import hashed
from lcrjax.core.xp import Array, matmul
from lcrjax.model.state.days import HALF_LIFE
from lcrjax.model.state.parts import Axes, blank, part
from lcrjax.model.terms.scale import KNOTS

# The shares of partners in view that part the classes.
_VIEWS = (0.05, 0.6)
# Near a holiday, errors are this much larger in each of those, and the excess lasts. Trials hide
# too few such days to learn that.
_UNREST = (1.6, 1.25, 1.1)
# The classes of each factor: all cells, octaves of depth, partners in view, and levels.
_SIZES = (1, 12, len(_VIEWS) + 1, len(KNOTS) + 1)
_FIRST = np.cumsum((0, *_SIZES)).tolist()
# A factor keeps to 1 as if so many separate gaps had shown that. More guards against chance.
_PRIOR = np.repeat([2.0, 6.0, 6.0, 6.0], _SIZES)
_PRIOR_SERIES = 6.0
# The factor of all cells has evidence enough to follow about this many of the latest days.
_RECENT = 14.0
# The cells of a gap err together, so one of n steps counts as n to this power.
_TOGETHER = 0.3
# A day on which all series err alike counts as this many gaps. Days are told apart in so many bins.
_A_DAY, _BUCKETS = 2.0, 32
# An error counts as at most this many usual ones, or one faulty reading would widen its series.
_CAP = 10.0
# The scores at which their distribution is counted, and the normal quantiles at which it is read.
_EDGES, _NORMAL = 0.5 * np.sinh(np.linspace(-4.8, 4.8, 129)), np.linspace(-4, 4, 33)
# Until so many scores have shown otherwise, they are logistic, with a normal's mean size.
_PRIOR_SCORES, _MEAN_SIZE = 30.0, np.sqrt(2 / np.pi)
# Likewise, nothing lasts through a day beyond what the model knows, until so many days have told.
_PRIOR_DAYS = 5.0


class Spread(NamedTuple):
    """What the model itself says of each cell's error.

    Attributes:
        std: σ, on the model's scale.
        depth: The class of its distance from its series' readings.
        view: That of its partners in view.
        level: That of its fill.
        since: The steps from the last reading.
        length: The steps in its gap.
        unrest: The factor for a holiday nearby.
    """

    std: Array
    depth: Array
    view: Array
    level: Array
    since: Array
    length: Array
    unrest: Array

    @classmethod
    def of(
        cls,
        std: Array,
        since: Array,
        until: Array,
        visible: Array,
        u: Array,
        knots: Array,
        holiday: Array | None = None,
    ) -> "Spread":
        """Class the cells. ``u`` is the fill, on the scale of its series' ``knots``."""
        # Where only one side helps, a cell counts as twice as deep.
        near, one_sided = xp.minimum(since, until), xp.maximum(since, until) >= u.shape[1]
        depth = xp.where(one_sided, 2 * near, near)
        octave = xp.minimum(xp.frexp(depth.astype(np.float32))[1] - 1, _SIZES[1] - 1)
        view = _passed(visible, _VIEWS)
        level = _passed(u, [knots[:, i, None] for i in range(len(KNOTS))])
        length, unrest = xp.where(one_sided, depth, since + until - 1), xp.ones_like(std[:, :1])
        if holiday is not None:
            unrest = xp.where(holiday[None], xp.take(np.array(_UNREST, std.dtype), view), unrest)
        return cls(std, octave, view, level, since, length, unrest)

    def classes(self) -> list[Array]:
        """Return each cell's place among the factors, for each that varies."""
        return [own + first for own, first in zip(self[1:4], _FIRST[1:], strict=False)]


class Sample(NamedTuple):
    """Some held-out cells of each row, ``(row, cell)``, in the order of time.

    Attributes:
        spread: What the model said of them.
        error: The reading less the fill, on the model's scale.
        drawn: The same in a draw from the model.
        step: Their times.
        stride: How many held-out cells each stands for; 0 in spare entries.
    """

    spread: Spread
    error: Array
    drawn: Array
    step: Array
    stride: Array


@part
class Calibration(NamedTuple):
    """Running statistics of held-out errors. All zeros take the model at its word.

    Attributes:
        factors: The logarithm of each class's factor.
        evidence: The separate gaps behind it.
        series: The logarithm of each row's factor.
        series_evidence: The gaps behind that.
        scores: How many scores lay below each of some fixed values.
        days: The products of scores within a day, real and drawn, and the days behind them.
    """

    factors: Annotated[Array, Axes(str(_FIRST[-1]))]
    evidence: Annotated[Array, Axes(str(_FIRST[-1]))]
    series: Annotated[Array, Axes("row")]
    series_evidence: Annotated[Array, Axes("row")]
    scores: Annotated[Array, Axes(str(len(_EDGES)))]
    days: Annotated[Array, Axes("3")]

    @classmethod
    def none(cls, rows: int, dtype: np.dtype) -> "Calibration":
        """Return that of a model which has not been tried."""
        return blank(cls, dtype, row=rows)

    def size(self, spread: Spread) -> Array:
        """Return ``σ·f``."""
        logs = sum(xp.take(self.factors, own) for own in spread.classes())
        return spread.std * spread.unrest * xp.exp(self.factors[0] + self.series[:, None] + logs)

    def score(self, normal: Array) -> Array:
        """Return the score that is as rare as this value of a standard normal."""
        table, width = self._quantiles(), float(_NORMAL[1] - _NORMAL[0])
        place = (normal - float(_NORMAL[0])) / width
        below = xp.clip(xp.floor(xp.stop_gradient(place)), 0, len(table) - 2)
        low, high = (xp.take(table, below.astype(np.int32) + i) for i in (0, 1))
        return low + (place - below) * (high - low)

    def lasting(self, spread: Spread, day: int) -> Array:
        """Return the share of each score's variance that lasts, beyond what the model knows."""
        real, drawn, days = self.days
        share = (real - drawn) / xp.maximum(days - drawn + _PRIOR_DAYS, _PRIOR_DAYS)
        # Readings pin a short gap down, so nothing lasts from one of those to the next.
        share = 1 - (1 - xp.clip(share, 0, 0.9)) / spread.unrest**2
        return share * xp.minimum(spread.length.astype(share.dtype) / day, 1) + 1e-12

    def after(self, sample: Sample, day: int, days: float) -> "Calibration":
        """Take in the held-out errors of so many days, by which the earlier ones fade."""
        kept = 0.5 ** (days / HALF_LIFE)
        old = self._replace(**{name: kept * getattr(self, name) for name in _COUNTS})
        spread, dtype = sample.spread, sample.error.dtype
        weight = xp.minimum(sample.stride * spread.length.astype(dtype) ** (_TOGETHER - 1), 1)
        apart = _independence(sample, weight, day)
        weight = weight * apart
        recent = xp.minimum(old.evidence[0], weight.sum() * _RECENT / days)
        old = old._replace(evidence=xp.scatter(old.evidence, 0, recent))
        # Each half is scored by the other's factors, which would flatter the errors that set them.
        half = hashed(np.uint32(0), sample.step - spread.since) >> 31 == 0
        weights = xp.stack([weight, xp.where(half, 0, weight), xp.where(half, weight, 0)])
        fits = control.together(lambda own: old._fitted(sample, own), weights)
        new, first, second = (Calibration(*(a[i] for a in fits)) for i in range(3))
        score = sample.error / xp.where(half, first.size(spread), second.size(spread))

        # Intervals are to hold a share of the cells, but those of one gap tell less than as many.
        count = (
            (stride := sample.stride * apart)
            * xp.sqrt(weight * apart * xp.minimum(sample.stride, 1)).sum()
            / (stride.sum() + 1e-9)
        )
        below = (
            xp.clip(score, *_EDGES[[0, -1]].tolist()).reshape(-1, 1) <= _EDGES.astype(dtype)[None]
        )
        new = new._replace(scores=old.scores + matmul(count.ravel(), below.astype(dtype)))
        real = xp.interp(score, new._quantiles(), _NORMAL.astype(dtype))
        return new._replace(days=old.days + _days(sample, real, day))

    def _fitted(self, sample: Sample, weight: Array) -> "Calibration":
        """Fit one factor at a time to the errors' mean size, shrunk towards its old value."""
        dtype, classes = weight.dtype, np.arange(_FIRST[-1], dtype=np.int32)
        design = sum(
            (a.reshape(-1, 1) == classes[None]).astype(dtype) for a in sample.spread.classes()
        )
        design = design + (classes == 0).astype(dtype)[None]
        counts, own = matmul(weight.ravel(), design), weight.sum(1)
        firm, own_firm = self.evidence + _PRIOR.astype(dtype), self.series_evidence + _PRIOR_SERIES
        factor = np.repeat(np.arange(len(_SIZES), dtype=np.int32), _SIZES)
        size = abs(sample.error) / (float(_MEAN_SIZE) * sample.spread.std * sample.spread.unrest)

        def moved(now: Array, total: Array, count: Array, before: Array, firm: Array) -> Array:
            found = now + xp.log((total + 1e-3) / (count + 1e-3))
            return (count * found + firm * before) / (count + firm)

        def step(i: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
            (factors, series), turn = logs, i % (len(_SIZES) + 1)
            expected = xp.exp(matmul(design, factors).reshape(size.shape) + series[:, None])
            ratio = weight * xp.minimum(size / expected, _CAP)
            by_class = moved(factors, matmul(ratio.ravel(), design), counts, self.factors, firm)
            by_row = moved(series, ratio.sum(1), own, self.series, own_firm)
            return xp.where(factor == turn, by_class, factors), xp.where(
                turn == len(_SIZES), by_row, series
            )

        start = self.factors + 0 * counts, self.series + 0 * own
        factors, series = control.fori_loop(2 * (len(_SIZES) + 1) + 1, step, start)
        return Calibration(
            factors, self.evidence + counts, series, self.series_evidence + own, *self[4:]
        )

    def _quantiles(self) -> Array:
        dtype = self.scores.dtype
        prior = 1 / (1 + np.exp(-_EDGES * 2 * np.log(2) / _MEAN_SIZE))
        below = self.scores + (_PRIOR_SCORES * prior).astype(dtype)
        shares = np.array(list(map(statistics.NormalDist().cdf, _NORMAL)), dtype)
        return xp.interp(shares, below / below[-1], _EDGES.astype(dtype))


_COUNTS = ("evidence", "series_evidence", "scores", "days")


def _passed(a: Array, limits: Sequence[Array | float]) -> Array:
    """Count the limits that each cell lies above."""
    return functools.reduce(operator.add, ((a > limit).astype(np.int32) for limit in limits))


def _independence(sample: Sample, weight: Array, day: int) -> Array:
    """Return how much of its weight each cell keeps. Series that lose a day together err alike."""
    dark = (sample.spread.view == 0) & (sample.stride > 0)
    days, ones = (sample.step // day % _BUCKETS).ravel(), dark.astype(weight.dtype)
    members = (days[:, None] == np.arange(_BUCKETS, dtype=np.int32)[None]).astype(weight.dtype)
    scores = xp.stack([sample.error, sample.drawn]) * (ones / sample.spread.std)[None]
    terms = xp.concatenate([scores, scores**2, xp.stack([ones, weight * ones])])
    sums, squares, (count, told) = matmul(terms.reshape(6, -1), members).reshape(3, 2, -1)
    alike = (sums**2).sum() / ((squares * count[None]).sum() + 1e-9)
    daily = (told**2).sum() / (told.sum() + 1e-9)
    return xp.where(dark, xp.minimum(_A_DAY / (alike * daily + 1e-9), 1), 1)


def _days(sample: Sample, real: Array, day: int) -> Array:
    """Return the correlation of scores in a lost day, real and drawn, each times the days seen."""
    dtype, cells = real.dtype, real.shape[1]
    long = (2 * sample.spread.length >= day) & (sample.stride > 0)
    both = xp.where(long[None], xp.stack([real * sample.spread.std, sample.drawn]), 0)

    def add(i: Array, sums: Array) -> Array:
        other, step, usable = (xp.roll(a, 2**i, -1) for a in (both, sample.step, long))
        apart = sample.step - step
        # Lags double, so each stands for as many pairs as it is long.
        share = xp.where(long & usable & (apart > 0) & (apart < day), apart * (day - apart), 0)
        terms = xp.stack([both * other, (both**2 + other**2) / 2])
        return sums + (terms * share.astype(dtype)[None, None]).sum((2, 3))

    products, squares = control.fori_loop(
        cells.bit_length(), add, xp.zeros_like(real, shape=(2, 2))
    )
    days = xp.where(long & (squares[0] > 0), xp.minimum(sample.stride / day, 1), 0).sum()
    return days * xp.concatenate([products / (squares + 1e-12), xp.ones_like(days)[None]])
