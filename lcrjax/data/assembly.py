"""Build a table around filled values: one row per slot, with the other columns carried along."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lcrjax.data.columns import Column, nulled
from lcrjax.data.grid import Grid
from lcrjax.data.numbered import as_numbers
from lcrjax.data.stamps import DAY, SECOND
from lcrjax.data.times import Times
from lcrjax.data.zones import as_index


@dataclasses.dataclass
class Assembly:
    """The way back from a bank to its table.

    Attributes:
        columns: The table's columns.
        roles: The role of each.
        times: The rows' times.
        grid: Their grid.
        series: The series of each row.
        source: The first row in each ``(series, slot)``, or -1.
        export: Whether the result is for a file, with one time column that comes first.
    """

    columns: list[Column]
    roles: list[str]
    times: Times | None
    grid: Grid | None
    series: np.ndarray
    source: np.ndarray
    export: bool

    def names(self) -> list[Any]:
        """Return the label of each series of the bank."""
        measured = [column.name for column in self._with("value")]
        keys = [column.cells.iloc[self._first].tolist() for column in self._with("series")]
        parts = [(*key, name) for name in measured for key in zip(*keys, strict=True)]
        parts = [part[:-1] for part in parts] if len(measured) == 1 else parts
        return [part if len(part) > 1 else part[0] for part in parts] if keys else measured

    def values(self, filled: np.ndarray) -> pd.DataFrame:
        """Return the whole table."""
        measured = zip(self._with("value"), self._in_rows(filled), strict=True)
        return self._table(
            {column: self._typed(column, cells) for column, cells in measured} | self._carried
        )

    def flags(self, flags: np.ndarray) -> pd.DataFrame:
        """Return the flags in place of the measurements, beside the times and series only."""
        keys = {column: self._carried[column] for column in self._with("series")}
        return self._table(dict(zip(self._with("value"), self._in_rows(flags), strict=True)) | keys)

    def _with(self, role: str) -> list[Column]:
        return [column for column, own in zip(self.columns, self.roles, strict=True) if own == role]

    @functools.cached_property
    def _first(self) -> np.ndarray:
        return np.unique(self.series, return_index=True)[1]

    @functools.cached_property
    def _order(self) -> np.ndarray:
        """The cells of ``source`` in the table's own order: series by series, or time by time."""
        order = np.arange(self.source.size).reshape(self.source.shape)
        if self.times is None:
            return order[self.source >= 0][np.argsort(self.source[self.source >= 0])]
        return order.ravel(
            "F" if np.count_nonzero(np.diff(self.series)) > len(self.series) / 2 else "C"
        )

    def _in_rows(self, cells: np.ndarray) -> np.ndarray:
        return cells.reshape(-1, self.source.size)[:, self._order]

    def _typed(self, column: Column, cells: np.ndarray) -> Any:
        """Keep a column's own type if it can hold the result."""
        dtype, known = column.cells.dtype, cells[~np.isnan(cells)]
        whole = (abs(known) < 2.0**53).all() and not (known % 1).any()
        if isinstance(dtype, pd.ArrowDtype) and column.is_numeric:
            numbers = pa.array(cells, from_pandas=True)
            with contextlib.suppress(pa.ArrowInvalid):
                numbers = numbers.cast(dtype.pyarrow_dtype)
            return pd.arrays.ArrowExtensionArray(numbers)
        if not column.is_numeric:
            return pd.array(cells, "Int64") if whole and self.export else cells
        nullable = not isinstance(dtype, np.dtype)
        if dtype.kind != "f":
            limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
            fits = (
                whole and limits.min <= known.min(initial=0) and known.max(initial=0) <= limits.max
            )
            if not fits or (len(known) < len(cells) and not nullable):
                return pd.array(cells, "Float64") if nullable else cells
        return pd.array(cells, "Float64").astype(dtype) if nullable else cells.astype(dtype)

    @functools.cached_property
    def _carried(self) -> dict[Column, Any]:
        """An added row repeats what is fixed for its series, and leaves the rest empty."""
        own, series = self.source.ravel()[self._order], self._order // self.source.shape[1]
        carried = {}
        for i, (column, role) in enumerate(zip(self.columns, self.roles, strict=True)):
            if role == "value" or (self.times and i in self.times.sources):
                continue
            rows = own
            if role == "series":
                rows = self._first[series]
            elif (
                role in ("id", "text", "number") and (example := self._example(column)) is not None
            ):
                rows = np.where(own < 0, example[series], own)
            cells = _as_written(column) if self.export else column.cells
            if (rows < 0).any() and cells.dtype.kind in "iub":
                cells = cells.convert_dtypes() if isinstance(cells.dtype, np.dtype) else cells
            carried[column] = cells.array.take(rows, allow_fill=True)
        return carried

    def _example(self, column: Column) -> np.ndarray | None:
        """Return a row with each series' value, if every series has just one."""
        given, example = np.flatnonzero(column.keys >= 0), self._first.copy()
        example[self.series[given]] = given
        # A note on a few rows is no property of its series.
        usual = 2 * len(given) > np.isin(self.series, self.series[given]).sum()
        same = column.keys[given] == column.keys[example][self.series[given]]
        return example if usual and same.all() else None

    def _table(self, cells: dict[Column, Any]) -> pd.DataFrame:
        named = [(column.name, cells[column]) for column in self.columns if column in cells]
        if self.times and self.grid:
            slot, sources = self._order % self.source.shape[1], self.times.sources
            stamps = self.stamps(self.times, self.grid)
            if self.export:
                name = self.columns[next(iter(sources))].name if len(sources) == 1 else "time"
                named.insert(0, (name if name != "" else "time", stamps[slot]))
            else:
                for i, part in sources.items():
                    whole = part == "stamp" or (len(sources) == 1 and part != "year")
                    own = stamps if whole else _part(self.grid.wall, part)
                    cells[self.columns[i]] = _like(self.columns[i], own[slot])
                named = [(column.name, cells[column]) for column in self.columns if column in cells]
        table = pd.DataFrame(dict(enumerate(values for _, values in named)), copy=False)
        return table.set_axis(pd.Index([name for name, _ in named], tupleize_cols=False), axis=1)

    def stamps(self, times: Times, grid: Grid) -> Any:
        """Return the slots' times: typed, unless only text can hold them."""
        if times.numbered:
            return as_numbers(grid.wall)
        column = self.columns[next(iter(times.sources))]
        dtype = column.cells.dtype
        unit = column.moments.unit if dtype.kind in "Mm" else "us"
        unit = unit if not (grid.wall % SECOND).any() or unit == "ns" else "us"
        if dtype.kind == "m" and not times.dated:
            return pd.to_timedelta(grid.wall, "us").as_unit(unit)
        if not times.dated:
            return _part(grid.wall, "clock")
        if grid.offset is None:
            return as_index(grid.wall).as_unit(unit)
        if times.zone is None:
            return pd.Categorical(iso(grid.wall, grid.offset))
        return (
            as_index(grid.wall - grid.offset)
            .tz_localize("UTC")
            .tz_convert(times.zone)
            .as_unit(unit)
        )


def _as_written(column: Column) -> pd.Series:
    """Return a file's text as numbers only if they would be written back in the same letters."""
    if (strings := column.strings) is None:
        return column.cells
    strings = nulled(strings, pc.equal(strings, ""))
    for kind in (pa.int64(), pa.float64()):
        with contextlib.suppress(pa.ArrowInvalid):
            numbers = strings.cast(kind)
            plain = pc.all(pc.is_finite(numbers.cast(pa.float64(), safe=False))).as_py()
            if plain and numbers.cast(pa.string()).equals(strings):
                return pd.Series(pd.arrays.ArrowExtensionArray(numbers))
    return pd.Series(pd.arrays.ArrowExtensionArray(strings))


def _like(column: Column, times: Any) -> Any:
    """Give times the Arrow type that their column had."""
    dtype = column.cells.dtype
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_time(dtype.pyarrow_dtype):
        times = pa.array(pd.to_timedelta(times).as_unit("us").asi8).cast(pa.time64("us"))
        return pd.arrays.ArrowExtensionArray(times.cast(dtype.pyarrow_dtype))
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == getattr(times.dtype, "kind", None):
        return pd.arrays.ArrowExtensionArray(pa.array(times).cast(dtype.pyarrow_dtype))
    return times


def iso(wall: np.ndarray, offset: np.ndarray | None) -> np.ndarray:
    """Return times as ISO 8601 text, no finer than they need."""
    unit: Any = (
        "us" if (wall % SECOND).any() else "s" if (wall % DAY).any() or offset is not None else "D"
    )
    text = np.datetime_as_string(wall.astype("datetime64[us]"), unit).astype(object)
    if offset is None:
        return text
    codes, minutes = pd.factorize(offset // (60 * SECOND))
    suffixes = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
    return text + np.array(suffixes, object)[codes]


def _part(wall: np.ndarray, part: str) -> Any:
    when = as_index(wall)
    if part.startswith("%"):
        texts = when.strftime(part)
        return texts.astype(np.int64) if texts.str.isdigit().all() else texts
    if part == "clock":
        return when.strftime("%H:%M:%S.%f" if (wall % SECOND).any() else "%H:%M:%S")
    return when.normalize() if part == "date" else getattr(when, part).astype(np.int64)
