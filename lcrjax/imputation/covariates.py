"""Take the effect of covariates, such as rain, out of the series before a fill and put it back.

Each covariate has two features, its value and its rank, so that an effect may level off. They add
to a series and scale its swings: ``y = m + a·f + (1 + b·f)·(plain - m)``.
"""

import numpy as np

from lcrjax.core.interpolation import fade
from lcrjax.imputation.expectation import usual_week
from lcrjax.model.fitted import Effects

_KNOTS = np.linspace(0, 0.98, 15)
# The least factor, and the ridge on slopes of features that lie between 0 and 1.
_LEAST, _RIDGE = 0.1, 1e-4


def fit_effects(
    y: np.ndarray, covariates: np.ndarray, clock: np.ndarray, period: int | None, dtype: np.dtype
) -> Effects:
    """Regress what the usual week leaves. ``covariates`` is ``(covariate, place, time)``."""
    distinct = [np.unique(c[c == c]) for c in covariates]
    knots = np.array([np.quantile(d, _KNOTS) if len(d) else 0 * _KNOTS for d in distinct], dtype)
    raw = _raw(knots, covariates)
    means = np.nansum(raw, (1, 2)) / np.maximum((raw == raw).sum((1, 2)), 1)
    effects = Effects(knots, means.astype(dtype), None, None)
    features = _features(effects, covariates)
    odd = features - usual_week(features.reshape(-1, len(clock)), clock, period).reshape(raw.shape)
    usual, day = usual_week(y, clock, period), np.arange(len(clock)) // (period or 24)
    centre, slopes = np.zeros((len(y), 1), dtype), np.zeros((len(y), 2, len(raw)), dtype)
    for i, (row, own) in enumerate(zip(y, usual, strict=True)):
        if (seen := row == row).sum() < 8 * len(raw):
            continue
        centre[i], left = row[seen].mean(), (row - own)[seen]
        spread, size = row[seen].std() or 1, left.std() or 1
        f = odd[:, i % odd.shape[1], seen]
        design = np.vstack([f, f * (own[seen] - centre[i]) / spread])
        found = _regress(design, (left / size).clip(-5, 5), day[seen]).reshape(2, -1)
        slopes[i] = found * size / [[1], [spread]]
    return effects._replace(centre=centre, slopes=slopes)


def moved(
    effects: Effects, rows: np.ndarray, covariates: np.ndarray, x: np.ndarray, back: bool
) -> np.ndarray:
    """Return ``x`` without the effects, or with them ``back``. It holds these rows of a model."""
    features, out = _features(effects, covariates), np.empty_like(x)
    for i, row in enumerate(rows):
        added, scaled = effects.slopes[row] @ features[:, i % features.shape[1]]
        centre, factor, own = effects.centre[row], np.maximum(1 + scaled, _LEAST), x[..., i, :]
        change = (own - centre) * factor + added if back else (own - centre - added) / factor
        out[..., i, :] = centre + change
    return out


def _raw(knots: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    ranks = np.linspace(0, 1, knots.shape[1])
    values = [np.interp(c, k[[0, -1]], [0, 1]) for c, k in zip(covariates, knots, strict=True)]
    return np.stack(
        values + [np.interp(c, k, ranks) for c, k in zip(covariates, knots, strict=True)]
    )


def _features(effects: Effects, covariates: np.ndarray) -> np.ndarray:
    """A covariate's own gaps fade to its mean."""
    f = (_raw(effects.knots, covariates) - effects.means[:, None, None]).astype(np.float32)
    return np.asarray(fade(np.nan_to_num(f), f == f)[0])


def _regress(design: np.ndarray, target: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return slopes that shrink to zero unless they also hold on the days that did not set them."""
    design, target = design - design.mean(1, keepdims=True), target - target.mean()
    ridge = _RIDGE * len(target) * np.eye(len(design))

    def solve(part: np.ndarray) -> np.ndarray:
        return np.linalg.solve(
            design[:, part] @ design[:, part].T + ridge, design[:, part] @ target[part]
        )

    fold, guess = day // 2 % 5, np.zeros(len(target))
    for k in range(5):
        guess[fold == k] = solve(fold != k) @ design[:, fold == k]
    return solve(fold >= 0) * np.clip(guess @ target / (guess @ guess + 1e-12), 0, 1) ** 2
