"""Turn a trial's errors into the tables of an evaluation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lcrjax.imputation.gaps import octave
from lcrjax.imputation.results import Evaluation, by_series
from lcrjax.imputation.trial import Trial


def tabulate(
    trial: Trial, methods: list[str], names: Sequence[Any], pattern: str, warnings: list[str]
) -> Evaluation:
    """Score each method overall, per series and by the length of the gap."""
    import pandas as pd

    def overall(part: Trial) -> pd.DataFrame:
        total = _scores(part, methods, np.zeros_like(part.row), 1)
        return pd.DataFrame(
            {s: [total[m, s][0] for m in methods] for s in ("mae", "rmse", "mape")}, methods
        )

    # Without any neighbour, a fill is another task. A mean of the two would describe neither.
    blackouts = None
    if pattern == "gaps" and 0 < np.average(trial.blackout, weights=trial.weight) < 0.5:
        blackouts = overall(Trial(*(a[trial.blackout] for a in trial)))
        trial = Trial(*(a[~trial.blackout] for a in trial))
    lengths = octave(trial.since + trial.until - 1)
    labels = ["1", *(f"{2**k}-{2 ** (k + 1) - 1}" for k in range(1, lengths.max() + 1))]
    by_gap = pd.DataFrame(
        _scores(trial, methods, lengths, len(labels)), pd.Index(labels, name="gap")
    )
    return Evaluation(
        overall=overall(trial),
        blackouts=blackouts,
        by_series=by_series(_scores(trial, methods, trial.row, len(names)), names),
        by_gap=by_gap[by_gap["cells"] > 0],
        pattern=pattern,
        cells=len(trial.row),
        warnings=warnings,
    )


def _scores(
    trial: Trial, methods: list[str], group: np.ndarray, count: int
) -> dict[tuple[str, str], np.ndarray]:
    def mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        total = np.bincount(group, weight, count)
        return np.bincount(group, values * weight, count) / np.where(total > 0, total, np.nan)

    size, columns = abs(trial.truth).astype(float), {}
    for method, estimate in zip(methods, trial.estimates.T, strict=True):
        error = abs(estimate.astype(float) - trial.truth.astype(float))
        columns[method, "mae"] = mean(error, trial.weight)
        columns[method, "rmse"] = np.sqrt(mean(error**2, trial.weight))
        columns[method, "mape"] = 100 * mean(
            error / np.where(size, size, 1), trial.weight * (size > 0)
        )
    return columns | {("cells", ""): np.bincount(group, None, count)}
