"""Turn a trial's errors into the tables of an evaluation."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcrjax.core.runs import lengths, octave
from lcrjax.evaluation.holdouts import HoldOut
from lcrjax.evaluation.importance import importance
from lcrjax.reporting.tables import by_series
from lcrjax.tuning.holdout import blackout_steps

if TYPE_CHECKING:
    import pandas as pd

# Below this share of the gaps, blackouts are only those that a trial has added.
_FEW = 0.002
#: The intervals that are scored, the widest first. Their ends are evenly spread quantiles.
COVERAGES = (0.9, 0.7, 0.5, 0.3, 0.1)

#: A hold-out and the tables without it: the fill, and then two ends for each of ``COVERAGES``.
Tried = tuple[HoldOut, Iterator[np.ndarray]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The result of ``evaluate``. The methods are ``lcrjax`` and three baselines.

    Those are ``linear``, ``seasonal`` (by time of day) and ``weekly`` (by weekday too). For
    hidden sensors they are the ``nearest`` other, the mean of four ``neighbours``, and that of the
    ``network``.

    Attributes:
        overall: ``mae``, ``rmse``, ``mape`` (%), ``crps``, and the ``coverage`` of the 90%
            intervals, one row per method. A baseline has no intervals, so its CRPS is its MAE.
        blackouts: The same for steps at which all series are out, if the data has some and they
            are the smaller part of its gaps. The other tables then leave those steps out.
        by_series: One row per series, with the columns ``(method, score)`` and ``cells``.
        by_gap: The same, with one row per range of gap lengths in steps.
        pattern: How the cells were hidden.
        cells: How many were.
        warnings: Sentences about values that may distort the scores.
    """

    overall: "pd.DataFrame"
    blackouts: "pd.DataFrame | None"
    by_series: "pd.DataFrame"
    by_gap: "pd.DataFrame"
    pattern: str
    cells: int
    warnings: list[str]

    def __repr__(self) -> str:
        tables = {f"Errors on {self.cells:,} hidden cells (pattern: {self.pattern})": self.overall}
        if self.blackouts is not None:
            tables["Apart from those, where all series are out at once"] = self.blackouts
        return "\n".join(
            f"{title}\n{t.to_string(float_format='{:.4g}'.format)}" for title, t in tables.items()
        )


class Trial(NamedTuple):
    """One entry per hidden cell.

    Attributes:
        row: Its series.
        length: The steps in its gap.
        blackout: Whether every other series was out at that time too.
        weight: How much of the real gaps it stands for.
        truth: Its value.
        errors: Each method's, ``(cells, methods)``.
        crps: The continuous ranked probability score of the first method.
        inside: Whether its widest interval holds the truth.
    """

    row: np.ndarray
    length: np.ndarray
    blackout: np.ndarray
    weight: np.ndarray
    truth: np.ndarray
    errors: np.ndarray
    crps: np.ndarray
    inside: np.ndarray


def errors_at(
    y: np.ndarray, tried: Tried, baselines: Iterable[np.ndarray], pattern: str, turns: np.ndarray
) -> Trial:
    """Compare each method's fill with the hidden readings. An angle's error goes the short way."""
    hold, tables = tried
    gap, (row, step) = np.isnan(y), np.nonzero(hold.like)
    if not len(row):
        few = "No series has two observations, so none can be hidden to test a fill."
        short = f"The series are too short for pattern={pattern!r}. Use 'points'."
        others = "pattern='sensors' needs three series with data."
        raise ValueError(
            others if pattern == "sensors" else few if (~gap).sum(1).max() < 2 else short
        )
    both, truth, turn = gap | hold.hidden, y[row, step].astype(float), turns[row, None]
    fill, *ends = (x[row, step] for x in tables)
    errors = np.stack([fill - truth, *(x[row, step] - truth for x in baselines)], 1)
    errors -= turn * np.round(errors / np.where(turn, turn, 1))
    weight = importance(gap, hold) if pattern == "gaps" else np.ones(len(row))
    length, dark = lengths(both)[hold.like[both]], blackout_steps(both)[step]
    misses = np.stack(ends) - fill + errors[:, 0]
    slack = 1e-9 * abs(truth)  # a count may lie on an end
    inside = (misses[0] <= slack) & (misses[1] >= -slack)
    return Trial(row, length, dark, weight, truth, errors, _crps(misses, errors[:, 0]), inside)


def _crps(misses: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return twice the mean pinball loss of the ends, or without finite ones the fill's error."""
    levels = np.array([(1 + side * c) / 2 for c in COVERAGES for side in (-1, 1)])[:, None]
    misses = np.where(np.isfinite(misses).all(0), misses, error)
    return 2 * (misses * ((misses > 0) - levels)).mean(0)


def tabulate(
    trials: list[Trial], methods: list[str], names: Sequence[Any], pattern: str, warnings: list[str]
) -> Evaluation:
    """Score each method overall, per series and by the length of the gap."""
    import pandas as pd

    trial = Trial(*map(np.concatenate, zip(*trials, strict=True)))

    def overall(part: Trial) -> pd.DataFrame:
        total = _scores(part, methods, np.zeros_like(part.row), 1)
        scores = "mae", "rmse", "mape", "crps", "coverage"
        return pd.DataFrame({s: [total[m, s][0] for m in methods] for s in scores}, methods)

    # Without any neighbour, a fill is another task. A mean of the two would describe neither.
    blackouts = None
    if pattern == "gaps" and 0 < (share := np.average(trial.blackout, weights=trial.weight)) < 0.5:
        if share > _FEW:
            blackouts = overall(Trial(*(a[trial.blackout] for a in trial)))
        trial = Trial(*(a[~trial.blackout] for a in trial))
    octaves = octave(trial.length)
    labels = ["1", *(f"{2**k}-{2 ** (k + 1) - 1}" for k in range(1, octaves.max() + 1))]
    by_gap = pd.DataFrame(
        _scores(trial, methods, octaves, len(labels)), pd.Index(labels, name="gap")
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
    for method, error in zip(methods, abs(trial.errors).T, strict=True):
        columns[method, "mae"] = mean(error, trial.weight)
        columns[method, "rmse"] = np.sqrt(mean(error**2, trial.weight))
        columns[method, "mape"] = 100 * mean(
            error / np.where(size, size, 1), trial.weight * (size > 0)
        )
        has_law = method == methods[0]
        columns[method, "crps"] = mean(trial.crps if has_law else error, trial.weight)
        columns[method, "coverage"] = mean(trial.inside if has_law else np.nan * size, trial.weight)
    return columns | {("cells", ""): np.bincount(group, None, count)}
