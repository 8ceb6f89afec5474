"""Intervals from held-out errors: model their size, then calibrate the quantiles."""

import numpy as np

from lcrjax.imputation.gaps import blocks, depths, octave
from lcrjax.imputation.series import standardise
from lcrjax.imputation.trial import Trial
from lcrjax.model.partners import LEAST_READINGS
from lcrjax.model.stuck import stuck_length
from lcrjax.tuning.holdout import blackout_steps

_LEVELS = np.array([-2, -1.2, -0.6, 0, 0.6, 1.2, 2])
_DEPTHS = 32
# A class's own errors count as much as the overall size after this many separate gaps.
_PRIOR = 6.0


def intervals(
    y: np.ndarray, filled: np.ndarray, trial: Trial, coverage: float, order: np.ndarray
) -> np.ndarray:
    """Return the lower and upper ends for ``filled``. On observed cells, both are the value.

    An error's size is the product of its series' spread and of factors for the series, for the
    depth in the gap, for the level of the fill, and for whether all series are out at once.
    """
    mean, std, spread = _spreads(y)

    def classes(
        row: np.ndarray, depth: np.ndarray, fill: np.ndarray, dark: np.ndarray
    ) -> list[np.ndarray]:
        level = (fill - mean[row]) / np.where(std[row] > 0, std[row], 1)
        return [octave(depth), np.searchsorted(_LEVELS, level), row, dark.astype(np.int8)]

    trial = Trial(*(a[spread[trial.row] > 0] for a in trial))
    lower, upper = ends = np.stack([filled, filled])
    if not len(trial.row):  # every series that could be tried is constant
        return ends
    fill = trial.estimates[:, 0]
    error = (trial.truth - fill) / spread[trial.row]
    labels = classes(trial.row, trial.depth, fill, trial.blackout)
    sizes = (_DEPTHS, len(_LEVELS) + 1, len(y), 2)
    evidence = (trial.since + trial.until - 1.0) ** -0.7  # cells of one gap err together
    # Each half is scored by the other's factors, which would flatter the errors they were fit to.
    first = trial.step - trial.since + 1
    half = (np.argsort(order)[trial.row] + first * np.int64(2654435761) // 2**16) % 2 == 0
    score = np.empty_like(error)
    for part in (half, ~half):
        factors = _fit(error[~part], [a[~part] for a in labels], sizes, evidence[~part])
        score[part] = error[part] / _size(factors, [a[part] for a in labels])
    tails = [(1 - coverage) / 2, (1 + coverage) / 2]
    below, above = np.quantile(score, tails, weights=trial.weight, method="inverted_cdf")

    factors, dark = _fit(error, labels, sizes, evidence), blackout_steps(np.isnan(y))
    for rows in blocks(y.shape):
        gap = np.isnan(y[rows])
        (row, step), values = np.nonzero(gap), filled[rows][gap]
        row += rows.start
        size = spread[row] * _size(factors, classes(row, depths(gap), values, dark[step]))
        lower[rows][gap], upper[rows][gap] = (
            values + min(below, 0) * size,
            values + max(above, 0) * size,
        )
    return ends


def check_coverage(coverage: float) -> None:
    """Refuse what is no share."""
    if not (isinstance(coverage, float | np.floating) and 0 < coverage < 1):
        raise ValueError(f"coverage must lie between 0 and 1, such as 0.9, got {coverage!r}.")


def unbounded(y: np.ndarray, period: int | None) -> np.ndarray:
    """Say which series have too few readings, or too few equal ones, to show how far they stray."""
    count = (~np.isnan(y)).sum(1)
    constant = np.fmax.reduce(y, 1) == np.fmin.reduce(y, 1)
    return (count > 0) & (count < np.where(constant, stuck_length(period), LEAST_READINGS))


def _spreads(y: np.ndarray) -> np.ndarray:
    """Return each series' mean and deviation, and a spread between that and its roughness."""
    result = np.zeros((3, len(y)))
    alive = np.flatnonzero(~np.isnan(y).all(1))
    for part in blocks((len(alive), y.shape[1])):
        z, mean, std = standardise(y[alive[part]])
        rough = np.array([abs(np.diff(row[~np.isnan(row)], prepend=0)).mean() for row in z])
        result[:, alive[part]] = mean[:, 0], std[:, 0], std[:, 0] * np.sqrt(rough)
    result[2, np.isnan(y).all(1)] = 2 * np.median(result[2, alive])
    return result


def _fit(
    error: np.ndarray, labels: list[np.ndarray], sizes: tuple[int, ...], evidence: np.ndarray
) -> list[np.ndarray]:
    overall = abs(error).mean() + 1e-12 if len(error) else 1.0
    factors = [np.ones(size) for size in sizes]
    for i in (0, 3, 1, 2, 0):
        factors[i][:] = 1
        ratio = np.minimum(abs(error) / overall / _size(factors, labels), 10)
        total, count = (np.bincount(labels[i], w, sizes[i]) for w in (ratio * evidence, evidence))
        prior = 1.0 if i == 0 else _PRIOR
        factors[i] = (total + prior) / (count + prior)
        if i == 0:  # no depth is surer than a shallower one
            factors[0] = np.maximum.accumulate(np.where(count > 0, factors[0], factors[0].min()))
    return [factors[0] * overall, *factors[1:]]


def _size(factors: list[np.ndarray], labels: list[np.ndarray]) -> np.ndarray:
    return np.prod([factor[label] for factor, label in zip(factors, labels, strict=True)], 0)
