"""Write a table in the format that a file's name asks for."""

import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from lcrjax.extras import require
from lcrjax.tables.assembly import iso
from lcrjax.tables.options import TableError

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
# Columns that are joined at a time, while their words are still in the cache.
_TILE = 32
_FORMULA = re.compile(r"\s*[-=+@].|[\t\r]", re.DOTALL)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def format_of(path: str) -> str:
    """Return the format for a name, and check that it can be written."""
    name = path.lower()
    if path == "-" or (Path(path).exists() and not Path(path).is_file()):
        return "csv"
    found = _FORMATS.get(Path(name.removesuffix(".gz")).suffix)
    if found is None or (name.endswith(".gz") and found not in ("csv", "tsv")):
        raise TableError(
            "Its name gives no format. End it in .csv, .tsv, .csv.gz, .tsv.gz, .xlsx, "
            ".parquet or .npy."
        )
    if found in ("xlsx", "parquet"):
        require("openpyxl" if found == "xlsx" else "pyarrow", f"Writing .{found}")
    return found


def check_fits(path: str, rows: int, columns: int) -> None:
    """Refuse a table that the format cannot hold."""
    if format_of(path) == "xlsx" and (rows >= _EXCEL_ROWS or columns > _EXCEL_COLUMNS):
        raise TableError(
            f"{rows:,} rows of {columns:,} columns do not fit an Excel sheet. Use .csv or .parquet."
        )


def write_table(table: pd.DataFrame | np.ndarray, name: str, file: IO[bytes]) -> None:
    """Write to an open file, in the format of ``name``."""
    kind = format_of(name)
    if isinstance(table, np.ndarray):
        np.save(file, table)
    elif kind == "parquet":
        table.set_axis(_distinct(table.columns), axis=1).to_parquet(file, index=False)
    elif kind == "xlsx":
        _write_workbook(table, file)
    elif name.lower().endswith(".gz"):
        with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
            packed.writelines(_lines(table, "\t" if kind == "tsv" else ","))
    else:
        file.writelines(_lines(table, "\t" if kind == "tsv" else ","))


def _distinct(names: pd.Index) -> list[str]:
    repeats = pd.Series(0, names.map(str)).groupby(level=0).cumcount()
    return [f"{name}.{count}" if count else name for name, count in repeats.items()]


def _times(values: pd.Index) -> np.ndarray:
    wall = values.tz_localize(None).as_unit("us").asi8
    return iso(wall, None if values.tz is None else wall - values.as_unit("us").asi8)


def _lines(table: pd.DataFrame, separator: str) -> Iterator[bytes]:
    """Format each distinct value once, which is several times faster than ``to_csv``."""

    def quoted(value: Any) -> str:
        text = str(value)
        if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
            text = "'" + text  # or a spreadsheet would run it
        return (
            '"' + text.replace('"', '""') + '"' if re.search(f'[{separator}"\n\r]', text) else text
        )

    def texts(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        codes, values = pd.factorize(column)
        if values.dtype.kind == "M":
            words = list(_times(values))
        elif values.dtype.kind in "iuf":
            short = values.dtype.itemsize < 8  # NumPy's own scalars print the digits of their type
            words = [
                str(v).removesuffix(".0")
                for v in (np.asarray(values) if short else values.tolist())
            ]
        else:
            words = [quoted(value) for value in values]
        return np.array([*words, '""' if table.shape[1] == 1 else ""], object), codes.astype(
            np.int32
        )

    def tile(rows: slice, columns: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
        cells = [words[codes[rows]].tolist() for words, codes in columns]
        return list(map(separator.join, zip(*cells, strict=True)))

    yield (separator.join(map(quoted, table.columns)) + "\n").encode()
    columns = [texts(column) for _, column in table.items()]
    size = max(2**20 // len(columns), 1024)
    for first in range(0, len(table), size):
        rows = slice(first, first + size)
        tiles = [tile(rows, columns[i : i + _TILE]) for i in range(0, len(columns), _TILE)]
        lines = tiles[0] if len(tiles) == 1 else map(separator.join, zip(*tiles, strict=True))
        yield ("\n".join(lines) + "\n").encode()


def _write_workbook(table: pd.DataFrame, file: IO[bytes]) -> None:
    book = require("openpyxl", "Writing Excel").Workbook(write_only=True)
    cells = require("openpyxl.cell.cell", "Writing Excel")
    page = book.create_sheet("data")

    def cell(value: Any) -> Any:
        if isinstance(value, float) and np.isinf(value):  # an unbounded interval; Excel has no ∞
            value = str(value)
        if isinstance(value, float) and float(f"{value:.16g}") != value:
            made = cells.WriteOnlyCell(page, repr(value))  # the library would drop the 17th digit
            made.data_type = "n"
            return made
        if not isinstance(value, str):
            return None if value is pd.NA or value != value else value
        made = cells.WriteOnlyCell(page, cells.ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        made.data_type = "s"  # never a formula
        return made

    page.append([cell(str(name)) for name in table.columns])
    # Excel has no time zones, so such times go in as text.
    columns = [
        _times(pd.Index(c)) if isinstance(c.dtype, pd.DatetimeTZDtype) else c
        for _, c in table.items()
    ]
    for row in zip(*(column.tolist() for column in columns), strict=True):
        page.append([cell(value) for value in row])
    book.save(file)
