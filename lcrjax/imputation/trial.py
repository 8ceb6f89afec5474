"""Fill hidden cells whose truth is known, and keep what the errors can teach."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcrjax.backends import programs
from lcrjax.imputation.gaps import blocks, depths, distances
from lcrjax.imputation.importance import importance
from lcrjax.tuning.holdout import blackout_steps, check_pattern, draw

Fill = Callable[[np.ndarray], np.ndarray]

# Small data is tried several times, until about this many cells or separate gaps have been hidden.
_ENOUGH_CELLS, _ENOUGH_GAPS, _MOST_TRIALS = 4000, 400, 8
# The cells of all trials together: a few seconds' work. One trial runs in any case.
_BUDGET = 2**22


class Plan(NamedTuple):
    """How a bank's cells are hidden.

    Attributes:
        order: The rows in the order in which they are drawn for.
        period: The steps in a day, if that is known.
        phase: The first step's place in its day.
    """

    order: np.ndarray
    period: int | None
    phase: int


class Trial(NamedTuple):
    """One entry per hidden cell.

    Attributes:
        row: Its series.
        step: Its time.
        since: The steps from the last cell that stayed in view.
        until: The steps to the next.
        depth: How deep in its gap it lay.
        blackout: Whether every other series was out at that time too.
        weight: How much of the real gaps it stands for.
        truth: Its value.
        estimates: Each method's fill, ``(cells, methods)``.
    """

    row: np.ndarray
    step: np.ndarray
    since: np.ndarray
    until: np.ndarray
    depth: np.ndarray
    blackout: np.ndarray
    weight: np.ndarray
    truth: np.ndarray
    estimates: np.ndarray


def hide(
    gap: np.ndarray, pattern: str, period: int | None, seed: int, phase: int = 0
) -> np.ndarray:
    """Return ``hold_out`` of a bank with these gaps, which begins at ``phase`` of a day."""
    if pattern == "sensors":
        alive, hidden = np.flatnonzero(~gap.all(1)), np.zeros_like(gap)
        if len(alive) < 3:
            raise ValueError("pattern='sensors' needs three series with data.")
        rows = np.random.default_rng(seed).permutation(alive)[: max(round(len(alive) / 10), 1)]
        hidden[rows] = ~gap[rows]
        return hidden
    check_pattern(pattern, period)
    if (~gap).sum(1).max() < 2:
        raise ValueError("No series has two observations, so none can be hidden to test a fill.")
    hidden = np.asarray(
        programs.run(
            draw,
            gap.size,
            np.uint32(seed % 2**32),
            gap,
            np.int32(phase),
            pattern=pattern,
            period=period,
        )
    )
    if not hidden.any():
        raise ValueError(f"The series are too short for pattern={pattern!r}. Use 'points'.")
    return hidden


def try_out(
    y: np.ndarray,
    methods: list[Fill],
    pattern: str,
    plan: Plan,
    seed: int,
    *,
    thorough: bool = False,
    most: int = _MOST_TRIALS,
) -> Trial:
    """Hide cells of ``y`` in this pattern, and fill them with each method.

    ``thorough`` takes every trial that the budget allows. An RMSE needs that more than a quantile
    does, since a few gaps with an event in them make up much of it.
    """
    gap, trials, gaps = np.isnan(y), [], 0
    most = 1 if pattern == "latest" else most  # there is only one end
    for attempt in range(min(max(_BUDGET // y.size, 1), most)):
        hidden, own_seed = np.empty_like(gap), seed * _MOST_TRIALS + attempt
        hidden[plan.order] = hide(gap[plan.order], pattern, plan.period, own_seed, plan.phase)
        row, step = (index.astype(np.int32) for index in np.nonzero(hidden))
        reach = []
        for rows in blocks(y.shape):
            both = gap[rows] | hidden[rows]
            reach.append(
                np.array([*distances(both), depths(both)], np.int32)[:, hidden[rows][both]]
            )
        since, until, depth = np.concatenate(reach, 1)
        weight = importance(gap, hidden) if pattern == "gaps" else np.ones(len(row))
        train = np.where(hidden, np.nan, y)
        estimates = np.stack([method(train)[hidden] for method in methods], 1)
        trials.append(
            Trial(
                row,
                step,
                since,
                until,
                depth,
                blackout_steps(gap | hidden)[step],
                weight,
                y[hidden],
                estimates,
            )
        )
        gaps += (weight / (since + until - 1))[since + until > 3].sum()
        long = (weight * (since + until > 12)).mean() > 0.2
        enough = sum(len(t.row) for t in trials) >= _ENOUGH_CELLS
        if enough and (not long or gaps >= _ENOUGH_GAPS) and not thorough:
            break
    return Trial(*map(np.concatenate, zip(*trials, strict=True)))
