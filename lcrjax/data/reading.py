"""Read a file of any supported format into a bank."""

import dataclasses
import gzip
import io
import urllib.parse
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from lcrjax.data import stamps
from lcrjax.data.arrays import from_array, has_time_down
from lcrjax.data.bank import Bank, sentinels
from lcrjax.data.columns import TEXT
from lcrjax.data.delimited import read_delimited
from lcrjax.data.flagged import without_fills
from lcrjax.data.frames import to_bank
from lcrjax.data.layouts import reshaped
from lcrjax.data.options import MOST_BYTES, Blank, FileOptions, Options, TableError
from lcrjax.data.sheets import Sheet
from lcrjax.data.workbooks import read_workbook

#: A file's bytes, a folder of Parquet files, or a table that has been read.
Content = bytes | Path | Sheet

# No gzip file unpacks to more than this many times its size.
_PACKING = 1032
_BINARY = {b"PK\x03\x04": read_workbook, b"\xd0\xcf\x11\xe0": read_workbook}


def read_bank(data: bytes | Mapping[str, Content], file: FileOptions, options: Options) -> Bank:
    """Read a file's content, or several by name as one table.

    The first bytes tell the format, since names can mislead. A table of flags among the files
    turns the fills that it marks back into gaps.
    """
    parts = data if isinstance(data, Mapping) else {"": data}
    read, empty = {}, []
    for name, content in parts.items():
        try:
            content = _unzipped(content)
            if isinstance(content, bytes) and content[:6] == b"\x93NUMPY":
                if len(parts) > 1:
                    raise TableError("An array has no times by which to join it to other files.")
                return _read_array(content, file.transpose, options)
            if (sheet := read_sheet(content, file)).frame.empty:
                empty.append(name)
            else:
                read[name] = sheet
        except TableError as error:
            raise TableError(f"{name}: {error}" if len(parts) > 1 else str(error)) from error
    if not read:
        raise Blank("It has no rows of data." if sheet.frame.columns.size else "It is empty.")
    read = without_fills(read)
    shaped = [reshaped(sheet, name, options, file.transpose) for name, sheet in read.items()]
    sheets, options = [sheet for sheet, _ in shaped], shaped[-1][1]
    sheet = sheets[0] if len(sheets) == 1 else _joined(sheets, list(read))
    bank = to_bank(
        sheet.frame,
        sheet.rows,
        options,
        export=True,
        point_is_usual=sheet.point_is_usual,
        days=sheet.days,
    )
    bank.layout = sheet.found | bank.layout
    bank.warnings += sheet.notes + [f"{name} has no rows of data." for name in empty]
    if bank.stamps is None:
        bank.warnings.append(
            "No time column was found, so each row counts as one step. "
            "See --time, --time-format and --transpose."
        )
    return bank


def read_sheet(content: Content, file: FileOptions) -> Sheet:
    """Return a file's cells. If it has none, the frame is empty."""
    if not isinstance(content := _unzipped(content), bytes):
        return content if isinstance(content, Sheet) else _read_folder(content)
    if content[:4] == b"PAR1":
        return _read_parquet(content)
    try:
        return _BINARY.get(content[:4], read_delimited)(content, file)
    except Blank:
        return Sheet(pd.DataFrame(), ())


def _joined(sheets: list[Sheet], names: list[str]) -> Sheet:
    """Put tables end to end. Their columns are matched by name, and may differ."""
    frames, rows, notes = [], [], []
    for sheet, name in zip(sheets, names, strict=True):
        labels = sheet.frame.columns.to_series()
        keys = pd.MultiIndex.from_arrays([labels, labels.groupby(labels).cumcount()])
        frames.append(sheet.frame.set_axis(keys, axis=1))
        rows.append(np.char.add(np.asarray(sheet.rows, str), f" of {name}"))
        notes += [f"{name}: {note}" for note in sheet.notes]
    frame = pd.concat(frames, ignore_index=True, sort=False).droplevel(1, axis=1)
    usual = all(sheet.point_is_usual for sheet in sheets)
    days = [sheet.days for sheet in sheets if sheet.days is not None]
    if 0 < len(days) < len(sheets):
        other = names[[sheet.days is None for sheet in sheets].index(True)]
        raise TableError(
            f"Other files have their date in their name or corner, but {other} has not."
        )
    found = sheets[0].found | {"files": names}
    return Sheet(
        frame, np.concatenate(rows), found, notes, usual, np.concatenate(days) if days else None
    )


def _unzipped(data: Content) -> Content:
    if not isinstance(data, bytes) or data[:2] != b"\x1f\x8b":
        return data
    try:  # a gzip file does not tell its size, so one that could be too large is counted first
        large = len(data) * _PACKING > MOST_BYTES
        if large and gzip.GzipFile(fileobj=io.BytesIO(data)).seek(MOST_BYTES + 1) > MOST_BYTES:
            raise TableError(f"It unpacks to more than {MOST_BYTES >> 30} GB. Split it.")
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise TableError(f"It is a damaged gzip file ({error}).") from error


def _read_array(data: bytes, transpose: bool, options: Options) -> Bank:
    if said := [
        k
        for k, value in vars(options).items()
        if value is not None and k not in ("missing", "shared")
    ]:
        raise TableError(f"--{said[0].replace('_', '-')} does not apply to an array.")
    if isinstance(options.missing, Mapping):
        raise TableError("--missing NAME=VALUE does not apply to an array.")
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise TableError(f"It is not a readable array of numbers ({error}).") from error
    bank = from_array(
        array, [float(value) for value in sentinels(options.missing)], 0 if transpose else -1
    )
    bank.layout = {"shape": "array", "slots": bank.shape[-1], "time_axis": 0 if transpose else -1}
    if not transpose and has_time_down(bank):
        bank.warnings.append(
            "Its columns look like the series. If time runs down, use --transpose."
        )
    return bank


def _read_folder(folder: Path) -> Sheet:
    """Read each file with its own columns and types, and the keys in its path as text."""
    import pyarrow.dataset

    sheets = {}
    for path in map(Path, pyarrow.dataset.dataset(folder, pa.schema([]), "parquet").files):
        try:
            sheet = sheets[str(path.relative_to(folder))] = _read_parquet(path.read_bytes())
        except TableError as error:
            raise TableError(f"{path.relative_to(folder)}: {error}") from error
        for part in path.parent.relative_to(folder).parts:
            key, is_key, value = map(urllib.parse.unquote, part.partition("="))
            if is_key and key not in sheet.frame:
                value = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
                sheet.frame[key] = pd.Series(value, sheet.frame.index, TEXT)
    if not sheets:
        raise TableError("It is a folder without Parquet files. Name the files in it.")
    return dataclasses.replace(_joined(list(sheets.values()), list(sheets)), found={})


def _read_parquet(content: bytes) -> Sheet:
    try:
        frame = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
    except (pa.ArrowException, OSError) as error:
        raise TableError(f"It is a damaged Parquet file ({error}).") from error
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    frame = frame.reset_index(drop=True)
    frame.columns = [
        " ".join(map(str, n)).strip() if isinstance(n, tuple) else n for n in frame.columns
    ]
    for level in levels[::-1]:
        level = level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level
        stamp = (
            stamps.parse(str(level[0]), named=level.dtype.kind not in "iu" or level.min() > 10**8)
            if len(level)
            else None
        )
        timed = level.dtype.kind in "Mm" or stamp is not None
        if level.name is not None or timed or level.dtype.kind not in "iu" or len(levels) > 1:
            name = level.name or ("time" if timed else "series" if len(levels) > 1 else "index")
            frame.insert(0, name, level, allow_duplicates=True)
    return Sheet(frame, range(1, len(frame) + 1))
