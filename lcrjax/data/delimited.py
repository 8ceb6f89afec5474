"""Split a text file into cells."""

import csv
import io
import itertools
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


def read_delimited(data: bytes, file: FileOptions) -> Sheet:
    """Return the table in a CSV or TSV file."""
    text, encoding = _decode(data, file.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise TableError(f"row {line} holds binary data. It is damaged, or not a table of text.")
    lines = re.split("\r{0,2}\n|\r", text) if "\r" in text else text.split("\n")
    lines[: file.skip] = [""] * len(lines[: file.skip])
    separator = file.separator
    if hint := re.fullmatch(r'"?sep=(.)"?[;,]*', lines[0]):  # Excel's way to name the separator
        separator, lines[0] = separator or hint[1], ""
    if not any(map(str.strip, lines)):
        raise Blank("It is empty.")
    separator = separator or _sniff(lines)
    limit = csv.field_size_limit(2**31 - 1)
    try:
        records, widths, rows = zip(*_records(lines, separator), strict=True)
    finally:
        csv.field_size_limit(limit)
    sheet = find_table(_cells(records, widths, rows, separator), np.array(rows), file.header)
    sheet.found = {"encoding": encoding, "separator": separator} | sheet.found
    sheet.point_is_usual = separator != ";"
    own = np.array(widths)[np.searchsorted(rows, sheet.rows)]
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
    head = "\n".join(line[:4000] for line in lines[:300] if not line.startswith("#"))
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


def _records(lines: list[str], separator: str) -> Iterator[tuple[str, int, int]]:
    """Yield each record as standard CSV, with its number of cells and its first line."""
    at = 0
    while at < len(lines):
        line, first = lines[at], at + 1
        if separator != " " and ('"' not in line or line.startswith("# ")):
            at += 1
            if line := line.replace('"', "") if line.startswith("#") else line:
                yield line, line.count(separator) + 1, first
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
        if whole_rows and width and (separator == "\t" or not unclosed):  # a stray quotation mark
            cells, spanned = line.split(separator), 1
        elif unclosed:
            raise TableError(f"row {first} opens a quotation mark that is never closed.")
        at += spanned
        if cells:
            record = io.StringIO()
            csv.writer(record, delimiter=separator).writerow(cells)
            yield record.getvalue().removesuffix("\r\n"), len(cells), first


def _cells(
    records: tuple[str, ...], widths: tuple[int, ...], rows: tuple[int, ...], separator: str
) -> pa.Table:
    """Return the cells as text. Titles and footers are padded to the table's width."""
    most = max(widths)
    if most * len(widths) > max(20 * sum(widths), 10**7):
        raise TableError(
            f"row {rows[widths.index(most)]} has {most:,} cells, far more than the others."
        )
    padded = (record + separator * (most - n) for record, n in zip(records, widths, strict=True))
    content, names = "\n".join(itertools.chain(padded, [""])).encode(), list(map(str, range(most)))
    return pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(
            column_names=names, block_size=max(2**12 * most, 2**20, 8 * max(map(len, records)))
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=b'"' in content, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )
