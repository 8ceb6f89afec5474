"""Read the small tables that accompany the data: spans to reject, holidays, positions and edges."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data import stamps
from lcrjax.data.bank import Bank
from lcrjax.data.columns import Column
from lcrjax.data.numbers import NumberReader, is_number
from lcrjax.data.options import FileOptions, Options, TableError, find_columns, plain_name, words
from lcrjax.data.reading import read_sheet
from lcrjax.data.sheets import Sheet
from lcrjax.data.stamps import DAY
from lcrjax.data.times import Times, read_times
from lcrjax.data.zones import as_index

_AXES = {
    "latitude": "lat(itude)?",
    "longitude": "lon(g|gitude)?|lng",
    "milepost": "milepost|postmile|km|position",
    "x": "x",
    "y": "y",
}
_EDGE_TITLES = {"from", "to", "source", "target", "a", "b", "u", "v", "start", "end"}


def read_spans(table: Any, bank: Bank, what: str) -> Iterator[tuple[Any, np.ndarray, str]]:
    """Yield the series, the steps and the reason of each row. An empty name is None."""
    sheet = table if isinstance(table, Sheet) else Sheet(frame := pd.DataFrame(table), frame.index)
    if sheet.frame.empty:
        return
    columns = _columns(sheet)
    titles = [column.name for column in columns]
    series, start, end = (
        columns[find_columns(name, titles, what)[0]] for name in ("series", "start", "end")
    )
    order = bank.layout.get("date_order")
    first, last = (_steps(column, bank, order, column is end) for column in (start, end))
    if (backwards := first > last).any():
        raise end.fault(backwards, "lies before its start.")
    given = [c.cells for c in columns if plain_name(c.name) == "reason"] or [[""] * len(first)]
    for name, a, b, reason in zip(series.cells, first, last, given[0], strict=True):
        name = None if np.ndim(name) == 0 and (pd.isna(name) or name == "") else name
        yield name, np.arange(a, b), "listed" if pd.isna(reason) or not reason else str(reason)


def _steps(column: Column, bank: Bank, order: str | None, after: bool) -> np.ndarray:
    """Return the step at each time, or the one ``after`` it."""
    count, given = bank.values.shape[1], column.keys >= 0
    steps = np.full(len(given), count * after)
    column = Column(column.name, column.cells[given], np.asarray(column.rows)[given])
    if not given.any():
        return steps
    if bank.times is None:
        steps[given] = _numbers([column], True)[:, 0].clip(-after, count - after) + after
        return steps
    times, line = _times(column, order), bank.times.as_unit("us").asi8
    wall = times.wall
    if after:  # a date that has no time of day ends with that day
        dates = [(s := stamps.parse(text, named=True)) and s.clock is None for text in column.texts]
        wall = wall + (DAY - 1) * column.expand(np.array(dates, bool), False)
    if times.offset is not None and bank.offset is not None:
        wall, line = wall - times.offset, line - bank.offset
    steps[given] = np.searchsorted(np.maximum.accumulate(line), wall, "right" if after else "left")
    return steps


def read_dates(content: bytes, order: str | None) -> list[str]:
    """Return the dates in the first column that holds some."""
    for column in _columns(read_sheet(content, FileOptions())):
        if any((stamp := stamps.parse(text, named=True)) and stamp.days for text in column.sample):
            return as_index(_times(column, order).wall).strftime("%Y-%m-%d").tolist()
    raise TableError("No column holds dates. Write one on each line, such as 2024-12-25.")


def read_positions(content: bytes) -> pd.DataFrame:
    """Return a milepost, or a latitude and a longitude, by name."""
    sheet = read_sheet(content, FileOptions())
    columns = _columns(sheet)
    titled = {
        axis: column
        for axis, pattern in _AXES.items()
        for column in columns
        if re.fullmatch(pattern, "".join(words(column.name)))
    }
    if {"latitude", "longitude"} <= titled.keys():
        titled = {axis: titled[axis] for axis in ("latitude", "longitude")}
    elif sheet.found.get("header_row", 0) is None and len(columns) == 3:
        titled = {"latitude": columns[1], "longitude": columns[2]}
    titled = titled or {str(column.name): column for column in columns[1:]}
    names = [column for column in columns if column not in titled.values()]
    if sheet.frame.empty or not names or len(titled) not in (1, 2):
        raise TableError("It needs a name and a milepost, or a name, a latitude and a longitude.")
    places = _numbers(list(titled.values()), sheet.point_is_usual)
    return pd.DataFrame(places, _names(names[0]), list(titled))


def read_graph(content: bytes, names: set[str]) -> Any:
    """Return edges by name, perhaps with affinities; or a matrix, with or without names."""
    sheet = read_sheet(content, FileOptions(header=0))
    frame = sheet.frame
    top = [] if frame.empty else [str(cell) for cell in frame.iloc[0]]
    if len(frame) == len(top) > 2 and top[1:] == list(map(str, frame.iloc[1:, 0])):
        columns = _columns(Sheet(frame.iloc[1:, 1:], sheet.rows[1:]))
        return pd.DataFrame(_numbers(columns, sheet.point_is_usual), top[1:], top[1:])
    if len(frame) == len(top) == len(names) > 3:
        return _numbers(_columns(sheet), sheet.point_is_usual)
    if len(top) not in (2, 3):
        raise TableError("It needs two names on each line and perhaps an affinity, or a matrix.")
    titled = not names & set(top[:2]) and (
        plain_name(top[0]) in _EDGE_TITLES or not any(map(is_number, top))
    )
    columns = _columns(Sheet(frame.iloc[int(titled) :], sheet.rows[int(titled) :]))
    weights = _numbers(columns[2:], sheet.point_is_usual).T if columns[2:] else ()
    return list(zip(*map(_names, columns[:2]), *weights, strict=True))


def _columns(sheet: Sheet) -> list[Column]:
    return [Column(name, cells, sheet.rows) for name, cells in sheet.frame.items()]


def _names(column: Column) -> list[str]:
    return column.expand(np.array(column.texts, object), "").tolist()


def _numbers(columns: list[Column], point_is_usual: bool) -> np.ndarray:
    read = NumberReader(columns, (), None, point_is_usual)
    for column in columns:
        if (bad := ~np.isfinite(read(column).values)).any():
            raise column.fault(bad, "is not a number.")
    return np.column_stack([read(column).values for column in columns])


def _times(column: Column, order: str | None) -> Times:
    numbers = NumberReader([column], (), None, True)
    times = read_times([column], numbers, Options(time=[column.name], date_order=order))
    assert times
    return times
