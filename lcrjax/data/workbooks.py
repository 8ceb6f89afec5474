"""Find the table in an Excel workbook."""

import datetime
import io
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from lcrjax.data.options import MOST_BYTES, Blank, FileOptions, TableError
from lcrjax.data.sheets import Sheet, find_table, kind
from lcrjax.extras import require

_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*><(?!/)')
_UNSTORED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(data: bytes, file: FileOptions) -> Sheet:
    """Return the table on the sheet that is named, or on the only one with data."""
    calamine = require("python_calamine", "Reading Excel")
    try:
        unstored = _inspect(data, file.sheet) if data[:2] == b"PK" else {}
        book = calamine.load_workbook(io.BytesIO(data))
        titles = [title for title in book.sheet_names if file.sheet in (None, title)]
        pages = {
            title: _texts(book.get_sheet_by_name(title, load_merged_cells=True)) for title in titles
        }
    except TableError:
        raise
    except Exception as error:  # the parsers raise a dozen kinds
        raise TableError(
            f"It is not a readable .xlsx or .xls workbook ({error}). Unpack it if it is a zip "
            "archive, and remove its password if it has one."
        ) from error
    if not pages:
        raise TableError(f"--sheet names {file.sheet!r}, but the sheets are {book.sheet_names}.")
    numeric = {
        title: sum(kind(cell) == "number" for row in rows[:200] for cell in row[:20])
        * max(len(rows) / 200, 1)
        for title, rows in pages.items()
    }
    tables = [title for title, count in numeric.items() if count >= max(numeric.values()) / 5]
    if len(tables) > 1 and any(numeric.values()):
        raise TableError(f"It has several sheets of data: {tables}. Name one with --sheet.")
    title = tables[0]
    if not any(rows := pages[title][file.skip :]):
        raise Blank("It is empty.")
    cells = pa.table({str(i): column for i, column in enumerate(zip(*rows, strict=True))})
    sheet = find_table(cells, file.skip + np.arange(1, len(rows) + 1), file.header)
    sheet.found = {"sheet": title} | sheet.found
    if places := unstored.get(title):
        sheet.notes.append(
            f"{len(places):,} formulas, first in {places[0].decode()}, have no stored value and "
            "count as gaps. To get their values, open the workbook in a spreadsheet and save it."
        )
    return sheet


def _inspect(data: bytes, wanted: str | None) -> dict[str, list[bytes]]:
    """Refuse what would exhaust the memory, and return each sheet's formulas without a value."""
    archive, unstored = zipfile.ZipFile(io.BytesIO(data)), {}
    if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
        raise TableError(f"It unpacks to more than {MOST_BYTES >> 30} GB. Split it.")
    parts = {_part_name(name): name for name in archive.namelist()}

    def read(name: str) -> bytes:
        return archive.read(parts.get(_part_name(name), name))

    links = ElementTree.fromstring(read("_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.fromstring(read("workbook.xml")).iterfind(".//{*}sheet"):
        if wanted not in (None, title := sheet.get("name", "")):
            continue
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        xml = read(targets[link])
        count, height, last = 0, 0, b"A"
        for count, match in enumerate(_FILLED.finditer(xml), 1):  # noqa: B007
            height, last = max(height, int(match[2])), max(last, match[1], key=_column_number)
        if height * _column_number(last) > max(20 * count, 10**7):
            raise TableError(
                f"The sheet {title!r} reaches to {last.decode()}{height}, but holds only {count:,} "
                "cells. Delete the stray ones far from the table."
            )
        unstored[title] = _UNSTORED.findall(xml)
    return unstored


def _part_name(name: str) -> str:
    """Writers differ in a part's case and slashes."""
    return name.lower().replace("\\", "/").removeprefix("/").removeprefix("xl/")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))


def _texts(page: Any) -> list[list[str]]:
    rows = [list(map(_text, row)) for row in page.to_python(skip_empty_area=False)]
    for (top, left), (bottom, _) in page.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and kind(rows[top][left]) in ("text", "time"):
                row[left] = rows[top][left]
    return rows


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):  # how a clock that reaches 24:00 is stored
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
