"""Read numbers, whatever their decimal mark and thousands separator."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lcrjax.data.columns import GAPS, Column, nulled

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
_PLAIN = re.compile(r"[-+]?\d+(\.\d+)?", re.ASCII)
_EMPTY = pa.scalar("")


class Numbers(NamedTuple):
    """A column as floats, with the rows that hold something other than a number or a gap."""

    values: np.ndarray
    unreadable: np.ndarray


def is_number(text: str) -> bool:
    """Say whether text is a number under either decimal mark."""
    return bool(_PLAIN.fullmatch(text)) or any(p.fullmatch(_tidy(text)) for p in _NUMBER.values())


def as_numbers(marks: Sequence[Any]) -> list[float]:
    """Return those of a user's marks for a gap that are numbers."""
    texts = [str(mark).strip().replace(",", ".") for mark in marks]
    return [float(t) for t in texts if _NUMBER["."].fullmatch(t) or _INFINITE.fullmatch(t)]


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
        missing: More spellings of a gap.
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
        self._gaps = GAPS | {str(m).strip().lower() for m in missing if not as_numbers([m])}
        spellings = {form(gap) for gap in self._gaps for form in (str, str.upper, str.title)}
        self._spellings = pa.array([*spellings, "NaN"], pa.string())
        self._shared: set[str] | None = None
        self._read: dict[Column, Numbers] = {}
        plain = [c for c in columns if c.strings is not None and any(map(is_number, c.sample[:1]))]
        with ThreadPoolExecutor(pa.cpu_count()) as pool:  # Arrow releases the GIL
            for column, values in zip(plain, pool.map(self._cast, plain), strict=True):
                if values is not None:
                    self._read[column] = Numbers(values, np.zeros(len(values), bool))

    def __call__(self, column: Column) -> Numbers:
        if column not in self._read:
            if column.is_numeric:
                values = column.cells.to_numpy(float, na_value=np.nan)
                unreadable = np.zeros(len(values), bool)
            else:
                parsed = self._parse(column)
                bad = np.array([t.lower() not in self._gaps for t in column.texts], bool)
                values = column.expand(parsed, np.nan)
                unreadable = column.expand(bad & np.isnan(parsed), False)
            self._read[column] = Numbers(values, unreadable)
        return self._read[column]

    def _cast(self, column: Column) -> np.ndarray | None:
        """Let Arrow read plain numbers, if their decimal mark is in no doubt."""
        strings: Any = column.strings
        sure = _evidence(column.sample, 1)[0]
        mark = self._decimal or (sure[0] if sure else "." if self._point_is_usual else "")
        if mark != "." or not (self._decimal or sure):
            has_points = pc.any(pc.match_substring(strings, ".")).as_py()
            if has_points and (mark != "." or self._marks() == {","}):
                return None
        strings = pc.replace_substring(strings, ",", ".") if mark == "," else strings
        empty = pc.equal(strings, _EMPTY)
        # A column seldom spells its gaps in two ways, and one that does is read cell by cell.
        gaps = empty if empty.combine_chunks().true_count else pc.is_in(strings, self._spellings)
        try:
            return nulled(strings, gaps).cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return None

    @property
    def mark(self) -> str | None:
        """The decimal mark, if a table in which a point is not the usual one has shown it."""
        shown = () if self._point_is_usual else self._marks()
        return self._decimal or (min(shown) if len(shown) == 1 else None)

    def _marks(self) -> set[str]:
        """Return the decimal marks that cells of the table prove."""
        if self._shared is None:
            others = (other for other in self._columns if not other.is_numeric)
            texts = (c.texts if len(self._columns) < 50 else c.sample for c in others)
            self._shared = {mark for own in texts for mark in _evidence(own)[0]}
        return self._shared

    def holds_numbers(self, column: Column) -> bool:
        """Say whether a column is mostly numbers, or wholly gaps."""
        if column.is_numeric:
            return True
        texts = (text for text in column.sample if text.lower() not in self._gaps)
        if not is_number(next(texts, "0")) and not any(map(is_number, texts)):
            return False
        values, unreadable = self(column)
        return bool(unreadable.sum() <= np.isfinite(values).sum())

    def _parse(self, column: Column) -> np.ndarray:
        texts = ["" if t.lower() in self._gaps else t for t in column.texts]
        mark = self._decimal or self._mark(column, texts)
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
        # Every mark is followed by exactly three digits.
        mark, other = ",." if "," in unsure[0] else ".,"
        bare = [abs(int(text)) for text in texts if re.fullmatch(r"-?\d+", text)]
        counts = bool(bare) and 100 <= max(bare) < 1000  # they gain a separator past 999
        if self._marks() == {other}:
            return other
        if self._marks() == {mark}:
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


def _evidence(texts: Sequence[str], enough: int = 25) -> tuple[list[str], list[str]]:
    """Return the marks that single cells prove, and the cells that could be read both ways."""
    sure, unsure = [], []
    for text in (_tidy(text) for text in texts if "." in text or "," in text):
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(marks) == 2:
            unsure.append(text)
        else:
            sure += marks
        if len(sure) >= enough:
            break
    return sure, unsure
