"""Find the regular grid behind a table's times, and the slot of each row."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.tables.bank import Timeline
from lcrjax.tables.columns import Column
from lcrjax.tables.options import Options, TableError
from lcrjax.tables.stamps import DAY, SECOND
from lcrjax.tables.times import Times
from lcrjax.tables.zones import as_index, offsets

#: A grid may have this many slots and cells, and this many slots for each time in the table.
MOST_SLOTS, MOST_CELLS, MOST_SPARSE = 50_000_000, 1_000_000_000, 100
_MONTH, _FIRST_MONDAY = DAY * 146097 // 4800, 4 * DAY
_UNITS = {"d": DAY, "h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1}
_ROUND_STEPS = [n * unit for unit in (1000, SECOND, 60 * SECOND) for n in (1, 2, 5, 10, 15, 20, 30)]
_ROUND_STEPS += [n * 1000 for n in (50, 100, 200, 250, 500)] + [n * 60 * SECOND for n in (3, 6)]
_ROUND_STEPS += [n * 3600 * SECOND for n in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
_MONTHS_IN = {"M": 1, "MS": 1, "ME": 1, "month": 1, "Q": 3, "QS": 3, "QE": 3, "quarter": 3}
_MONTHS_IN |= {"Y": 12, "YS": 12, "YE": 12, "year": 12}


@dataclasses.dataclass
class Grid:
    """A regular run of times.

    Attributes:
        slot: The slot of each row of the table.
        moved: How many rows lie off their slot.
        step: Its length in microseconds; on average, for months.
        months: The months in a step, or 0 for a step of fixed length.
        wall: The wall-clock time of each slot.
        offset: How far that is ahead of UTC, if that is known.
    """

    slot: np.ndarray
    moved: int
    step: int
    months: int
    wall: np.ndarray
    offset: np.ndarray | None = None

    @property
    def cycle(self) -> int | None:
        """The steps in a day; for coarser steps, in a week or a year."""
        cycle = 12 * _MONTH if self.months else DAY if self.step < DAY else 7 * DAY
        count, left = divmod(cycle, self.step)
        return count if not left and count > 1 else None

    def timeline(self, times: Times) -> Timeline:
        """Return what a model needs to know of the grid."""
        wall = utc = clock = None
        if times.dated:
            wall = int(self.wall[0])
            utc = None if self.offset is None else wall - int(self.offset[0])
            if self.cycle and self.step < DAY:
                monday = wall - (wall - _FIRST_MONDAY) % (7 * DAY)
                clock = ((self.wall - monday) // self.step).astype(np.int32)
        zone = None if times.zone is None else str(times.zone)
        return Timeline(self.describe(), self.step, self.cycle, wall, utc, zone, clock)

    def describe(self) -> str:
        """Return the step, such as ``5 min``."""
        if self.months:
            return f"{self.months} month" + "s" * (self.months > 1)
        return next(
            f"{self.step // size} {unit}" for unit, size in _UNITS.items() if self.step % size == 0
        )

    def steps_in(self, length: Any) -> int:
        """Return the whole steps in a duration."""
        return duration(length, "The longest gap")[0] // self.step


def duration(value: Any, option: str) -> tuple[int, int]:
    """Return a length of time in microseconds, and in months if it is a calendar step."""
    text = str(getattr(value, "freqstr", value)).strip()
    match = re.fullmatch(r"(\d*) ?([A-Za-z]+?)s?(-[A-Z]{3})?", text)
    if match and (months := _MONTHS_IN.get(match[2], 0) * int(match[1] or 1)):
        return months * _MONTH, months
    try:
        if not isinstance(value, datetime.timedelta | np.timedelta64):
            count, unit = re.fullmatch(r"([\d.]*) ?([a-z]+)(?:-[a-z]{3})?", text.lower()).groups()  # type: ignore[union-attr]
            unit = {"d": "D", "w": "W", "week": "W", "weeks": "W", "t": "min"}.get(unit, unit)
            value = pd.Timedelta(f"{count or 1}{unit}")
        length = int(pd.Timedelta(value) // pd.Timedelta(1, "us"))
    except (ValueError, AttributeError, OverflowError):
        length = 0
    if length <= 0:
        raise TableError(f"{option} got {text!r}. Give a duration such as 5min, 2h, 1d or 1month.")
    return length, 0


def fit_grid(
    times: Times, series: np.ndarray, width: int, options: Options, column: Column
) -> Grid:
    """Return the grid for these rows, which hold ``width`` series in all."""
    line = times.wall if times.offset is None else times.wall - times.offset
    step, months = (0, 0) if options.freq is None else duration(options.freq, "--freq")
    if not step:
        steps = _differences(line, series)
        step = _find_step(steps, column)
        if step >= 27 * DAY and _is_monthly(times.wall):
            months = int(np.gcd.reduce(_differences(_month_of(times.wall), series))) or 1
    # Days, and steps such as 00:00, 06:00, 12:00, keep to the wall clock across summer time.
    on_wall = times.offset is not None and (
        step >= DAY or (step > _UNITS["h"] and len(set(times.wall % step)) < len(set(line % step)))
    )
    line = times.wall if on_wall else line
    place, unit = (_month_of(line), months) if months else (line, step)
    origin = int(place.min()) if months else _phase(place, step)
    slot = (place - origin + (0 if months else unit // 2)) // unit
    origin, slot = origin + int(slot.min()) * unit, slot - slot.min()
    _check_size(slot, width, options.max_rows, column)
    points = origin + unit * np.arange(slot.max() + 1)
    points = _dates_in(points, line) if months else points
    grid = Grid(slot, int((points[slot] != line).sum()), months * _MONTH or step, months, points)
    if times.offset is not None:
        if times.zone is None:  # an added slot keeps the offset of the last row before it
            known = pd.Series(times.offset).groupby(slot).first()
            grid.offset = known.reindex(range(len(points)), method="ffill").to_numpy()
        elif on_wall:
            local = as_index(points).tz_localize(
                times.zone, np.ones(len(points), bool), "shift_forward"
            )
            grid.wall = local.tz_localize(None).asi8
            grid.offset = grid.wall - local.asi8
        else:
            grid.offset = offsets(points, times.zone)
        grid.wall = grid.wall if on_wall else points + grid.offset
    return grid


def _differences(line: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the lengths between each series' distinct times, from a sample of a large table."""
    some = series < max((series.max() + 1) * 500_000 // len(series), 1)
    order = np.lexsort((line[some], series[some]))
    steps = np.diff(line[some][order])[np.diff(series[some][order]) == 0]
    return steps[steps > 0] if steps.any() else np.diff(np.unique(line))


def _find_step(steps: np.ndarray, column: Column) -> int:
    """Return the longest step of which most differences are near multiples."""
    if not len(steps):
        return DAY
    lengths, counts = np.unique(steps, return_counts=True)
    short, typical = np.quantile(steps, [0.1, 0.5], method="lower")
    if typical >= 27 * DAY:
        return int(lengths[counts.argmax()])
    exact = {int(np.gcd.reduce(lengths))} | (
        {int(lengths[counts.argmax()])} if counts.max() > 0.3 * len(steps) else set()
    )
    fit = {
        step: np.average(
            np.cos(2 * np.pi * (lengths % step / step)) * (2 * lengths > step), weights=counts
        )
        for step in exact.union(_ROUND_STEPS)
        if short / 3 <= step <= 1.3 * typical
    }
    if max(fit.values(), default=0) < 0.2:
        raise TableError(
            f"The times in {column.name!r} follow no regular step; half are more than "
            f"{datetime.timedelta(microseconds=int(typical))} apart. Give one with --freq."
        )
    return max(step for step, score in fit.items() if score >= max(fit.values()) - 0.15)


def _phase(line: np.ndarray, step: int) -> int:
    """Return where in a step the slots lie: where most times do, or on the clock's marks."""
    phases = line % step
    common = pd.Series(phases).value_counts(sort=False).sort_index()
    if common.max() >= 0.5 * len(phases):
        return int(common.idxmax())
    centre = np.exp(2j * np.pi * phases / step).mean()
    turn = np.angle(centre) / (2 * np.pi)
    unit = max(size for size in _UNITS.values() if size <= max(step // 5, 1))
    return round(turn * step / unit) * unit if abs(centre) > 0.5 and abs(turn) > 0.1 else 0


def _month_of(wall: np.ndarray) -> np.ndarray:
    return wall.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _is_monthly(wall: np.ndarray) -> bool:
    """Tell months from four-week steps, which wander through the month."""
    days = as_index(np.unique(wall))
    return bool(min(np.ptp(days.day), np.ptp(days.days_in_month - days.day)) <= 4)


def _dates_in(months: np.ndarray, wall: np.ndarray) -> np.ndarray:
    """Return a time in each month, on the day on which the table's own times fall."""
    known = as_index(np.unique(wall))
    day = 31 if known.is_month_end.all() else pd.Series(known.day).mode()[0]
    first = as_index(months.astype("datetime64[M]"))
    clock = pd.Series(wall % DAY).mode()[0]
    return first.asi8 + (np.minimum(first.days_in_month.to_numpy(np.int64), day) - 1) * DAY + clock


def _check_size(slot: np.ndarray, width: int, most: int | None, column: Column) -> None:
    """Refuse a grid that one wrong time has stretched, before any memory goes to it."""
    used, size = np.unique(slot), int(slot.max()) + 1
    jumps = np.diff(used, append=used[-1])
    at = int(jumps.argmax())
    few, rest = min(at + 1, len(used) - at - 1), size - jumps[at]
    stray = few <= max(2, len(used) // 100) and jumps[at] > max(3 * rest, 300)
    sparse = size > max(MOST_SPARSE * len(used), 100_000)
    if size <= (most or MOST_SLOTS) and (
        most or not (stray or sparse or size * width > MOST_CELLS)
    ):
        return
    advice = f"If that is meant, allow it with --max-rows {size}."
    if jumps[at] < rest / 10:
        raise TableError(
            f"The grid would have {size:,} slots for {width:,} series and {len(used):,} distinct "
            f"times. Check --freq, or split the table. {advice}"
        )
    raise column.fault(
        slot == used[at if 2 * (at + 1) < len(used) else at + 1],
        f"lies {jumps[at]:,} steps from the nearest other time, so the grid would have "
        f"{size:,} slots for {len(used):,} distinct times. Is it mistyped? {advice}",
    )
