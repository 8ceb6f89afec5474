"""Read lcrjax's own output beside its flags, so that no fill passes for an observation."""

import dataclasses
from collections.abc import Mapping

from lcrjax.data.options import TableError, word_set
from lcrjax.data.sheets import Sheet

_READINGS = word_set("observed merged")
_FLAGS = _READINGS | word_set("filled extrapolated gap_too_long no_data rejected inferred")


def flag_columns(sheet: Sheet) -> list[int]:
    """Return the columns of flags, if this is a table of flags: one that ends in such a column."""
    frame = sheet.frame
    found = [i for i, cell in enumerate(frame.iloc[0]) if isinstance(cell, str) and cell in _FLAGS]
    found = [i for i in found if frame.iloc[:, i].isin(_FLAGS).all()]
    return found if found and found[-1] == frame.shape[1] - 1 else []


def fingerprint(sheet: Sheet) -> tuple[int, str]:
    """Return what a table shares with its flags: their length and their first time."""
    first = str(sheet.frame.iloc[0, 0])
    timed = not first.replace(".", "").lstrip("-").isdigit() and first not in _FLAGS
    return len(sheet.frame), "".join(filter(str.isdigit, first)).rstrip("0") * timed


def without_fills(sheets: Mapping[str, Sheet]) -> dict[str, Sheet]:
    """Return the tables of values. Those that have flags keep their readings alone."""
    marks = {name: flag_columns(sheet) for name, sheet in sheets.items()}
    tables = {name: sheet for name, sheet in sheets.items() if not marks[name]}
    if not tables:  # a last column of words may also be the data's own
        return dict(sheets)
    for name in sheets.keys() - tables.keys():
        flags = sheets[name].frame.iloc[:, marks[name]]
        fitting = [
            other
            for other, table in tables.items()
            if fingerprint(table) == fingerprint(sheets[name])
            and flags.columns.isin(table.frame.columns).all()
        ]
        if len(fitting) != 1:
            raise TableError(f"{name} holds flags, but {len(fitting)} of the tables match it.")
        table = tables[fitting[0]]
        ends = [f"{column}_{end}" for column in flags.columns for end in ("lower", "upper")]
        frame = table.frame.loc[:, ~table.frame.columns.isin(set(ends) - set(flags.columns))].copy()
        places = [i for i, column in enumerate(frame.columns) if column in flags.columns]
        for i, (_, own) in zip(places, flags.items(), strict=True):
            cells = frame.iloc[:, i]
            gap = "" if cells.dtype.kind in "OU" else None
            frame.isetitem(i, cells.where(own.isin(_READINGS).to_numpy(), gap))
        tables[fitting[0]] = dataclasses.replace(
            table, frame=frame, found=table.found | {"flags": name}
        )
    return tables
