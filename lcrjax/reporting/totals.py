"""Sums and means over periods, with intervals from draws of the whole table."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from lcrjax.backends.blocks import blocks
from lcrjax.data.bank import Bank
from lcrjax.reporting.tables import labels_at, times_at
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
    draws: Callable[[int], Iterable[tuple[np.ndarray, np.ndarray]]],
    limits: tuple[Any, Any],
    every: Any,
    how: str,
    coverage: float,
) -> "pd.DataFrame":
    """Return the long table. ``draws`` yields so many tables, each with its unbounded series."""
    import pandas as pd
    from scipy.special import stdtrit

    if how not in ("sum", "mean"):
        raise ValueError(f"how must be 'sum' or 'mean', got {how!r}.")
    starts, unbounded = period_starts(bank, every), np.zeros(len(filled), bool)
    y, sizes = bank.values, np.diff(starts, append=filled.shape[1])

    def added(cells: Callable[[slice], np.ndarray]) -> np.ndarray:
        return np.vstack([np.add.reduceat(cells(r), starts, 1, float) for r in blocks(y.shape)])

    value, gaps = added(filled.__getitem__), added(lambda rows: np.isnan(y[rows]))
    seen = added(lambda rows: np.nan_to_num(y[rows]))
    mean, spread, departures = np.zeros_like(value), np.zeros_like(value), []
    for x, vague in draws(_DRAWS) if gaps.any() else ():
        departures.append((added(x.__getitem__) - value)[gaps > 0])
        unbounded = vague
    if departures:
        mean[gaps > 0] = np.mean(departures, 0)
        # By their mean size, since one wild draw would blow a standard deviation up.
        size = abs(departures - mean[gaps > 0][None]).mean(0)
        spread[gaps > 0] = size * np.sqrt(np.pi / 2 * (_DRAWS + 1) / (_DRAWS - 1))
    reach = stdtrit(_DRAWS - 1, (1 + coverage) / 2) * spread  # Student's t, since the draws are few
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
