"""Split a text file into cells, whatever its encoding and separator."""

import codecs
import collections
import csv
import io
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.tables.options import TableError
from lcrjax.tables.sheets import Sheet, find_table, kind

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_delimited(
    data: bytes, encoding: str | None, separator: str | None, header: int | None
) -> Sheet:
    """Return the table in a CSV or TSV file."""
    text, encoding = _decode(data, encoding)
    text = (
        text.lstrip("\ufeff")
        .rstrip("\x1a\0")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise TableError(f"row {line} holds binary data. It is damaged, or not a table of text.")
    if not text.strip():
        raise TableError("It is empty.")
    if hint := re.match(r'"?sep=(.)"?[;,]*\n', text):  # Excel's own way to name the separator
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    separator = separator or _find_separator(text[: 2**21])
    widths, rows = _measure(text, separator)
    if widths.max() * len(widths) > max(20 * widths.sum(), 10**7):
        raise TableError(
            f"row {rows[widths.argmax()]} has {widths.max():,} cells, far more than the others."
        )
    cells = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=separator,
        header=None,
        names=range(widths.max()),
        dtype="category",
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
    )
    sheet = find_table(cells, rows[: len(cells)], header)
    sheet.found = {"encoding": encoding, "separator": separator} | sheet.found
    sheet.point_is_usual = separator != ";"
    own = widths[np.searchsorted(rows, sheet.rows)]
    if len(own) and len(
        short := np.asarray(sheet.rows)[own < min(np.median(own), sheet.frame.shape[1])]
    ):
        sheet.notes.append(
            f"{len(short):,} of the rows, first row {short[0]}, have fewer cells than the others. "
            "Their last cells count as gaps."
        )
    return sheet


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    for name in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            return data.decode(name), name
        except UnicodeDecodeError as error:
            fault = f"row {data.count(10, 0, error.start) + 1} is not valid {name}"
        except LookupError:
            fault = f"There is no encoding {name!r}"
    raise TableError(f"{fault}. Name the right one with --encoding.")


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _find_separator(text: str) -> str:
    """Return the separator that gives rows of one width, with the most numbers and times."""

    def merit(separator: str) -> tuple[float, int]:
        try:
            rows = [row for row in itertools.islice(_reader(text, separator), 120) if any(row)]
        except csv.Error:
            return -1.0, 0
        width, count = collections.Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        kinds = [kind(cell) for row in rows[-20:] for cell in row[:30]]
        typed = sum(k in ("number", "time") for k in kinds) / max(len(kinds), 1)
        titled = any(
            len(row) >= width - 1 and len(row) > 1 and "text" in map(kind, row[:30])
            for row in rows[:30]
        )
        steady = width > 1 and count > len(rows) / 2 and typed > 0
        # Commas and spaces also occur inside cells, so the others win whenever they fit.
        rank = {",": 2 if titled or count == len(rows) else 0, " ": 1}.get(separator, 3)
        return (rank if steady else 0.5 * (separator == ";" and width == 1)), count

    return max(",;\t| ", key=merit)


def _measure(text: str, separator: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's number of cells, and the line on which it begins."""
    if '"' not in text and separator != " ":
        widths = np.array(
            [line.count(separator) + 1 for line in text.removesuffix("\n").split("\n")]
        )
        return widths, np.arange(1, len(widths) + 1)
    reader, found = _reader(text + "\n\n", separator), [(0, 0)]
    try:
        for row in reader:
            found.append((len(row), reader.line_num))
    except csv.Error:
        found.append((1, 0))
    widths, ends = np.array(found).T
    if widths[-1]:  # the added blank lines were swallowed
        raise TableError(f"row {ends[-2] + 1} opens a quotation mark that is never closed.")
    return np.maximum(widths[1:], 1), ends[:-1] + 1
