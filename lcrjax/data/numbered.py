"""Times that are plain numbers, such as steps or seconds. Each unit counts as a second."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lcrjax.data.columns import Column
from lcrjax.data.numbers import NumberReader
from lcrjax.data.options import word_set, words
from lcrjax.data.series import names_series
from lcrjax.data.stamps import SECOND

_NAMES = word_set("step steps timestep t time tick frame seconds minutes hours elapsed")
# Only so many of a table's first columns are tried.
_FIRST = 8


def find_numbered(columns: Sequence[Column], numbers: NumberReader) -> int | None:
    """Return the column that must be the time of a table without dates, if the rows cannot be.

    That is one which rises within each series of a long table, or is named so and skips steps.
    """
    first = columns[:_FIRST]
    labels = [c for c in first if names_series(words(c.name)) or not numbers.holds_numbers(c)]
    labels = [c for c in labels if 0 < c.keys.max() < len(c.keys) / 3]
    for i, column in enumerate(first):
        if column in labels or not numbers.holds_numbers(column):
            continue
        values, named = numbers(column).values, "".join(words(column.name)) in _NAMES
        if np.isnan(values).any():
            continue
        if named and is_uneven(values):
            return i
        if 3 * len(pd.unique(values)) <= 2 * len(values):
            for label in labels:
                steps = pd.Series(values).groupby(label.keys).diff().dropna()
                if (steps > 0).all() or (named and steps.all()):
                    return i
    return None


def is_uneven(values: np.ndarray) -> bool:
    """Say whether numbers rise, and not all by the same step."""
    steps = np.diff(values.astype(float))
    return bool(len(steps) > 1 and steps.min() > 0 and steps.max() > 1.5 * steps.min())


def as_times(column: Column, numbers: NumberReader) -> np.ndarray:
    """Return a column's numbers as microseconds."""
    values = numbers(column).values
    if (bad := ~(abs(values) < 2.0**62 / SECOND)).any():
        raise column.fault(bad, "is not a date, a time or the number of a step.")
    return np.round(values * SECOND).astype(np.int64)


def as_numbers(wall: np.ndarray) -> pd.Index:
    """Undo ``as_times``."""
    return pd.Index(wall / SECOND if (wall % SECOND).any() else wall // SECOND)
