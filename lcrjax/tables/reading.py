"""Read a file of any supported format into a bank."""

import dataclasses
import gzip
import io
import warnings
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.extras import require
from lcrjax.tables.arrays import from_array
from lcrjax.tables.bank import Bank, sentinels
from lcrjax.tables.delimited import read_delimited
from lcrjax.tables.frames import to_bank
from lcrjax.tables.options import Options, TableError
from lcrjax.tables.sheets import Sheet, find_table, kind, transposed

#: The most bytes that a compressed file may hold.
MOST_BYTES = 8 * 2**30


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """Each field settles something that is otherwise found from the file."""

    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | None = None
    transpose: bool = False


def read_bank(data: bytes, file: FileOptions, options: Options) -> Bank:
    """Read a file's content. Its first bytes tell the format, since names can mislead."""
    if data[:2] == b"\x1f\x8b":
        data = _unzip(data)
    if data[:6] == b"\x93NUMPY":
        return _read_array(data, file.transpose, options)
    if data[:4] == b"\xd0\xcf\x11\xe0":
        raise TableError(
            "It is an old (.xls) or an encrypted workbook. Save it as .xlsx or as CSV."
        )
    if data[:4] == b"PK\x03\x04":
        sheet = _read_workbook(data, file)
    elif data[:4] == b"PAR1":
        sheet = _read_parquet(data)
    else:
        sheet = read_delimited(data, file.encoding, file.separator, file.header)
    if sheet.frame.empty:
        raise TableError("It has no rows of data.")
    sheet = transposed(sheet, file.transpose)
    bank = to_bank(
        sheet.frame, sheet.rows, options, export=True, point_is_usual=sheet.point_is_usual
    )
    bank.layout = sheet.found | bank.layout
    bank.warnings += sheet.notes
    if bank.times is None:
        bank.warnings.append(
            "No time column was found, so each row counts as one step. See --time and --transpose."
        )
    return bank


def _unzip(data: bytes) -> bytes:
    parts, size = [], 0
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while size <= MOST_BYTES and (part := file.read(2**24)):
                parts.append(part)
                size += len(part)
    except (OSError, EOFError, zlib.error) as error:
        raise TableError(f"It is a damaged gzip file ({error}).") from error
    if size > MOST_BYTES:
        raise TableError(f"It unpacks to more than {MOST_BYTES >> 30} GB. Split it.")
    return b"".join(parts)


def _read_array(data: bytes, transpose: bool, options: Options) -> Bank:
    if said := [k for k, value in vars(options).items() if value is not None and k != "missing"]:
        raise TableError(f"--{said[0].replace('_', '-')} does not apply to an array.")
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise TableError(f"It is not a readable array of numbers ({error}).") from error
    bank = from_array(
        array, [float(value) for value in sentinels(options.missing)], 0 if transpose else -1
    )
    bank.layout = {"shape": "array", "slots": bank.shape[-1], "time_axis": 0 if transpose else -1}
    return bank


def _read_parquet(data: bytes) -> Sheet:
    arrow = require("pyarrow", "Reading Parquet")
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except (arrow.ArrowException, OSError) as error:
        raise TableError(f"It is a damaged Parquet file ({error}).") from error
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        frame = frame.reset_index(
            names=None if any(frame.index.names) else "time", allow_duplicates=True
        )
    frame.columns = [
        " ".join(map(str, n)).strip() if isinstance(n, tuple) else n for n in frame.columns
    ]
    return Sheet(frame, range(1, len(frame) + 1))


def _read_workbook(data: bytes, file: FileOptions) -> Sheet:
    openpyxl = require("openpyxl", "Reading Excel")
    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > MOST_BYTES
        ):
            raise ValueError(f"it unpacks to more than {MOST_BYTES >> 30} GB")
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {
                page.title: _cells(page)
                for page in book.worksheets
                if file.sheet in (None, page.title)
            }
    except Exception as error:  # the parser raises a dozen kinds
        raise TableError(
            f"It is not a readable .xlsx workbook ({error}). Unpack it if it is a zip archive."
        ) from error
    if not pages:
        raise TableError(f"--sheet names {file.sheet!r}, but the sheets are {book.sheetnames}.")
    numeric = {
        title: sum(kind(cell) == "number" for row in rows[:200] for cell in row[:20])
        * max(len(rows) / 200, 1)
        for title, rows in pages.items()
    }
    tables = [title for title, count in numeric.items() if count >= max(numeric.values()) / 5]
    if len(tables) > 1 and any(numeric.values()):
        raise TableError(f"It has several sheets of data: {tables}. Name one with --sheet.")
    if not any(pages[tables[0]]):
        raise TableError("It is empty.")
    cells = pd.DataFrame(pages[tables[0]], dtype=object).fillna("").astype("category")
    sheet = find_table(cells, np.arange(1, len(cells) + 1), file.header)
    sheet.found = {"sheet": tables[0]} | sheet.found
    return sheet


def _cells(page: Any) -> list[list[str]]:
    page.reset_dimensions()  # some writers state a wrong size
    return [
        ["" if cell is None else str(cell) for cell in row]
        for row in page.iter_rows(values_only=True)
    ]
