"""Split a text file into cells."""

import csv
import io
import re
from collections.abc import Iterator

import charset_normalizer
import numpy as np
import pyarrow as pa
import pyarrow.csv

from lcrjax.data.options import Blank, FileOptions, TableError
from lcrjax.data.sheets import Sheet, find_table, kind

# Commas and spaces also occur inside cells, so the others go first.
_SEPARATORS = ";\t|, "
_SNIFFED = 300


def read_delimited(data: bytes, file: FileOptions) -> Sheet:
    """Return the table in a CSV or TSV file."""
    text, encoding = _decode(data, file.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise TableError(f"row {line} holds binary data. It is damaged, or not a table of text.")
    text = re.sub("\r{0,2}\n|\r", "\n", text.replace("\r\n", "\n")) if "\r" in text else text
    lines = text.split("\n", file.skip + _SNIFFED)
    lines[: file.skip] = [""] * len(lines[: file.skip])
    separator = file.separator
    if hint := re.fullmatch(r'"?sep=(.)"?[;,]*', lines[0]):  # Excel's way to name the separator
        separator, lines[0] = separator or hint[1], ""
    if not any(line and not line.isspace() for line in lines):
        raise Blank("It is empty.")
    separator = separator or _sniff(lines[:_SNIFFED])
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


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    if encoding is None:
        wide = b"\0" in data[:200]
        usual = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"] if wide else ["utf_8", "cp1252"]
        matches = charset_normalizer.from_bytes(data, threshold=100.0, cp_isolation=usual)
        # Its ranking can put cp1252 above valid UTF-8, if only a few names are not Latin.
        match = min(matches, key=lambda m: m.encoding != "utf_8", default=None)
        if match is None:
            raise TableError("It is not text in a usual encoding. Name its own with --encoding.")
        return str(match), match.encoding.replace("_", "-")
    try:
        return data.decode(encoding), encoding
    except UnicodeDecodeError as error:
        fault = f"row {data.count(10, 0, error.start) + 1} is not valid {encoding}"
    except LookupError:
        fault = f"There is no encoding {encoding!r}"
    raise TableError(f"{fault}. Name the right one with --encoding.")


def _sniff(lines: list[str]) -> str:
    """Return the separator of the table's body, among those that part numbers or times."""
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
    marks = [mark for mark in marks if mark != " "] or marks or [","]
    sniffer = csv.Sniffer()
    sniffer.preferred = marks
    # Only where the marks stand matters, and the Sniffer is slow on long lines.
    shape = re.sub(f"[^{''.join(marks)}\n]+", "0", "\n".join(body))
    try:
        found = sniffer.sniff(shape, "".join(marks)).delimiter
    except csv.Error:  # the rows differ in length
        return marks[0]
    return marks[0] if found == "," else found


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
