"""Join a run's rows to those that a file holds from earlier runs."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data.assembly import iso
from lcrjax.data.columns import Column
from lcrjax.data.numbers import NumberReader
from lcrjax.data.options import FileOptions, TableError
from lcrjax.data.reading import read_sheet
from lcrjax.data.replacement import Moments, Rows
from lcrjax.data.times import NO_TIME
from lcrjax.data.zones import as_index

# What keeps a spreadsheet from taking text for a formula.
_GUARD = re.compile(r"^'(?=\s*[-=+@].|[\t\r])", re.DOTALL)


def gather(content: bytes, rows: Rows) -> pd.DataFrame:
    """Return a file's table with these rows in it, series by series. Other columns stay."""
    stored = _read(content, rows)
    if stored.empty:
        return rows.frame
    match, written, stale = rows.compare(stored)
    match, new = match[written], rows.frame[written].reset_index(drop=True)
    others = [c for c in stored if c not in new and not re.fullmatch(r"values \d+", str(c))]
    new = new.join(stored[others].reindex(match).reset_index(drop=True))
    kept = stored[~stale & ~np.isin(np.arange(len(stored)), match)]
    for name in rows.times:
        kept = kept.assign(**{name: _like(Moments.of(kept[name]), rows.span.example)})
    table = pd.concat([part for part in (new, kept) if len(part)] or [new], ignore_index=True)
    order = pd.Index([*stored["series"], *new["series"]]).unique().get_indexer(table["series"])
    return table.iloc[np.lexsort((Moments.of(table["start"]).instants, order))]


def _read(content: bytes, rows: Rows) -> pd.DataFrame:
    """Return the stored rows with their numbers, however a spreadsheet has saved them."""
    sheet = read_sheet(content, FileOptions(header=1))
    frame, advice = sheet.frame, "With --update, new rows join it. Mend it, or move it away."
    if frame.empty:
        return frame
    if lacking := [name for name in (*rows.keys, *rows.times) if name not in frame]:
        raise TableError(f"It has no column {lacking[0]!r}. {advice}")
    if frame.columns.has_duplicates:
        raise TableError(f"Two of its columns have the same name. {advice}")
    if skipped := sheet.found.get("rows_skipped"):
        raise TableError(f"These rows hold no series and time: {skipped}. {advice}")
    numeric = [
        Column(name, frame[name], sheet.rows)
        for name, cells in rows.frame.items()
        if cells.dtype.kind in "if" and name in frame and name not in rows.times
    ]
    numbers = NumberReader(numeric, [], None, sheet.point_is_usual)
    typed: dict[Any, Any] = {name: cells.map(_unguarded) for name, cells in frame.items()}
    for column in numeric:
        values, unreadable = numbers(column)
        if unreadable.any():
            raise column.fault(unreadable, f"is not a number. {advice}")
        whole = rows.frame[column.name].dtype.kind == "i" and not (values % 1 > 0).any()
        typed[column.name] = pd.array(values, "Int64") if whole else values
    return pd.DataFrame(typed).reset_index(drop=True)


def _unguarded(cell: Any) -> Any:
    return (_GUARD.sub("", cell) or None) if isinstance(cell, str) else cell


def _like(moments: Moments, example: Any) -> Any:
    """Return times in the type of an example: text if it has an offset and no zone."""
    if isinstance(example, str):
        known = moments.wall != NO_TIME
        return pd.Series(iso(np.where(known, moments.wall, 0), moments.offset)).where(known).array
    times = as_index(moments.instants).as_unit(example.unit)
    return times if example.tz is None else times.tz_localize("UTC").tz_convert(example.tz)
