"""Point out what is doubtful about a table. Nothing here changes a value."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lcrjax.data.columns import Column
from lcrjax.data.grid import Grid
from lcrjax.data.numbers import NumberReader
from lcrjax.data.options import Options, words
from lcrjax.data.stamps import DAY
from lcrjax.data.steps import in_words
from lcrjax.data.times import Times
from lcrjax.data.zones import as_index, may_repeat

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
# A grid is in doubt if less than this share of its slots has a row.
_INVENTED = 0.1
# A step shows in this many differences in a row.
_STEADY = 12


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
    autumn = may_repeat(clashes)
    if times.offset is None and len(clashes) and autumn.mean() > 0.5:
        yield (
            f"The repeated time {clashes[autumn][0]} looks like the end of summer time, and its "
            "counts were added, its other values averaged. Give --timezone to keep them apart."
        )
    elif (count := conflicts.sum()) >= max(5, 0.02 * conflicts.any(1).sum() * seen.sum()):
        yield (
            f"{count:,} cells had several different values, and were averaged. If their rows come "
            "from different sensors, name the columns that tell them apart with --series."
        )


def about_spacing(times: Times, grid: Grid, series: np.ndarray, options: Options) -> Iterator[str]:
    """Yield sentences about times that do not keep to their grid."""
    used = np.bincount(grid.slot) > 0
    guessed = times.zone is None and grid.offset is not None
    if guessed and (unsure := (np.diff(np.asarray(grid.offset)) != 0) & ~used[:-1]).any():
        yield (
            f"The UTC offset changes among the absent rows before "
            f"{as_index(grid.wall)[unsure.argmax() + 1]}, and they keep the one before. "
            "Give --timezone to date the change."
        )
    if options.freq is not None or grid.months:
        return
    own = series == np.bincount(series).argmax()
    line, first = np.unique((times.wall - (0 if times.offset is None else times.offset))[own], True)
    steps = np.diff(line)
    blocks = np.sort(steps[: len(steps) // _STEADY * _STEADY].reshape(-1, _STEADY))
    usual = blocks[:, _STEADY // 2]
    steady = np.flatnonzero((blocks[:, 0] > 0.9 * usual) & (blocks[:, -2] < 1.1 * usual))
    longer = usual[steady] > 1.4 * usual[steady].min(initial=2**60)
    pauses = steps[steps > 10 * grid.step]
    if min(longer.sum(), (~longer).sum()) >= 2:
        before, after = steady[(at := np.flatnonzero(np.diff(longer))[0]) : at + 2]
        when = as_index(times.wall[own][first])[after * _STEADY]
        yield (
            f"The step changes from {in_words(usual[before])} to {in_words(usual[after])} by "
            f"{when}, and the grid has {grid.describe()}. If readings are counts over their step, "
            "fill the two parts apart. --freq sets the grid."
        )
    elif (
        len(pauses) >= max(5, len(steps) / 60) and used.mean() < 0.3 and np.median(pauses) < DAY / 3
    ):
        cycle = np.median(np.diff(line[1:][steps > 10 * grid.step]))
        yield (
            f"The readings come in bursts, so {1 - used.mean():.0%} of the grid's rows are added. "
            f"--freq '{in_words(cycle)}' averages each burst."
        )
    elif used.mean() < _INVENTED and len(used) > 100:
        yield (
            f"Only {used.sum():,} of the grid's {len(used):,} steps of {grid.describe()} have a "
            "row, so nearly all of the result is filled. Check the dates and --date-order, or "
            "give --freq or --max-gap."
        )


def about_columns(
    columns: Sequence[Column],
    roles: list[str],
    numbers: NumberReader,
    unsound: np.ndarray,
    options: Options,
) -> Iterator[str]:
    """Yield sentences about columns of quality and of codes, and about many ``unsound`` rows."""

    def named(*wanted: str) -> str:
        own = (column for column, role in zip(columns, roles, strict=True) if role in wanted)
        return ", ".join([repr(c.name) for c in own if numbers.holds_numbers(c)][:6])

    if options.quality is None and (names := named("quality")):
        yield f"Not used to judge the readings: {names}. --quality makes gaps where one is low."
    if not options.roles and options.kinds is None and (names := named("code")):
        yield f"These look like codes, and are not filled: {names}. --kind says what a column is."
    if options.good is None and options.min_quality is None and unsound.mean() > 0.5:
        yield (
            f"--quality makes gaps of {unsound.mean():.0%} of the rows. If those are the sound "
            "ones, name their mark with --good."
        )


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
