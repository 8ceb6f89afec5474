"""A table's columns, each of which is parsed once per distinct value."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lcrjax.data.options import TableError, plain_name

#: The type of a file's cells.
TEXT = pd.ArrowDtype(pa.string())
#: Spellings of a gap, in lower case.
GAPS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "..", "...", "\\n", "no data", "nodata", "k.a."}
    | {"na", "n/a", "n.a.", "n.a", "n/d", "nan", "-nan", "<na>", "nat"}
    | {"null", "none", "nil", "undefined", "missing"}
    | {"#n/a", "#na", "#nv", "#n/d", "#div/0!", "#value!", "#null!", "#num!", "#ref!"}
)


def nulled(strings: pa.ChunkedArray, where: pa.ChunkedArray) -> pa.ChunkedArray:
    """Make these cells null. Given a scalar, Arrow up to 21 at least corrupts sliced text."""
    return pc.if_else(where, pa.nulls(len(strings), pa.string()), strings)


@dataclasses.dataclass(eq=False)
class Column:
    """One column, with what it takes to point at a cell.

    Attributes:
        name: Its label.
        cells: Its values as they came.
        rows: What to call each row in a message.
    """

    name: Any
    cells: pd.Series
    rows: Sequence[Any] | np.ndarray

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, pd.Index]:
        if isinstance(self.cells.dtype, pd.CategoricalDtype):
            used = self.cells.cat.remove_unused_categories().cat
            return used.codes.to_numpy(), used.categories
        try:
            return pd.factorize(self.cells)
        except (TypeError, pa.ArrowException):  # lists, or other cells that cannot be hashed
            return pd.factorize(self.cells.astype(object).map(str))

    @functools.cached_property
    def strings(self) -> pa.ChunkedArray | None:
        """Its cells, if they are text in Arrow's own form, as those of a file are."""
        return self.cells.array.__arrow_array__() if self.cells.dtype == TEXT else None

    @functools.cached_property
    def sample(self) -> list[str]:
        """Some of its cells as text, spread over its length and without the gaps."""
        stride = len(self.cells) // 24 + 1
        if self.strings is not None:
            some = self.strings.take(pa.array(np.arange(0, len(self.cells), stride))).to_pylist()
            if some := [text for text in some if text and text.lower() not in GAPS]:
                return some
        return [t for t in self.texts[:: len(self.texts) // 200 + 1] if t.lower() not in GAPS]

    @functools.cached_property
    def moments(self) -> pd.DatetimeIndex | pd.TimedeltaIndex:
        """Its cells, if their type is one of times."""
        cells = self.cells
        if isinstance(cells.dtype, pd.ArrowDtype):
            cells = pa.array(cells).to_pandas(date_as_object=False)
        return pd.Index(cells)

    @functools.cached_property
    def texts(self) -> list[str]:
        """The distinct values as text, without padding."""
        return [str(value).strip() for value in self._factors[1].tolist()]

    @property
    def is_numeric(self) -> bool:
        """Whether its type is already one of real numbers."""
        return self.cells.dtype.kind in "iuf"

    def expand(self, values: Any, gap: Any) -> np.ndarray:
        """Turn one value per distinct text into one per row."""
        values = np.asarray(values)
        return np.concatenate([values, np.array([gap], values.dtype)])[self._factors[0]]

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """A number for each row's value, whatever its case or padding; -1 for an empty cell."""
        codes = pd.factorize(np.array([plain_name(text) or None for text in self.texts], object))[0]
        return self.expand(codes, -1)

    def fault(self, bad: np.ndarray, complaint: str) -> TableError:
        """Return an error about the first row that ``bad`` marks."""
        first, count = int(bad.argmax()), int(bad.sum())
        cell = self.cells.iloc[first]
        shown = (
            "an empty cell" if pd.isna(cell) is True or str(cell) == "" else repr(str(cell)[:60])
        )
        more = f" ({count - 1:,} more {'row is' if count == 2 else 'rows are'} like it.)" * (
            count > 1
        )
        return TableError(
            f"row {self.rows[first]}, column {self.name!r}: {shown} {complaint}{more}"
        )
