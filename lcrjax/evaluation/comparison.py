"""The trials of an evaluation: which ones run, and their errors beside the baselines'."""

from collections.abc import Iterable

import numpy as np

from lcrjax.evaluation.baselines import Baselines
from lcrjax.evaluation.scoring import Trial, Tried, errors_at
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
    tried: Iterable[Tried],
    simple: Baselines,
    pattern: str,
    turns: np.ndarray,
) -> list[Trial]:
    """Return the errors of each hold-out's fill, and of the baselines without the same cells."""
    errors = []
    for hold, tables in tried:
        train = np.where(hold.hidden, np.nan, y)
        fills = (fill(train) for fill in simple.values())
        errors.append(errors_at(y, (hold, tables), fills, pattern, turns))
    return errors
