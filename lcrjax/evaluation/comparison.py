"""The trials of an evaluation: which ones run, and their errors beside the baselines'."""

from collections.abc import Iterable

import numpy as np

from lcrjax.evaluation.baselines import Baselines
from lcrjax.evaluation.holdouts import HoldOut
from lcrjax.evaluation.scoring import Trial, errors_at
from lcrjax.solvers import arguments as check

# The cells of all trials together, and the most trials. One runs in any case.
_CELLS, _TRIALS = 3 * 2**19, 8


def trial_indices(pattern: str, seed: int, cells: int) -> range:
    """Return the hold-outs for a bank of this size. No two seeds share one."""
    first = _TRIALS * check.count("seed", seed, 0)
    count = 1 if pattern == "latest" else min(max(_CELLS // cells, 1), _TRIALS)
    return range(first, first + count)


def compare(
    y: np.ndarray,
    tried: Iterable[tuple[HoldOut, np.ndarray]],
    simple: Baselines,
    pattern: str,
    turns: np.ndarray,
) -> list[Trial]:
    """Return the errors of each hold-out's fill, and of the baselines without the same cells."""
    errors = []
    for hold, x in tried:
        train = np.where(hold.hidden, np.nan, y)
        fills = (x, *(fill(train) for fill in simple.values() if hold.like.any()))
        errors.append(errors_at(y, hold, fills, pattern, turns))
    return errors
