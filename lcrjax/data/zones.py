"""Place wall-clock times on one line: across summer time, and across midnight."""

import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data.columns import Column
from lcrjax.data.options import TableError
from lcrjax.data.stamps import DAY, HOUR
from lcrjax.data.times import NO_TIME, Times


def as_index(microseconds: np.ndarray) -> pd.DatetimeIndex:
    """Return times without a zone."""
    return pd.DatetimeIndex(microseconds.astype("datetime64[us]"))


def offsets(utc: np.ndarray, zone: Any) -> np.ndarray:
    """Return how far a zone is ahead of UTC at these instants."""
    return as_index(utc).tz_localize("UTC").tz_convert(zone).tz_localize(None).asi8 - utc


def _close_up(times: Times, zone: Any, series: np.ndarray, empty: np.ndarray) -> None:
    """Move on the rest of a day of 23 hours that was written under 24 headings, the last empty."""
    distinct = pd.unique(times.wall)
    local = as_index(distinct).tz_localize(zone, np.ones(len(distinct), bool), "NaT")
    skipped = distinct[local.isna()]
    for day in np.unique(skipped // DAY):
        first, end = skipped[skipped // DAY == day].min(), (day + 1) * DAY
        rest = (times.wall >= first) & (times.wall < end)
        last = rest & (times.wall >= end - HOUR)
        early = np.unique(series[rest & (times.wall < first + HOUR) & ~empty])
        rest &= np.isin(
            series, np.setdiff1d(np.intersect1d(early, series[last]), series[last & ~empty])
        )
        times.wall[rest] += np.where(last[rest], first - end + HOUR, HOUR)


def may_repeat(when: pd.DatetimeIndex) -> np.ndarray:
    """Say which times could lie in the hour that the end of summer time repeats."""
    return (when.day_of_week == 6) & when.hour.isin([1, 2, 3]) & when.month.isin([4, 10, 11])


def localise(
    times: Times, name: Any, series: np.ndarray, empty: np.ndarray, column: Column
) -> np.ndarray:
    """Give ``times`` this zone, and return which rows exist in it.

    Args:
        times: Changed in place.
        name: The zone.
        series: The series of each row, within which a repeated hour comes in order.
        empty: The rows without values. Only those may name a time that never existed.
        column: The time's column, for an error.
    """
    try:
        zone = name if isinstance(name, datetime.tzinfo) else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise TableError(f"--timezone got {name!r}. Give a name such as Europe/Berlin.") from None
    if not times.dated:
        raise TableError("--timezone needs dates, and the table has times of day only.")
    if times.offset is not None:
        utc = times.wall - times.offset
        times.zone, times.offset = zone, offsets(utc, zone)
        times.wall = utc + times.offset
        return np.ones(len(utc), bool)
    _close_up(times, zone, series, empty)
    codes, distinct = pd.factorize(times.wall)
    early, late = (
        as_index(distinct).tz_localize(zone, np.full(len(distinct), summer), "NaT").asi8[codes]
        for summer in (True, False)
    )
    early, late = np.minimum(early, late), np.maximum(early, late)
    exists = early != NO_TIME
    if (bad := ~exists & ~empty).any():
        raise column.fault(
            bad,
            f"never existed in {zone}, where the clocks went forward. "
            "Check --timezone, or leave it out.",
        )
    utc, twice = early.copy(), np.flatnonzero(early != late)
    forwards = np.median(np.diff(times.wall[series == series[0]], append=times.wall.max())) >= 0
    rows = pd.DataFrame({"wall": times.wall[twice], "series": series[twice]}, twice)
    rows = rows if forwards else rows[::-1]
    for _, night in rows.groupby(["series", rows["wall"] // DAY]):
        second = night["wall"].duplicated().to_numpy()
        if (back := np.diff(night["wall"], prepend=night["wall"].iloc[0]) < 0).sum() == 1:
            second = (
                back.cumsum() > 0
            )  # the rows are in order, and this is where the clock went back
        utc[night.index[second]] = late[night.index[second]]
    times.zone, times.offset = zone, np.where(exists, times.wall - np.where(exists, utc, 0), 0)
    return exists


def pass_midnight(times: Times, series: np.ndarray) -> None:
    """Count the days of a table that has times of day only, if its rows are in order."""
    change = pd.Series(times.wall).groupby(series).diff().fillna(0).to_numpy()
    if not ((change < 0) & (change > -DAY / 2)).any() and (change < 0).sum() < (change > 0).sum():
        times.wall += DAY * pd.Series(change < 0).groupby(series).cumsum().to_numpy()
