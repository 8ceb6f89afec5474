"""Write a table in the format that a file's name asks for."""

import gzip
import json
import re
import types
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from lcrjax.atomic import is_stream
from lcrjax.data.assembly import iso
from lcrjax.data.columns import TEXT, Column
from lcrjax.data.options import TableError
from lcrjax.extras import require

_FORMATS = {
    ".csv": "csv",
    ".txt": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".xlsx": "xlsx",
    ".npy": "npy",
}
_FORMATS |= {".parquet": "parquet", ".pq": "parquet"}
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384
_EXCEL_CHARACTERS = 32_767
_FORMULA, _NUMBER = r"(?s)^(\s*[-=+@].|[\t\r])", r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"
# What XML forbids, and text that looks like the code by which Excel writes it.
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def format_of(path: str) -> str:
    """Return the format for a name, and check that it can be written."""
    name = path.lower()
    if path == "-" or is_stream(path):
        return "csv"
    found = _FORMATS.get(Path(name.removesuffix(".gz")).suffix)
    if found is None or (name.endswith(".gz") and found not in ("csv", "tsv")):
        raise TableError(
            "Its name gives no format. End it in .csv, .tsv, .csv.gz, .tsv.gz, .xlsx, "
            ".parquet or .npy. A database is a URL, such as sqlite:///counts.db."
        )
    if found == "xlsx":
        require("openpyxl", "Writing Excel")
    return found


def check_fits(path: str, rows: int, columns: int) -> None:
    """Refuse a table that the format cannot hold."""
    if format_of(path) == "xlsx" and (rows >= _EXCEL_ROWS or columns > _EXCEL_COLUMNS):
        raise TableError(
            f"{rows:,} rows of {columns:,} columns do not fit an Excel sheet. Use .csv or .parquet."
        )


def check_cells(path: str, table: pd.DataFrame) -> None:
    """Refuse cells that the format cannot hold."""
    if format_of(path) == "parquet":
        _as_arrow(table)
    if format_of(path) != "xlsx":
        return
    for name, column in table.items():
        if column.dtype.kind not in "iufbMm":
            longest = max(len(str(name)), pc.max(pc.utf8_length(texts(column))).as_py() or 0)
            if longest > _EXCEL_CHARACTERS:
                raise TableError(
                    f"The column {str(name)[:60]!r} has a cell of {longest:,} characters, and "
                    f"Excel holds {_EXCEL_CHARACTERS:,}. Use .csv or .parquet."
                )


def write_table(table: pd.DataFrame | np.ndarray, name: str, file: IO[bytes]) -> None:
    """Write to an open file, in the format of ``name``."""
    kind = format_of(name)
    if isinstance(table, np.ndarray):
        # Given a real file, NumPy writes past Python's buffer and can miss a full disk.
        np.save(types.SimpleNamespace(write=file.write), table)
    elif kind == "parquet":
        pyarrow.parquet.write_table(_as_arrow(table), file)
    elif kind == "xlsx":
        _write_workbook(table, file)
    elif name.lower().endswith(".gz"):
        with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
            packed.writelines(_lines(table, "\t" if kind == "tsv" else ","))
    else:
        file.writelines(_lines(table, "\t" if kind == "tsv" else ","))


def _as_arrow(table: pd.DataFrame) -> pa.Table:
    try:
        columns = [pa.array(column, from_pandas=True) for _, column in table.items()]
    except pa.ArrowException as error:
        raise TableError(f"Parquet cannot hold a column of mixed types ({error}).") from error
    return pa.table(columns, distinct(table.columns))


def distinct(names: pd.Index) -> list[str]:
    """Return names as text, with a number after each that repeats an earlier one."""
    repeats = pd.Series(0, names.map(str)).groupby(level=0).cumcount()
    return [f"{name}.{count}" if count else name for name, count in repeats.items()]


def texts(column: pd.Series) -> pa.Array:
    """Return a column as text, with null in its empty cells."""
    if column.dtype.kind == "M":
        codes, times = pd.factorize(Column(None, column, ()).moments)
        wall = times.tz_localize(None).as_unit("us").asi8
        words = iso(wall, None if times.tz is None else wall - times.as_unit("us").asi8)
        return pa.array(words, pa.string()).take(pa.array(codes, mask=codes < 0))
    if column.dtype.kind in "iuf" or column.dtype == TEXT:
        return pa.array(column, from_pandas=True).cast(pa.string())
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return texts(column.cat.categories.to_series()).take(pa.array(codes, mask=codes < 0))
    return pa.array(map(_text, column.tolist()), pa.string())


def _text(cell: Any) -> str | None:
    if isinstance(cell, list | dict | np.ndarray):
        return json.dumps(
            cell, ensure_ascii=False, default=lambda a: getattr(a, "tolist", a.__str__)()
        )
    return None if pd.isna(cell) else str(cell)


def _lines(table: pd.DataFrame, separator: str) -> Iterator[bytes]:
    """Arrow's own writer would quote every time and name, and pandas' is several times slower."""

    def cells(column: pd.Series) -> pa.Array:
        words = texts(column)
        if column.dtype.kind not in "iufM":
            runs = pc.and_not(*(pc.match_substring_regex(words, p) for p in (_FORMULA, _NUMBER)))
            words = pc.if_else(runs, pc.binary_join_element_wise("'", words, ""), words)
            quoted = pc.binary_join_element_wise(
                '"', pc.replace_substring(words, '"', '""'), '"', ""
            )
            words = pc.if_else(
                pc.match_substring_regex(words, f'[{separator}"\n\r]'), quoted, words
            )
        return words.fill_null('""' if table.shape[1] == 1 else "")

    yield (
        separator.join(cells(pd.Series(list(map(str, table.columns)))).to_pylist()) + "\n"
    ).encode()
    size = max(2**22 // table.shape[1], 1024)
    for first in range(0, len(table), size):
        columns = [cells(column) for _, column in table[first : first + size].items()]
        lines = pc.binary_join_element_wise(*columns, separator).to_pylist()
        yield ("\n".join(lines) + "\n").encode()


def _write_workbook(table: pd.DataFrame, file: IO[bytes]) -> None:
    book = require("openpyxl", "Writing Excel").Workbook(write_only=True)
    cells = require("openpyxl.cell.cell", "Writing Excel")
    page = book.create_sheet("data")

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        # Excel has no ∞, which an unbounded interval needs, and rounds long integers.
        if value in (np.inf, -np.inf) or (isinstance(value, int) and abs(value) >= 10**15):
            value = str(value)
        if not isinstance(value, str | float):
            return value
        made = cells.WriteOnlyCell(page)
        # Set directly, text is never a formula and a number keeps its 17th digit.
        made._value = _NOT_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
        made.data_type = "s" if isinstance(value, str) else "n"
        return made

    def values(column: pd.Series) -> list[Any]:
        # Excel has no time zones, so such times go in as text.
        local = column.dtype.kind == "M" and Column(None, column, ()).moments.tz is None
        return (
            column.tolist() if local or column.dtype.kind in "iufbm" else texts(column).to_pylist()
        )

    page.append([cell(str(name)) for name in table.columns])
    for row in zip(*(values(column) for _, column in table.items()), strict=True):
        page.append([cell(value) for value in row])
    book.save(file)
