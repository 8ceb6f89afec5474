"""How much wider the intervals of totals must be than the model's draws say."""

from collections.abc import Callable

import numpy as np

from lcrjax.imputation.gaps import blocks, paint, runs
from lcrjax.imputation.trial import Plan, try_out
from lcrjax.model.calendar import WEEK

#: Fits a bank, and gives its fill or, with a seed, a draw.
Refit = Callable[[np.ndarray], Callable[[int | None], np.ndarray]]

_SEEDS, _TRIALS, _QUANTILE, _LEAST_DAYS = (1, 2), 3, 0.9, 20


def widening(
    y: np.ndarray, starts: np.ndarray, history: int, plan: Plan, refit: Refit | None
) -> np.ndarray:
    """Return a factor for each series and period. The model has seen ``history`` steps."""
    day, sizes = plan.period, np.diff(starts, append=y.shape[1])
    # The draws take the calendar as known. But its error is shared by all the days of a period,
    # and a lost day rests on the few others of its weekday.
    extra = np.minimum(sizes / history, 1)[None]
    if day:
        lost = np.vstack([_lost(np.isnan(y[rows]), starts, day) for rows in blocks(y.shape)])
        lack = min(WEEK * day / history, 1)
        if refit and lost.any() and np.isfinite(y).sum(1).max() > 2 * day:  # days to hide
            lack = max(lack, _shortfall(y, plan, refit) ** 2 - 1)
        extra = np.maximum(extra, lack * lost)
    return np.sqrt(1 + extra)


def _lost(gap: np.ndarray, starts: np.ndarray, day: int) -> np.ndarray:
    """Return how much of a day each period lacks in gaps of half a day or more, up to 1."""
    row, start, length = runs(gap & ~gap.all(1, keepdims=True))
    long = 2 * length >= day
    cells = paint(gap.shape, row[long], start[long], length[long])
    return np.minimum(np.add.reduceat(cells, starts, 1, float) / day, 1)


def _shortfall(y: np.ndarray, plan: Plan, refit: Refit) -> float:
    """Hide days, and return by what factor their sums err beyond the draws of those sums.

    With more series than days, a model finds relations that are only chance, and trusts them.
    """
    fitted: list[Callable[[int | None], np.ndarray]] = []

    def fill(train: np.ndarray) -> np.ndarray:
        fitted[:] = [refit(train)]
        return fitted[0](None)

    draws = [lambda _, seed=seed: fitted[0](seed) for seed in _SEEDS]
    trial = try_out(y, [fill, *draws], "days", plan, 0, most=_TRIALS)
    assert plan.period
    day = (trial.step + plan.phase) // plan.period
    first = np.flatnonzero(np.diff(trial.row, prepend=-1) | np.diff(day, prepend=-1))
    others = np.column_stack([trial.truth, trial.estimates[:, 1:]])
    sums = abs(np.add.reduceat(others - trial.estimates[:, :1], first, 0, float))
    rows, which = np.unique(trial.row[first], return_inverse=True)
    spread = np.array([np.nanstd(y[row]) for row in rows])[which]
    sums = sums[spread > 0] / spread[spread > 0, None]
    if len(sums) < _LEAST_DAYS or not (drawn := np.quantile(sums[:, 1:], _QUANTILE)) > 0:
        return 1.0
    # Less a standard error, so that chance does not widen them.
    return float(np.quantile(sums[:, 0], _QUANTILE) / drawn * np.exp(-(len(sums) ** -0.5)))
