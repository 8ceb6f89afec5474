"""Find the regular grid behind a table's times, and the slot of each row."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data.bank import Timeline
from lcrjax.data.columns import Column
from lcrjax.data.options import Options, TableError
from lcrjax.data.stamps import DAY
from lcrjax.data.steps import (
    MONTH,
    UNITS,
    dates_in,
    differences,
    duration,
    find_step,
    is_monthly,
    month_of,
    phase,
    uneven,
)
from lcrjax.data.times import Times
from lcrjax.data.zones import as_index, offsets

#: A grid may have this many slots and cells, and this many slots for each time in the table.
MOST_SLOTS, MOST_CELLS, MOST_SPARSE = 50_000_000, 1_000_000_000, 100
# From this many rows, a long table's grid may also have only MOST_SPARSE for each row that it has.
_MANY_ROWS = 20_000_000
_FIRST_MONDAY = 4 * DAY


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
        rule: The name of a calendar of uneven steps, such as ``B`` for business days.
        native: The table's own step.
        parts: How many of those each slot spans, if the grid is coarser.
    """

    slot: np.ndarray
    moved: int
    step: int
    months: int
    wall: np.ndarray
    offset: np.ndarray | None = None
    rule: str | None = None
    native: int = 0
    parts: np.ndarray | None = None

    @property
    def cycle(self) -> int | None:
        """The steps in a day; for coarser steps, in a week or a year."""
        if self.rule:
            return 5 if self.rule == "B" else None
        cycle = 12 * MONTH if self.months else DAY if self.step < DAY else 7 * DAY
        count, left = divmod(cycle, self.step)
        return count if not left and count > 1 else None

    def timeline(self, times: Times) -> Timeline:
        """Return what a model needs to know of the grid."""
        wall = utc = clock = None
        if self.rule == "B":  # counted in business days, so that every step has one length
            wall = DAY * int(np.busday_count("1970-01-01", as_index(self.wall)[0].date()))
        elif times.dated and not self.rule:
            wall = int(self.wall[0])
            utc = None if self.offset is None else wall - int(self.offset[0])
            if self.cycle and self.step < DAY:
                monday = wall - (wall - _FIRST_MONDAY) % (7 * DAY)
                clock = ((self.wall - monday) // self.step).astype(np.int32)
        zone = None if times.zone is None else str(times.zone)
        return Timeline(self.describe(), self.step, self.cycle, wall, utc, zone, clock)

    def describe(self) -> str:
        """Return the step, such as ``5 min``."""
        if self.rule:
            return self.rule
        if self.months:
            return f"{self.months} month" + "s" * (self.months > 1)
        return next(
            f"{self.step // size} {unit}" for unit, size in UNITS.items() if self.step % size == 0
        )

    def steps_in(self, length: Any) -> int:
        """Return the whole steps in a duration."""
        return duration(length, "The longest gap")[0] // self.step


def fit_grid(
    times: Times, series: np.ndarray, width: int, options: Options, column: Column
) -> Grid:
    """Return the grid for these rows, which hold ``width`` series in all."""
    line = times.wall if times.offset is None else times.wall - times.offset
    if (rule := uneven(options.freq)) is not None:
        return _by_rule(times, rule, width, series, options.max_rows, column)
    step, months = (0, 0) if options.freq is None else duration(options.freq, "--freq")
    native = _own_step(line, series, step) if step else 0
    if not step:
        step = find_step(differences(line, series), column)
        if step >= 27 * DAY and not times.numbered and is_monthly(times.wall):
            months = int(np.gcd.reduce(differences(month_of(times.wall), series))) or 1
    # Days, and steps such as 00:00, 06:00, 12:00, keep to the wall clock across summer time.
    on_wall = times.offset is not None and (
        step >= DAY or (step > UNITS["h"] and len(set(times.wall % step)) < len(set(line % step)))
    )
    line = times.wall if on_wall else line
    place, unit = (month_of(line), months) if months else (line, step)
    origin = int(place.min()) if months else phase(place, step)
    if native and not months:  # a slot holds the steps from its own time on
        origin = _FIRST_MONDAY - (0 if times.offset is None or on_wall else int(times.offset[0]))
    slot = (place - origin + (0 if months or native else unit // 2)) // unit
    origin, slot = origin + int(slot.min()) * unit, slot - slot.min()
    _check_size(slot, width, series, options.max_rows, column)
    points = origin + unit * np.arange(slot.max() + 1)
    points = dates_in(points, line) if months else points
    moved = 0 if native else int((points[slot] != line).sum())
    grid = Grid(slot, moved, months * MONTH or step, months, points, native=native or step)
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
    if native:
        grid.parts = _lengths(grid, times.zone if on_wall else None) // native
    return grid


def _own_step(line: np.ndarray, series: np.ndarray, asked: int) -> int:
    """Return the step that a table keeps to, if it is finer than the one that is asked for."""
    steps = differences(line, series)
    own = int(np.median(steps)) if len(steps) else asked
    regular = (steps == own).sum() * own > steps.sum() / 2  # unlike bursts of readings
    return own if regular and 2 * own <= asked and (asked % own == 0 or asked > 27 * DAY) else 0


def _lengths(grid: Grid, zone: Any) -> np.ndarray:
    """Return each slot's microseconds. Those that keep to the wall clock of a zone vary."""
    if grid.months:
        starts = month_of(grid.wall[:1]) + grid.months * np.arange(len(grid.wall) + 1)
        edges = starts.astype("M8[M]").astype("M8[us]").astype(np.int64)
    else:
        edges = grid.wall[0] + grid.step * np.arange(len(grid.wall) + 1)
    if zone is not None:
        edges = as_index(edges).tz_localize(zone, np.ones(len(edges), bool), "shift_forward").asi8
    return np.diff(edges)


def _by_rule(
    times: Times, rule: Any, width: int, series: np.ndarray, most: int | None, column: Column
) -> Grid:
    wall = times.wall
    if rule.n <= 0 or not times.dated:
        raise TableError(f"--freq got {rule.freqstr!r}, which needs dates and a step forward.")
    points = pd.date_range(*as_index(np.array([wall.min(), wall.max()])), freq=rule, unit="us").asi8
    if (off := ~np.isin(wall, points)).any():
        raise column.fault(off, f"is no time of --freq {rule.freqstr!r}.")
    slot = np.searchsorted(points, wall)
    _check_size(slot, width, series, most, column)
    step = DAY if rule.freqstr == "B" or len(points) < 2 else int(np.median(np.diff(points)))
    grid = Grid(slot, 0, step, 0, points, rule=rule.freqstr)
    if times.zone is not None:
        local = as_index(points).tz_localize(
            times.zone, np.ones(len(points), bool), "shift_forward"
        )
        grid.offset = points - local.asi8
    elif times.offset is not None:
        grid.offset = (
            pd.Series(times.offset)
            .groupby(slot)
            .first()
            .reindex(range(len(points)), method="ffill")
            .to_numpy()
        )
    return grid


def _check_size(
    slot: np.ndarray, width: int, series: np.ndarray, most: int | None, column: Column
) -> None:
    """Refuse a grid that one wrong time has stretched, before any memory goes to it."""
    used, size = np.unique(slot), int(slot.max()) + 1
    jumps = np.diff(used, append=used[-1])
    at = int(jumps.argmax())
    few, rest = min(at + 1, len(used) - at - 1), size - jumps[at]
    stray = few <= max(2, len(used) // 100) and jumps[at] > max(3 * rest, 300)
    sparse = size > max(MOST_SPARSE * len(used), 100_000)
    rows = size * (int(series.max()) + 1)
    if not (most or stray or sparse) and rows > max(MOST_SPARSE * len(slot), _MANY_ROWS):
        raise TableError(
            f"Its {len(slot):,} rows would become {rows:,}, and the limit is {MOST_SPARSE} times "
            f"as many. Check --series. If that is meant, allow it with --max-rows {size}."
        )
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
