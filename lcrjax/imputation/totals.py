"""Sums and means over periods, with intervals from draws of the whole table."""

from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.imputation.gaps import blocks
from lcrjax.imputation.results import labels_at, times_at
from lcrjax.solvers import arguments as check

if TYPE_CHECKING:
    import pandas as pd

_DRAWS = 20
_HOUR = 3_600_000_000
_DAY = 24 * _HOUR
_MONDAY = 4 * _DAY


def period_starts(bank: Bank, every: Any, margin: int = 0) -> np.ndarray:
    """Return the first step of each period, looking so many steps beyond both ends."""
    period = np.maximum.accumulate(periods(bank, every, margin))
    return np.flatnonzero(np.diff(period, prepend=period[0] - 1)) - margin


def periods(bank: Bank, every: Any, margin: int = 0) -> np.ndarray:
    """Number each step's period. Days, weeks, months and years keep to the wall clock."""
    if isinstance(every, int | np.integer) and not isinstance(every, np.timedelta64):
        return np.arange(-margin, bank.values.shape[1] + margin) // check.count("every", every, 1)
    if bank.timeline is None:
        raise TypeError(
            f"every must be a whole number of steps for data without times, got {every!r}."
        )
    from lcrjax.data.steps import duration, month_of

    (length, months), step = duration(every, "every"), bank.timeline.length
    if length < step or (not months and length % step and length % _DAY):
        raise ValueError(f"every={every!r} is no whole number of steps of {bank.timeline.step}.")
    wall = bank.times.as_unit("us").asi8
    if length <= _HOUR and bank.offset is not None:  # the hour that autumn repeats is two
        wall = wall - bank.offset + bank.offset[0] % _HOUR
    beyond = (step + _DAY * (step > 27 * _DAY)) * np.arange(1, margin + 1)  # months are uneven
    wall = np.concatenate([wall[0] - beyond, wall, wall[-1] + beyond])
    if months:
        return month_of(wall) // months
    regular = not (_DAY % length and length % (7 * _DAY))
    return (wall - (_MONDAY if regular else wall[margin] // _DAY * _DAY)) // length


def totals(
    bank: Bank,
    filled: np.ndarray,
    draw: Callable[[int], np.ndarray],
    limits: tuple[np.ndarray, np.ndarray],
    unbounded: np.ndarray,
    widening: np.ndarray,
    starts: np.ndarray,
    how: str,
    coverage: float,
) -> "pd.DataFrame":
    """Return the long table, a draw at a time.

    ``widening`` is the factor on the draws' spread, ``(series, periods)``.
    """
    import pandas as pd

    y, sizes = bank.values, np.diff(starts, append=filled.shape[1])

    def added(cells: Callable[[slice], np.ndarray]) -> np.ndarray:
        return np.vstack([np.add.reduceat(cells(r), starts, 1, float) for r in blocks(y.shape)])

    value, gaps = added(filled.__getitem__), added(lambda rows: np.isnan(y[rows]))
    seen = added(lambda rows: np.nan_to_num(y[rows]))
    mean, square = np.zeros_like(value), np.zeros_like(value)
    for i in range(_DRAWS if gaps.any() else 0):
        departure = added(draw(i).__getitem__) - value
        mean, square = mean + departure / _DRAWS, square + departure**2 / _DRAWS
    z = NormalDist().inv_cdf((1 + coverage) / 2)
    z *= 1 + (z**2 + 1) / (4 * (_DRAWS - 1))  # Student's t, since the draws are few
    reach = z * widening * np.sqrt(np.maximum(square - mean**2, 0) * (_DRAWS + 1) / (_DRAWS - 1))
    reach[unbounded[:, None] & (gaps > 0)] = np.inf
    low, high = (seen + gaps * np.where(gaps > 0, end, 0) for end in limits)
    lower = np.minimum(np.maximum(value + mean - reach, low), value)
    upper = np.maximum(np.minimum(value + mean + reach, high), value)
    whole = (bank.decimals == 0)[:, None]
    lower, upper = np.where(whole, np.floor(lower), lower), np.where(whole, np.ceil(upper), upper)
    scale = sizes[None] if how == "mean" else 1
    numbers = {"value": value / scale, "lower": lower / scale, "upper": upper / scale}
    numbers["imputed"] = added(lambda r: np.isnan(y[r]) & ~np.isnan(filled[r])) / sizes[None]
    row, period = np.indices(value.shape).reshape(2, -1)
    labels = {"series": labels_at(bank.names, row), "start": times_at(bank.stamps, starts[period])}
    return pd.DataFrame(labels | {name: a.ravel() for name, a in numbers.items()})
