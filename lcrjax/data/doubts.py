"""Point out what is doubtful about a table. Nothing here changes a value."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lcrjax.data.columns import Column
from lcrjax.data.grid import Grid
from lcrjax.data.options import words
from lcrjax.data.stamps import DAY
from lcrjax.data.times import Times
from lcrjax.data.zones import as_index

_ANGLES = {
    "direction",
    "dir",
    "wd",
    "wdir",
    "heading",
    "bearing",
    "azimuth",
    "angle",
    "windrichtung",
}


def about_times(
    times: Times, grid: Grid, values: np.ndarray, conflicts: np.ndarray
) -> Iterator[str]:
    """Yield sentences about times that were never observed, or observed twice."""
    yield from times.notes
    when, seen = as_index(grid.wall), ~np.isnan(values).all(0)
    if times.dated and 2 * (grid.cycle or np.inf) <= len(when) and not grid.months and seen.any():
        days = sorted(set(when.day_of_week) - set(when.day_of_week[seen]))
        if days and when[-1] - when[0] >= pd.Timedelta(days=7):
            names = ", ".join(when[when.day_of_week == day][0].day_name() for day in days)
            kind = "weekend" if days == [5, 6] else names
            yield f"No {kind} was observed, so the fills of those days are modelled on other days."
        if (
            grid.step < DAY
            and len(when) >= 3 * (grid.cycle or 0)
            and (hours := sorted(set(when.hour) - set(when.hour[seen])))
        ):
            yield (
                f"The hours {', '.join(map(str, hours))} of the day were never observed, so their "
                "fills are modelled on other hours. --max-gap leaves long gaps empty."
            )
    clashes = when[conflicts.any(0)]
    autumn = (
        (clashes.day_of_week == 6) & clashes.hour.isin([1, 2, 3]) & clashes.month.isin([4, 10, 11])
    )
    if times.offset is None and len(clashes) and autumn.mean() > 0.5:
        yield (
            f"The repeated time {clashes[autumn][0]} looks like the end of summer time, and its "
            "rows were averaged. Give --timezone to keep them apart."
        )
    elif (count := conflicts.sum()) >= max(5, 0.02 * conflicts.any(1).sum() * seen.sum()):
        yield (
            f"{count:,} cells had several different values, and were averaged. If their rows come "
            "from different sensors, name the columns that tell them apart with --series."
        )


def about_quality(columns: Sequence[Column]) -> Iterator[str]:
    """Yield a sentence about columns of quality that were not used."""
    if columns:
        names = ", ".join(repr(column.name) for column in columns[:6])
        yield f"Not used to judge the readings: {names}. --quality makes gaps where one is low."


def about_angles(columns: Sequence[Column], cells: Sequence[np.ndarray]) -> Iterator[str]:
    """Yield a sentence about measurements that seem to be directions in degrees."""
    found = []
    for column, row in zip(columns, cells, strict=True):
        low, high = np.fmin.reduce(row), np.fmax.reduce(row)
        if not -180 <= low < high <= min(low + 360, 360):
            continue
        steps = abs(np.diff(row[~np.isnan(row)])) if high - low > 330 else np.zeros(1)
        wraps = (steps > 300).sum() >= max(3, (abs(steps - 180) < 60).sum())
        if wraps or (set(words(column.name)) & _ANGLES and high - low > 90):
            found.append(repr(column.name))
    if found:
        yield f"These look like angles: {', '.join(found[:6])}. --angles fills them on the circle."
