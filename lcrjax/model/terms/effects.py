"""What moves a series beside its calendar: covariates, such as rain, and holidays.

A covariate has two features, its value and its rank, so that an effect may level off. They add to a
series and scale its swings: ``y = m + a·f + (1 + b·f)·(plain - m)``. A holiday has the profile of
the week's day of rest, plus what holidays have shown. The rest of the model learns without either.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.interpolation import fade
from lcrjax.core.robust import median, quantiles
from lcrjax.core.xp import Array, matmul
from lcrjax.model.state.days import WEEK, Slots, day_or_like, look_up
from lcrjax.model.state.parts import Axes, part

_KNOTS = np.linspace(0, 0.98, 15)
# The least factor, and the ridge on slopes of features that lie between 0 and 1.
_LEAST, _RIDGE = 0.1, 1e-4
_FOLDS = 5
# Holidays differ from each other, so the day of rest counts as much as this many of them.
_REST = 2.0


@part
class Covariates(NamedTuple):
    """How covariates move each row.

    Attributes:
        knots: The quantiles between which each covariate's two features are linear.
        means: Those features' means in the history.
        centre: Each row's mean.
        slopes: What each feature adds to a row, and to its factor around ``centre``.
    """

    knots: Annotated[Array, Axes("covariate quantile")]
    means: Annotated[Array, Axes("feature")]
    centre: Annotated[Array, Axes("row 1")]
    slopes: Annotated[Array, Axes("row 2 feature")]

    def remove(self, y: Array, covariates: Array) -> Array:
        """Return ``y`` as it would be with the covariates at their means."""
        centre, added, factor = self._terms(covariates, y.dtype)
        return centre + (y - centre - added) / factor

    def add(self, plain: Array, covariates: Array) -> Array:
        """Undo ``remove``."""
        centre, added, factor = self._terms(covariates, plain.dtype)
        return centre + added + (plain - centre) * factor

    def _terms(self, covariates: Array, dtype: np.dtype) -> list[Array]:
        features = _filled(_features(self.knots, covariates) - self.means[:, None, None])
        added, scaled = (
            sum(self.slopes[:, term, i, None] * f for i, f in enumerate(features))
            for term in (0, 1)
        )
        return [xp.asarray(a, dtype) for a in (self.centre, added, xp.maximum(1 + scaled, _LEAST))]


@part
class Effects(NamedTuple):
    """The covariates, if there are any, and the holidays of a model that has a calendar.

    Attributes:
        covariates: Their slopes.
        holidays: The sum and the count of holidays' departures from the day of rest.
    """

    covariates: Covariates | None
    holidays: Annotated[Array, Axes("row 2 holiday")] | None


def fit_covariates(
    y: Array, covariates: Array, clock: Array, period: int | None, dtype: np.dtype
) -> Covariates:
    """Regress what the usual week leaves of each row on what it leaves of the features."""
    ordered = xp.sort(covariates.reshape(len(covariates), -1), 1)
    distinct = xp.where(xp.diff(ordered, axis=1, prepend=-np.inf) > 0, ordered, np.nan)
    knots = xp.nan_to_num(xp.hstack(quantiles(distinct, *_KNOTS))).astype(dtype)
    raw = _features(knots, covariates)
    means = xp.nan_to_num(raw).sum((1, 2)) / xp.maximum((raw == raw).sum((1, 2), dtype), 1)
    features = _filled(raw - means[:, None, None]).astype(y.dtype)
    odd = features - _usual(features.reshape(-1, len(clock)), clock, period).reshape(raw.shape)
    fold = np.arange(len(clock)) // day_or_like(period) // 2 % _FOLDS

    def one(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        y, usual, place = row
        seen = xp.isfinite(y).astype(y.dtype)

        def mean(a: Array) -> Array:
            return matmul(xp.where(seen > 0, a, 0), seen) / xp.maximum(seen.sum(), 1)

        centre = mean(y)
        spread, size = (1.25 * mean(abs(y - a)) + 1e-30 for a in (centre, usual))
        f = xp.take(odd, place, 1)
        design = xp.vstack([f, f * ((usual - centre) / spread)[None]])
        target = xp.clip(xp.nan_to_num((y - usual) / size), -5, 5)
        slopes = _regress(design, target, seen, fold).reshape(2, -1) * size
        slopes = xp.stack([slopes[0], slopes[1] / spread])
        return centre[None], xp.where(seen.sum() >= 8 * len(f), slopes, 0)

    rows = y, _usual(y, clock, period), np.arange(len(y), dtype=np.int32)
    return Covariates(knots, means, *(a.astype(dtype) for a in control.in_turn(one, rows)))


def _features(knots: Array, covariates: Array) -> Array:
    def between(low: Array, high: Array) -> Array:
        low, width = low[:, None, None], (high - low)[:, None, None]
        return xp.clip((covariates.astype(knots.dtype) - low) / xp.maximum(width, 1e-30), 0, 1)

    pieces = knots.shape[1] - 1
    ranks = sum(between(knots[:, i], knots[:, i + 1]) for i in range(pieces)) / pieces
    return xp.concatenate([between(knots[:, 0], knots[:, -1]), ranks])


def _filled(features: Array) -> Array:
    """A covariate's own gaps fade to its mean."""
    return fade(xp.nan_to_num(features), features == features)[0]


def _usual(y: Array, clock: Array, period: int | None) -> Array:
    """Return each row's mean, refined by the time of day and then by the weekday."""
    usual, cycles = xp.zeros_like(y), (1, period, WEEK * period) if period else (1,)
    for cycle in (n for n in cycles if 2 * n <= len(clock) or n == 1):
        found = Slots.of(y - usual, xp.isfinite(y), clock, cycle).mean(0.5 * (cycle > 1) + 1e-9)
        usual = usual + look_up(found, clock)
    return usual


def _regress(design: Array, target: Array, seen: Array, fold: np.ndarray) -> Array:
    """Return slopes that shrink to zero unless they also hold on the days that did not set them."""
    both, count = xp.vstack([design, target[None]]), xp.maximum(seen.sum(), 1)
    both = (both - matmul(both, seen)[:, None] / count) * seen[None]
    grams = xp.stack([matmul(part, part.T) for part in (both[:, fold == k] for k in range(_FOLDS))])
    ridge, whole = _RIDGE * count * np.eye(len(design), dtype=design.dtype), grams.sum(0)

    def solve(gram: Array) -> Array:
        return xp.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])

    others = control.in_turn(solve, whole[None] - grams)
    gain = (others * grams[:, :-1, -1]).sum()
    size = xp.einsum("ki,kij,kj->", others, grams[:, :-1, :-1], others)
    return solve(whole) * xp.clip(gain / (size + 1e-12), 0, 1) ** 2


def holiday_profile(record: Array, week: Array) -> Array:
    """Return ``(row, slot)`` from the record of holidays and the calendar's usual week."""
    width = record.shape[2] // 24 + 1  # a slot leans on the hour around it
    kernel = 1 - abs(np.arange(-width, width + 1)) / (width + 0.5)
    shares = (kernel / kernel.sum()).tolist()
    pooled: xp.Either = sum(share * xp.roll(record, k - width, 2) for k, share in enumerate(shares))
    return _rest(week, record.shape[2]) + pooled[:, 0] / (pooled[:, 1] + _REST)


def record_holidays(record: Array, week: Array, z: Array, clock: Array) -> Array:
    """Add readings on the calendar's scale to the record. All but those of holidays are NaN."""
    day = record.shape[2]
    slots = (clock[:, None] % day == np.arange(day, dtype=np.int32)[None]).astype(z.dtype)
    departure = z - look_up(_rest(week, day), clock)
    found = xp.stack([xp.nan_to_num(departure), xp.isfinite(z).astype(z.dtype)], 1)
    return record + matmul(found, slots[None])


def _rest(week: Array, day: int) -> Array:
    """Return the profile of the weekday that is least like the others."""
    days = week.reshape(len(week), -1, day)
    return xp.take(days, abs(days - median(days, 1)[:, None]).sum((0, 2)).argmax(), 1)
