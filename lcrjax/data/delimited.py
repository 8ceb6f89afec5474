"""Split a text file into cells."""

import csv
import io
import re
from collections.abc import Iterator

import chardet
import numpy as np
import pyarrow as pa
import pyarrow.csv

from lcrjax.data.options import Blank, FileOptions, TableError
from lcrjax.data.sheets import Sheet, find_table, kind

# Commas and spaces also occur inside cells, so the others go first.
_SEPARATORS = ";\t|, "
_SAMPLED = 300
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def read_delimited(data: bytes, file: FileOptions) -> Sheet:
    """Return the table in a CSV or TSV file."""
    encoding = file.encoding or _encoding(data)
    text = _decode(data, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise TableError(f"row {line} holds binary data. It is damaged, or not a table of text.")
    text = re.sub("\r{0,2}\n|\r", "\n", text.replace("\r\n", "\n")) if "\r" in text else text
    lines = text.split("\n", file.skip + _SAMPLED)
    lines[: file.skip] = [""] * len(lines[: file.skip])
    separator = file.separator
    if hint := re.fullmatch(r'"?sep=(.)"?[;,]*', lines[0]):  # Excel's way to name the separator
        separator, lines[0] = separator or hint[1], ""
    if not any(line and not line.isspace() for line in lines):
        raise Blank("It is empty.")
    separator = separator or _separator(lines[:_SAMPLED])
    text = "\n".join([*lines, ""])
    content, ends, widths, rows = (_quoted if '"' in text or separator == " " else _plain)(
        text, separator
    )
    sheet = find_table(_cells(content, ends, widths, rows, separator), rows, file.header)
    sheet.found = {"encoding": encoding, "separator": separator} | sheet.found
    sheet.point_is_usual = separator != ";"
    own = widths[np.searchsorted(rows, sheet.rows)]
    short = (
        np.asarray(sheet.rows)[own < min(np.median(own), sheet.frame.shape[1])] if len(own) else own
    )
    if len(short):
        sheet.notes.append(
            f"{len(short):,} of the rows, first row {short[0]}, have fewer cells than the others. "
            "Their last cells count as gaps."
        )
    return sheet


def _encoding(data: bytes) -> str:
    found = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, compat_names=False
    )
    return found["encoding"] or "utf-8"


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        fault = f"row {data.count(10, 0, error.start) + 1} is not valid {encoding}"
    except LookupError:
        fault = f"There is no encoding {encoding!r}"
    raise TableError(f"{fault}. Name the right one with --encoding.")


def _separator(lines: list[str]) -> str:
    """Return the first of the usual separators that parts numbers or times in most rows."""
    head = "\n".join(line[:4000] for line in lines if not line.startswith("#"))
    lines = [line for line in re.sub(r'"[^"]{0,500}"', "0", head).split("\n") if line.strip()]
    body = lines[len(lines) // 3 :][:20] or [""]

    def parts(mark: str) -> bool:
        rows = [line.split(mark, 30) for line in body if mark in line.strip(" ")]
        typed = any(kind(cell) in ("number", "time") for row in rows for cell in row)
        return 2 * len(rows) > len(body) and typed

    marks = [mark for mark in _SEPARATORS if parts(mark)]
    if marks in ([], [","]) and not any("," in line and kind(line) == "text" for line in lines):
        return ";"  # one column, whose commas are decimal marks
    return marks[0] if marks else ","


def _plain(text: str, separator: str) -> tuple[np.ndarray, ...]:
    """Return the bytes of standard CSV, and each record's end, number of cells and first line."""
    content = np.frombuffer(text.encode(), np.uint8)
    ends = np.flatnonzero(content == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    widths = np.add.reduceat(content == ord(separator), starts, dtype=np.int32) + 1
    used = ends > starts
    return content, ends[used], widths[used], np.flatnonzero(used) + 1


def _quoted(text: str, separator: str) -> tuple[np.ndarray, ...]:
    """The same for text in which a separator or a line's end may lie inside a cell."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        records, widths, rows = zip(*_records(text.split("\n")[:-1], separator), strict=True)
    finally:
        csv.field_size_limit(limit)
    parts = [f"{record}\n".encode() if record else b'""\n' for record in records]
    ends = np.cumsum(list(map(len, parts))) - 1
    return np.frombuffer(b"".join(parts), np.uint8), ends, np.array(widths), np.array(rows)


def _records(lines: list[str], separator: str) -> Iterator[tuple[str, int, int]]:
    """Yield each record as standard CSV, with its number of cells and its first line."""
    at, usual = 0, 0
    while at < len(lines):
        line, first = lines[at], at + 1
        if separator != " " and ('"' not in line or line.startswith("# ")):
            at += 1
            if line := line.replace('"', "") if line.startswith("#") else line:
                yield line, (usual := line.count(separator) + 1), first
            continue
        rest = (lines[i] + "\n" if i < len(lines) else "\n" for i in range(at, len(lines) + 1))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
        cells = next(reader)
        spanned, width = reader.line_num, line.count(separator)
        unclosed = at + spanned > len(lines)
        whole_rows = spanned > 1 and all(
            other.count(separator) == width
            for other in lines[at + 1 : at + min(spanned, 3)]
            if other
        )
        whole_rows = whole_rows and not len(cells) == usual != width + 1
        if whole_rows and width and (separator == "\t" or not unclosed):  # a stray quotation mark
            cells, spanned = line.split(separator), 1
        elif unclosed:
            raise TableError(f"row {first} opens a quotation mark that is never closed.")
        at += spanned
        if cells:
            record = io.StringIO()
            csv.writer(record, delimiter=separator).writerow(cells)
            yield record.getvalue().removesuffix("\r\n"), (usual := len(cells)), first


def _cells(
    content: np.ndarray, ends: np.ndarray, widths: np.ndarray, rows: np.ndarray, separator: str
) -> pa.Table:
    """Return the cells as text. Titles and footers are padded to the table's width."""
    most = int(widths.max())
    if most * len(widths) > max(20 * int(widths.sum()), 10**7):
        raise TableError(
            f"row {rows[widths.argmax()]} has {most:,} cells, far more than the others."
        )
    if (widths < most).any():
        content = np.insert(content, ends.repeat(most - widths), ord(separator))
    names, longest = list(map(str, range(most))), int(np.diff(ends, prepend=0).max()) + most
    return pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)),
        pyarrow.csv.ReadOptions(
            column_names=names, block_size=max(2**12 * most, 2**20, 8 * longest)
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=bool((content == ord('"')).any())
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )
