"""Sums and means over periods, with intervals from draws of the whole table."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcrjax.backends.blocks import blocks
from lcrjax.data.bank import Bank
from lcrjax.data.stamps import DAY, HOUR
from lcrjax.reporting.tables import labels_at, times_at
from lcrjax.solvers import arguments as check

if TYPE_CHECKING:
    import pandas as pd

#: The draws behind an interval.
DRAWS = 16
_MONDAY = 4 * DAY


def period_starts(bank: Bank, every: Any, margin: int = 0, origin: int | None = None) -> np.ndarray:
    """Return the first step of each period, looking so many steps beyond both ends."""
    period = np.maximum.accumulate(periods(bank, every, margin, origin))
    return np.flatnonzero(np.diff(period, prepend=period[0] - 1)) - margin


def rest_of_days(bank: Bank, every: Any) -> tuple[int, int]:
    """Return the steps that a bank's first and last day lack, as far as they share its periods."""
    line, steps = bank.timeline, bank.values.shape[1]
    if not line or line.wall is None or line.length >= DAY or isinstance(every, int | np.integer):
        return 0, 0
    margin = 25 * HOUR // line.length + 1
    starts = np.union1d(period_starts(bank, every, margin), _day_starts(bank, margin))
    return -int(starts[starts <= 0][-1]), int(starts[starts >= steps][0]) - steps


def _day_starts(bank: Bank, margin: int) -> np.ndarray:
    from lcrjax.data.margins import clock_beyond

    days = np.maximum.accumulate(clock_beyond(bank, margin, margin)[0] // DAY)
    return np.flatnonzero(np.diff(days)) + 1 - margin


def full_sizes(bank: Bank, every: Any, origin: int | None = None) -> np.ndarray:
    """Return the steps in each period, with those that lie outside the bank."""
    steps = bank.values.shape[1]
    if isinstance(every, int | np.integer) and not isinstance(every, np.timedelta64):
        return np.full(-(-steps // every), every)
    from lcrjax.data.steps import duration

    assert bank.timeline
    margin = int(1.2 * duration(every, "every")[0] / bank.timeline.length) + 2
    starts = period_starts(bank, every, margin, origin)
    return np.diff(starts)[(starts[1:] > 0) & (starts[:-1] < steps)]


def periods(bank: Bank, every: Any, margin: int = 0, origin: int | None = None) -> np.ndarray:
    """Number each step's period. Days, weeks, months and years keep to the wall clock.

    Other lengths count from the first day, or from the one with the time ``origin``.
    """
    if isinstance(every, int | np.integer) and not isinstance(every, np.timedelta64):
        return np.arange(-margin, bank.values.shape[1] + margin) // check.count("every", every, 1)
    if bank.timeline is None:
        raise TypeError(
            f"every must be a whole number of steps for data without times, got {every!r}."
        )
    from lcrjax.data.margins import clock_beyond
    from lcrjax.data.steps import duration, month_of

    (length, months), step = duration(every, "every"), bank.timeline.length
    if length < step or (not months and length % step and length % DAY):
        raise ValueError(f"every={every!r} is no whole number of steps of {bank.timeline.step}.")
    wall, offset = clock_beyond(bank, margin, margin)
    if length <= HOUR and offset is not None:  # the hour that autumn repeats is two
        wall = wall - offset + offset[margin] % HOUR
    if months:
        return month_of(wall) // months
    regular = not (DAY % length and length % (7 * DAY))
    return (
        wall - (_MONDAY if regular else (wall[margin] if origin is None else origin) // DAY * DAY)
    ) // length


class Filled(NamedTuple):
    """A filled table, and how sure it is.

    Attributes:
        bank: Its accepted readings.
        values: The same with the fills.
        covered: Which cells were there to be read. It broadcasts to them.
        draws: Yields so many plausible tables, each with its unbounded series.
        low: The least that a fill of each series can be.
        high: The most.
    """

    bank: Bank
    values: np.ndarray
    covered: np.ndarray
    draws: Callable[[int], Iterable[tuple[np.ndarray, np.ndarray]]]
    low: Any
    high: Any


def add_up(
    table: Filled, every: Any, skip: np.ndarray | None = None, origin: int | None = None
) -> "pd.DataFrame":
    """Return a row of sums for each series and period, which ``join`` can add to others.

    ``skip`` is how many of each series' first steps to leave out.
    """
    import pandas as pd

    bank, filled, covered, draws, *limits = table
    y, starts = bank.values, period_starts(bank, every, origin=origin)

    def added(cells: Callable[[slice], np.ndarray]) -> np.ndarray:
        def counted(rows: slice) -> np.ndarray:
            if skip is None:
                return cells(rows)
            return np.where(np.arange(y.shape[1])[None] < skip[rows, None], 0, cells(rows))

        return np.vstack([np.add.reduceat(counted(r), starts, 1, float) for r in blocks(y.shape)])

    value, gaps = added(filled.__getitem__), added(lambda rows: np.isnan(y[rows]))
    seen, unbounded = added(lambda rows: np.nan_to_num(y[rows])), np.zeros(len(y), bool)
    sums = {f"draw {i}": np.zeros(value.shape, np.float32) for i in range(DRAWS)}
    for departure, (x, vague) in zip(
        sums.values(), draws(DRAWS) if gaps.any() else (), strict=False
    ):
        departure[:], unbounded = added(x.__getitem__) - value, vague
    low, high = (seen + gaps * np.where(gaps > 0, end, 0) for end in limits)
    sums |= {"value": value, "low": low, "high": high, "vague": gaps * unbounded[:, None]}
    sums["fractional"] = np.broadcast_to((bank.decimals != 0)[:, None], value.shape)
    sums["imputed"] = added(lambda r: np.isnan(y[r]) & ~np.isnan(filled[r]))
    sums["steps"] = added(lambda rows: np.ones(y[rows].shape, bool))
    sums["covered"] = added(np.broadcast_to(covered, y.shape).__getitem__)
    row, period = np.indices(value.shape).reshape(2, -1)
    labels = {"series": labels_at(bank.names, row), "start": times_at(bank.stamps, starts[period])}
    labels["period"] = periods(bank, every, origin=origin)[starts][period]
    labels["size"] = full_sizes(bank, every, origin)[period]
    return pd.DataFrame(labels | {name: a.ravel() for name, a in sums.items()})


def join(parts: list["pd.DataFrame"]) -> "pd.DataFrame":
    """Add up the sums of one series and period that come from several tables."""
    import pandas as pd

    table = pd.concat(parts, ignore_index=True).query("steps > 0")
    keys, numbers = (
        [pd.factorize(table["series"])[0], table["period"].to_numpy()],
        table.iloc[:, 4:],
    )
    sums = numbers.groupby(keys).sum().mask(numbers.isna().groupby(keys).any())
    return table.iloc[:, :4].groupby(keys).first().join(sums).reset_index(drop=True)


def ends(
    value: np.ndarray, departures: np.ndarray, coverage: float, vague: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an interval around each value, given a row of its draws' departures from it."""
    from scipy.special import stdtrit

    mean = departures.mean(1)
    # By their mean size, since one wild draw would blow a standard deviation up.
    spread = abs(departures - mean[:, None]).mean(1) * np.sqrt(
        np.pi / 2 * (DRAWS + 1) / (DRAWS - 1)
    )
    reach = stdtrit(DRAWS - 1, (1 + coverage) / 2) * spread  # Student's t, since the draws are few
    reach[vague] = np.inf
    return value + np.minimum(mean - reach, 0), value + np.maximum(mean + reach, 0)


def tabulate(sums: "pd.DataFrame", how: str, coverage: float) -> "pd.DataFrame":
    """Return ``Imputation.totals``."""
    departures, value = sums.filter(like="draw ").to_numpy(float), sums["value"].to_numpy()
    lower, upper = ends(value, departures, coverage, sums["vague"].to_numpy() > 0)
    lower = np.minimum(np.maximum(lower, sums["low"]), value)
    upper = np.maximum(np.minimum(upper, sums["high"]), value)
    whole, steps = sums["fractional"] == 0, sums["steps"]
    scale = steps if how == "mean" else 1
    return sums[["series", "start"]].assign(
        value=value / scale,
        lower=np.where(whole, np.floor(lower), lower) / scale,
        upper=np.where(whole, np.ceil(upper), upper) / scale,
        imputed=sums["imputed"] / steps,
        covered=np.minimum(sums["covered"] / sums["size"], 1),
    )
