"""Find the table on a sheet of text cells: below its title, and above its footer."""

import collections
import dataclasses
import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lcrjax.data import stamps
from lcrjax.data.columns import GAPS, TEXT
from lcrjax.data.numbers import is_number
from lcrjax.data.options import Blank, TableError

_HEAD, _TAIL, _COLUMNS = 150, 30, 24
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/%°].*|mph|kph|veh|vph|[a-z]|mm|cm|km|min|ppm|ppb|hpa|kwh?|utc|-+|\d+[sdn]|%\w",
    re.I,
)
_TOTAL = re.compile(r"(grand |sub)?(total|sum|summe|gesamt|mean|average|avg|min|max|count)\b", re.I)


@dataclasses.dataclass
class Sheet:
    """A table as it was read.

    Attributes:
        frame: Its cells.
        rows: The number of each row in the file.
        found: How the file was read, for the report.
        notes: What was doubtful.
        point_is_usual: Whether ``1.234`` is a decimal if nothing tells otherwise.
        days: Each row's midnight, if the table has times of day and its date lies outside them.
    """

    frame: pd.DataFrame
    rows: Sequence[int] | np.ndarray
    found: dict[str, object] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    point_is_usual: bool = True
    days: np.ndarray | None = None


@functools.lru_cache(4096)
def kind(text: str) -> str:
    """Return "number", "time", "text", or "" for a gap."""
    text = text.strip()
    if text.lower() in GAPS:
        return ""
    return "number" if is_number(text) else "time" if stamps.parse(text) else "text"


def find_table(cells: pa.Table, rows: np.ndarray, header: int | None) -> Sheet:
    """Cut the table out of columns of text, in which an empty cell is "".

    Args:
        cells: The whole sheet.
        rows: The number of each of its rows.
        header: The number of the row that names the columns, or 0 if none does. None finds it.
    """
    columns, filled = zip(*map(_trimmed, cells), strict=True)
    cells, present = pa.table(list(columns), cells.column_names), np.stack(filled)
    widths = present.sum(0, np.int32)
    comments = pc.match_substring_regex(cells[0], "^#( |$)").to_numpy()
    # A comment may hold separators. But so may a header that begins with the same mark.
    comments &= widths < max(np.median(widths), 2)
    if not (used := (widths > 0) & ~comments).any():
        raise Blank("It is empty.")
    if not used.all():
        cells, rows, present = cells.filter(used), rows[used], present[:, used]
    shown = np.flatnonzero(present[:, len(rows) // 2 :].any(1))[:_COLUMNS].tolist()
    head, tail = (
        np.array([column.to_pylist() for column in part.select(shown)], object).T
        for part in (cells[:_HEAD], cells[-min(_TAIL, len(rows)) :])
    )
    kinds, last_kinds = (np.vectorize(kind, [object])(part) for part in (head, tail))
    usual = np.array([_commonest(column) for column in kinds[min(len(kinds) // 3, 50) :].T], object)
    if len(rows) == 1 and header is None and _only_names(_names(cells, 0)):
        top, first = 0, 1
    elif header is None:
        top, first = _find_header(head, kinds, usual, present[:, :_HEAD].sum(0))
    elif header and header not in rows:
        raise TableError(f"--header names row {header}, which is empty or beyond the end.")
    else:
        top = int(np.searchsorted(rows, header)) if header else -1
        first = top + 1
    end = len(rows)
    for texts, own in zip(tail[::-1], last_kinds[::-1], strict=True):
        if end <= first + 1 or not _is_footer(texts, own, usual):
            break
        end -= 1

    names = _names(cells, top) if top >= 0 else [""] * cells.shape[1]
    if header and first < end and _is_units(head[first : first + 1], usual):
        first += 1
    keep = np.zeros(len(rows), bool)
    keep[first:end] = True
    if top >= 0:  # files that were joined repeat their header
        keep &= ~np.all([pc.equal(cells[i], cells[i][top]).to_numpy() for i in shown], 0)
    named = [i for i, name in enumerate(names) if name]
    for i in range(max(named, default=len(names)) + 1, len(names)):
        if 0 < (stray := present[i] & keep).sum() < keep.sum() / 2:
            raise TableError(
                f"row {rows[stray.argmax()]}, column {i + 1}: {cells[i][stray.argmax()].as_py()!r} "
                "lies beyond the last named column. Is there a stray separator, or a decimal comma "
                "without quotes?"
            )
    wanted = [i for i, name in enumerate(names) if name or present[i, keep].any()]
    labels = [
        names[i] or ("" if top >= 0 and i == wanted[0] else f"column {i + 1}") for i in wanted
    ]
    found: dict[str, object] = {"header_row": int(rows[top]) if top >= 0 else None}
    found["rows_skipped"] = [
        int(row) for row in np.delete(rows, np.flatnonzero(keep)) if row != found["header_row"]
    ]
    cells = cells.select(wanted)
    cells = cells[first:end] if keep[first:end].all() else cells.filter(keep)
    frame = cells.to_pandas(types_mapper=lambda _: TEXT)
    return Sheet(frame.set_axis(labels, axis=1), rows[keep], found)


def _trimmed(column: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """Return a column without padding, and which of its cells hold something."""
    texts = column.combine_chunks()
    letters = np.frombuffer(texts.buffers()[2] or b"", np.int8)
    if letters.min(initial=127) <= ord(" "):  # spaces, or anything beyond ASCII
        texts = pc.utf8_trim_whitespace(texts)
    return texts, pc.binary_length(texts).to_numpy() > 0


def _names(cells: pa.Table, top: int) -> list[str]:
    """Return the header. Where names repeat, the merged cells above them tell them apart."""
    names = [tidy_name(column[top].as_py()) for column in cells]
    given = list(filter(None, names))
    if top == 0 or len(set(given)) == len(given):
        return names
    above = [tidy_name(column[top - 1].as_py()) for column in cells]
    groups = pd.Series(above).replace("", None).ffill().fillna("")
    joined = [
        " ".join(dict.fromkeys(filter(None, pair))) for pair in zip(groups, names, strict=True)
    ]
    single = {name for name in names if names.count(name) == 1 and not above[names.index(name)]}
    first = next((i for i, name in enumerate(names) if name and name not in single), 0)
    better = names[:first] + joined[first:]
    return better if len(set(better)) > len(set(names)) else names


def _is_units(rows: np.ndarray, usual: np.ndarray) -> bool:
    """Say whether the row under a named header holds units or formats."""
    filled = [text for text in rows.ravel() if text]
    typed = bool({"number", "time"} & set(usual))
    return typed and bool(filled) and all(_UNIT.fullmatch(t) and kind(t) == "text" for t in filled)


def _commonest(kinds: np.ndarray) -> str:
    return next((name for name, _ in collections.Counter(kinds[::-1]).most_common() if name), "")


def tidy_name(text: str) -> str:
    """Return a name without padding, or the apostrophe that kept it from being a formula."""
    name = unicodedata.normalize(
        "NFC", re.sub(r"\s*[^\S ]\s*", " ", text.replace("\ufeff", "").strip())
    )
    return name[1:] if re.match("'[-=+@]", name) else name


def _fits(own: np.ndarray, usual: np.ndarray) -> bool:
    """Say whether a row looks like data."""
    typed = (usual == "number") | (usual == "time")
    agree, clash = (own == usual)[typed].sum(), ((own != usual) & (own != ""))[typed].sum()
    return bool(agree > clash and (own[usual == "time"] == "time").all())


def _find_header(
    head: np.ndarray, kinds: np.ndarray, usual: np.ndarray, widths: np.ndarray
) -> tuple[int, int]:
    """Return the positions of the header, or -1, and of the first row of data."""
    fits = [_fits(own, usual) for own in kinds]
    texts = [len(set(row[own == "text"])) for row, own in zip(head, kinds, strict=True)]
    # A title such as "Site,4915" may look like data, but then a wider row of names follows it.
    first = next(
        (i for i, fit in enumerate(fits) if fit and (fits[i + 1 : i + 3] or [True])[0]), None
    )
    first = next((i for i, fit in enumerate(fits) if fit), 1) if first is None else first
    # A row with its time is data, even if a faulty value keeps it from fitting.
    timed = usual == "time"
    while first and widths[first - 1] > 1 and set(kinds[first - 1][timed]) == {"time"}:
        first -= 1
    if first == 0:
        return (0, 1) if _holds_ids(head, kinds) else (-1, 0)

    def merit(i: int) -> tuple[int, bool, bool, int]:
        filled = [text.strip() for text in head[i] if text.strip()]
        units = 2 * sum(bool(_UNIT.fullmatch(text)) for text in filled) >= len(filled)
        worded = texts[i] > (kinds[i] == "number").sum()
        return (
            min(widths[i], max(widths[first : first + 20], default=widths[i])),
            worded,
            not units,
            -i if units else i,
        )

    top = max(range(min(first, len(head))), key=merit)
    if top + 1 < first and widths[top] == widths[first - 1] + 1 and not head[first - 1, 0].strip():
        # A header may have no name above its first column.
        top = first - 1 if merit(first - 1)[2] else top

    def holds_data(i: int) -> bool:
        # Units such as ",-,-" look like gaps. But data has its time, and spells its gaps one way.
        only_gaps = not any(kinds[i]) and "time" not in usual and len(set(head[i])) == 1
        return only_gaps or bool({"number", "time"} & set(kinds[i]))

    return top, min(filter(holds_data, range(top + 1, first)), default=first)


def _only_names(row: list[str]) -> bool:
    """Say whether a sheet's only row is a header: a title, then names, hours or whole ids."""
    dated = any((stamp := stamps.parse(text)) and stamp.days for text in row)
    whole = all(text.isdigit() for text in row if kind(text) == "number")
    return kind(row[0]) not in ("number", "time") and whole and not dated


def _holds_ids(head: np.ndarray, kinds: np.ndarray) -> bool:
    """Say whether a first row of numbers names the columns."""
    first = [text.strip() for text in head[0]]
    if (
        len(head) < 3
        or not all(text.isdigit() for text in first)
        or len(set(first)) < max(len(first), 2)
    ):
        return False
    rest = pd.to_numeric(
        pd.Series(head[1:][kinds[1:] == "number"]).str.replace(",", "."), errors="coerce"
    )
    ids = np.array(first, float)
    counting = len(ids) > 2 and ids[0] <= 1 and (np.diff(ids) == 1).all()
    return bool(counting or ids.min() > 10 * abs(rest).max())


def _is_footer(texts: np.ndarray, own: np.ndarray, usual: np.ndarray) -> bool:
    filled = [text.strip() for text in texts if text.strip()]
    if not filled:
        return True
    fits = _fits(own, usual)
    if _TOTAL.match(filled[0]) and not (fits and own[0] == usual[0]):
        return True
    if fits:
        return False
    worded = kind(filled[0]) == "text" and re.search(r"[^\W\d_]{3}|^[-=*_`]+$", filled[0])
    return bool(worded) and not ((own == "number") & (usual == "number")).sum() > (
        len(filled) <= 2 < len(usual)
    )
