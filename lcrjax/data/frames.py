"""Turn a table, wide or long, into a bank on a regular grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data.assembly import Assembly
from lcrjax.data.bank import Bank, numeric_marks, sentinels
from lcrjax.data.columns import Column
from lcrjax.data.doubts import about_angles, about_columns, about_spacing, about_times
from lcrjax.data.grid import Grid, fit_grid
from lcrjax.data.merging import add_counts, averaged
from lcrjax.data.numbers import NumberReader, as_numbers
from lcrjax.data.options import Options, TableError, find_columns, in_both
from lcrjax.data.quality import unsound_rows
from lcrjax.data.roles import assign_roles, said_kinds
from lcrjax.data.series import series_of
from lcrjax.data.times import Times, read_times
from lcrjax.data.zones import as_index, localise, pass_midnight

# A file's fills keep this many significant digits. More would only write out rounding noise.
_DIGITS = 6


def to_bank(
    frame: pd.DataFrame,
    rows: Sequence[Any] | np.ndarray,
    options: Options,
    *,
    export: bool,
    point_is_usual: bool = True,
    days: np.ndarray | None = None,
) -> Bank:
    """Read a table whose times, if it has any, are among its columns.

    Args:
        frame: The table.
        rows: What to call each row in a message.
        options: What the user said about it.
        export: Whether the result is for a file, with one time column that comes first.
        point_is_usual: Whether ``1.234`` is a decimal if nothing tells otherwise.
        days: The midnight before each row, for a table that has times of day only.
    """
    if frame.empty:
        raise TableError("The table has no rows of data.")
    columns = [Column(name, cells, rows) for name, cells in frame.reset_index(drop=True).items()]
    marks = _marks(options, [column.name for column in columns])
    numbers = NumberReader(
        columns, [m for own in marks.values() for m in own], options.decimal, point_is_usual
    )
    own_marks = {column: marks[None] + marks.get(i, []) for i, column in enumerate(columns)}
    times = read_times(columns, numbers, options)
    if times and not (times.dated or times.numbered) and days is not None:
        times.wall, times.dated, times.days = times.wall + days, True, days
    roles, doubts = assign_roles(
        columns, times, numbers, lambda c: _unmarked(c, numbers, own_marks[c]), options
    )
    measured, keys, beside = (
        [c for c, r in zip(columns, roles, strict=True) if r == role]
        for role in ("value", "series", "covariate")
    )
    cells = np.stack([_measurements(column, numbers, own_marks[column]) for column in measured])
    titles = [column.name for column in measured]
    angles = [] if options.angles is None else in_both(options.angles, titles, options)
    wanted = find_columns(angles, titles, "--angles")
    others = [i for i in range(len(measured)) if i not in wanted]
    doubts += about_angles([measured[i] for i in others], [cells[i] for i in others])
    low = unsound_rows(columns, numbers, options)
    doubts += about_columns(columns, roles, numbers, low, options)
    rejected = int(np.isfinite(cells[:, low]).sum())
    cells[:, low] = np.nan
    for column in keys:
        if (column.keys < 0).any():
            raise column.fault(column.keys < 0, "names no series. Every row needs one.")
    series = series_of(keys) if keys else np.zeros(len(frame), np.int64)
    count = int(series.max()) + 1

    kept, grid = np.arange(len(frame)), None
    if times is None:
        if not options.roles and (options.freq is not None or options.timezone is not None):
            raise TableError("--freq and --timezone need a time column. Name it with --time.")
        slot = pd.Series(series).groupby(series).cumcount().to_numpy()
    else:
        kept, grid = _place(
            times, columns, series, np.isnan(cells).all(0), count * len(measured), options
        )
        slot = grid.slot
    steps = int(slot.max()) + 1
    target = series[kept] * steps + slot
    own = cells if len(kept) == len(frame) else cells[:, kept]
    values, merged, conflicts = found_in_slots = averaged(own, target, count * steps)
    if times and grid:
        add_counts(found_in_slots, own, titles, target, times, grid)
    coarse = times and set(times.sources.values()) <= {"year", "month"} and options.series != []
    if coarse and options.freq is None and 2 * len(np.unique(target)) < len(target):
        raise TableError(
            "Only a year or a month was found as the time, and most rows repeat it. Name each "
            "part of the time with --time, and give --time-format such as '%Y %m %d %H'."
        )
    given = [_measurements(column, numbers, own_marks[column])[kept] for column in beside]
    covariates = averaged(np.stack(given), target, count * steps).values if given else None
    source = np.full(count * steps, -1)
    source[target[::-1]] = kept[::-1]
    assembly = Assembly(columns, roles, times, grid, series, source.reshape(count, steps), export)
    values = values.reshape(-1, steps)
    stamps = assembly.stamps(times, grid) if grid and times else None
    if times and times.numbered:  # the rest of the work counts steps, as for an array
        grid = None
    if times and grid:
        doubts[:0] = [
            *about_times(times, grid, values, conflicts.reshape(values.shape)),
            *about_spacing(times, grid, series[kept], options),
        ]
    layout: dict[str, Any] = {
        "shape": "long" if keys else "wide",
        "roles": {column.name: role for column, role in zip(columns, roles, strict=True)},
        "rows_read": len(frame),
        "slots": steps,
        "step": grid.describe() if grid else None,
        "rows_added": int((source < 0).sum()),
        "rows_merged": len(kept) - int((source >= 0).sum()),
        "conflicts": int(conflicts.sum()),
        "rows_moved": grid.moved if grid else 0,
        "rows_unsorted": int((pd.Series(slot).groupby(series[kept]).diff() < 0).sum()),
        "rows_never_existed": len(frame) - len(kept),
        "cells_below_quality": rejected,
    }
    found = {"date_order": times and times.order, "decimal": numbers.mark}
    layout |= {key: value for key, value in found.items() if value}
    told = said_kinds(options, [column.name for column in columns])
    return Bank(
        values=values,
        shape=values.shape,
        names=assembly.names(),
        decimals=np.repeat([_decimals(row, export) for row in cells], count),
        restore=assembly.values,
        restore_flags=assembly.flags,
        timeline=grid.timeline(times) if grid and times else None,
        merged=merged.reshape(values.shape) if merged.any() else None,
        steps_in=grid.steps_in if grid else None,
        times=as_index(grid.wall) if grid else None,
        offset=grid.offset if grid else None,
        stamps=stamps,
        covariates=None if covariates is None else covariates.reshape(-1, count, steps),
        counts={"conflicts": conflicts.reshape(values.shape).sum(1)},
        layout=layout,
        angles=None
        if options.angles is None
        else [i * count + j for i in wanted for j in range(count)],
        meters={
            measured.index(columns[i]) * count + j: kind == "meter"
            for i, kind in told.items()
            if roles[i] == "value"
            for j in range(count)
        },
        warnings=doubts,
        marks=numeric_marks(marks),
    )


def _marks(options: Options, names: list[Any]) -> dict[int | None, list[Any]]:
    """Return the marks of a gap by their column's position. Those under None hold for all."""
    missing = options.missing
    pairs = missing.items() if isinstance(missing, Mapping) else [(None, missing)]
    marks: dict[int | None, list[Any]] = {None: []}
    for name, own in pairs:
        for i in (
            [None]
            if name is None
            else find_columns(in_both(name, names, options), names, "--missing")
        ):
            marks[i] = marks.get(i, []) + sentinels(own)
    return marks


def _unmarked(column: Column, numbers: NumberReader, marks: Sequence[Any]) -> np.ndarray:
    values = numbers(column).values
    if not marks:
        return values
    dtype = str(column.cells.dtype).lower()
    single = "float32" in dtype or dtype == "float[pyarrow]"
    gaps = np.isin(values, np.array(as_numbers(marks), np.float32 if single else float))
    return np.where(gaps, np.nan, values)


def _measurements(column: Column, numbers: NumberReader, marks: Sequence[Any]) -> np.ndarray:
    values, unreadable = _unmarked(column, numbers, marks), numbers(column).unreadable
    if unreadable.any():
        text = str(column.cells.iloc[unreadable.argmax()]).strip()[:60]
        raise column.fault(
            unreadable, f"is not a number. If it marks a gap, use --missing {text!r}."
        )
    if np.isinf(values).any():
        raise column.fault(np.isinf(values), "is infinite. If it marks a gap, use --missing 'inf'.")
    if column.cells.dtype.kind != "f" and (huge := abs(values) >= 2.0**53).any():
        if not column.is_numeric:
            rounded = [t.lstrip("+-").isdecimal() and int(t) != float(t) for t in column.texts]
            huge &= column.expand(rounded, False)
        if huge.any():
            complaint = "is too large to keep exactly. Name the measurements with --values."
            raise column.fault(huge, complaint)
    return values


def _place(
    times: Times,
    columns: list[Column],
    series: np.ndarray,
    empty: np.ndarray,
    width: int,
    options: Options,
) -> tuple[np.ndarray, Grid]:
    """Return the rows that have a place in time, and their grid."""
    column, kept = columns[next(iter(times.sources))], np.arange(len(series))
    if times.days is not None:
        pass_midnight(times, pd.factorize(times.days)[0] * (series.max() + 1) + series)
    if options.timezone is not None:
        kept = kept[localise(times, options.timezone, series, empty, column)]
        assert times.offset is not None
        times.wall, times.offset = times.wall[kept], times.offset[kept]
        column = Column(column.name, column.cells.iloc[kept], np.asarray(column.rows)[kept])
    elif not (times.dated or times.numbered) and column.cells.dtype.kind != "m":
        pass_midnight(times, series)
    return kept, fit_grid(times, series[kept], width, options, column)


def _decimals(values: np.ndarray, export: bool) -> float:
    if not (np.floor(values) < values).any():
        return 0
    if not export:
        return np.nan
    sizes = abs(values)
    some = sizes[sizes > 0]
    some = np.sort(some[:: len(some) // 200 + 1])
    fine = min(some[len(some) // 2], 10 * (np.fmax.reduce(sizes) - np.fmin.reduce(sizes)) or np.inf)
    return max(_DIGITS - 1 - np.floor(np.log10(fine)), 1) if fine > 1e-15 else np.nan
