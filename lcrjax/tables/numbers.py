"""Read numbers, whatever their decimal mark and thousands separator."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lcrjax.tables.columns import GAPS, Column

_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TIDY |= {ord(c) + 0xFEE0: c for c in "0123456789.,-+%"}  # their full-width forms
_GROUPED = r"[1-9]\d{0,2}(?:[%s]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED % groups})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, groups in ((".", ", '"), (",", ". '"))
}
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_PLAIN = re.compile(r"[-+\d.eE\n]*", re.ASCII)


class Numbers(NamedTuple):
    """A column as floats, with the rows that hold something other than a number or a gap."""

    values: np.ndarray
    unreadable: np.ndarray


def is_number(text: str) -> bool:
    """Say whether text is a number under either decimal mark."""
    return any(pattern.fullmatch(_tidy(text)) for pattern in _NUMBER.values())


def _tidy(text: str) -> str:
    """Drop a percent sign and a spreadsheet's wrapping, and put an accountant's minus first."""
    text = text.translate(_TIDY).removesuffix("%").strip().removeprefix("'")
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text
    text = f"-{text[:-1]}" if text.endswith("-") and text[:1].isdigit() else text
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


class NumberReader:
    """Reads the columns of one table, which share their habits.

    Args:
        columns: All of them, for evidence about the decimal mark.
        missing: More spellings and values of a gap.
        decimal: The decimal mark, if the user gave it.
        point_is_usual: Whether ``1.234`` is a decimal if nothing tells otherwise.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        missing: Sequence[Any],
        decimal: str | None,
        point_is_usual: bool,
    ) -> None:
        self._columns, self._decimal, self._point_is_usual = columns, decimal, point_is_usual
        self._gaps = GAPS | {str(value).strip().lower() for value in missing}
        texts = [str(value).replace(",", ".") for value in missing]
        self._sentinels = [
            float(t) for t in texts if _NUMBER["."].fullmatch(t) or _INFINITE.fullmatch(t)
        ]
        self._shared: set[str] | None = None
        self._read: dict[Column, Numbers] = {}

    def __call__(self, column: Column) -> Numbers:
        if column not in self._read:
            if column.is_numeric:
                values = column.cells.to_numpy(float, na_value=np.nan, copy=True)
                unreadable = np.zeros(len(values), bool)
            else:
                parsed = self._parse(column)
                bad = [t.lower() not in self._gaps for t in column.texts] & np.isnan(parsed)
                values, unreadable = (
                    column.expand(parsed, np.nan),
                    column.expand(bad.astype(bool), False),
                )
            kind = np.float32 if str(column.cells.dtype).lower() == "float32" else float
            values[np.isin(values, np.array(self._sentinels, kind))] = np.nan
            self._read[column] = Numbers(values, unreadable)
        return self._read[column]

    def holds_numbers(self, column: Column) -> bool:
        """Say whether a column is mostly numbers, or wholly gaps."""
        if column.is_numeric:
            return True
        texts = [
            t for t in column.texts[:: len(column.texts) // 200 + 1] if t.lower() not in self._gaps
        ]
        if texts and not any(map(is_number, texts)):
            return False
        values, unreadable = self(column)
        return bool(unreadable.sum() <= np.isfinite(values).sum())

    def _parse(self, column: Column) -> np.ndarray:
        texts = ["" if t.lower() in self._gaps else t for t in column.texts]
        mark = self._decimal or self._mark(column, texts)
        if mark == "." and _PLAIN.fullmatch("\n".join(texts)):
            try:
                return np.array([float(text or "nan") for text in texts])
            except ValueError:
                pass
        digits = str.maketrans({" ": "", "'": "", ",": "", ".": ""} | {mark: "."})

        def read(text: str) -> float:
            if _NUMBER[mark].fullmatch(text):
                return float(text.translate(digits))
            return np.inf if _INFINITE.fullmatch(text) else np.nan

        return np.array([read(_tidy(text)) for text in texts], float)

    def _mark(self, column: Column, texts: list[str]) -> str:
        sure, unsure = _evidence(texts)
        if sure or not unsure:
            return max(".,", key=sure.count)
        if self._shared is None:
            others = (other for other in self._columns if not other.is_numeric)
            self._shared = {mark for other in others for mark in _evidence(other.texts)[0]}
        # Every mark is followed by exactly three digits.
        mark, other = ",." if "," in unsure[0] else ".,"
        bare = [abs(int(text)) for text in texts if re.fullmatch(r"-?\d+", text)]
        counts = bool(bare) and 100 <= max(bare) < 1000  # they gain a separator past 999
        if self._shared == {other}:
            return other
        if self._shared == {mark}:
            # Whole hundreds beside values like 1,046 contradict the other columns.
            if not (counts and all(text.find(mark) == 1 for text in unsure)):
                return mark
        elif mark == "." and self._point_is_usual:
            return "."
        elif counts:
            return other
        raise column.fault(
            column.expand([_tidy(text) == unsure[0] for text in texts], False),
            "may have a decimal mark or a thousands separator. Give the decimal mark with "
            "--decimal '.' or --decimal ','.",
        )


def _evidence(texts: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the marks that single cells prove, and the cells that could be read both ways."""
    sure, unsure = [], []
    for text in (_tidy(text) for text in texts if "." in text or "," in text):
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(marks) == 2:
            unsure.append(text)
        else:
            sure += marks
        if len(sure) >= 25:
            break
    return sure, unsure
