"""Give a run's columns their types in a database, and check that a stored type keeps them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sqlalchemy as sa

from lcrjax.data.columns import Column
from lcrjax.data.replacement import Rows, as_key
from lcrjax.data.writing import texts

# A fraction is kept if it changes by less than this share, as in a column of single precision.
_ROUNDING = 1e-7


class Cells(NamedTuple):
    """A column's values as a driver takes them, and a type that will hold the next night's too."""

    values: np.ndarray
    kind: sa.types.TypeEngine

    @classmethod
    def of(cls, rows: Rows, name: str, sqlite: bool) -> "Cells":
        """Return those of one column."""
        cells, key = rows.frame[name], name in rows.keys
        kind = cells.dtype.kind
        if name in rows.times:
            return _times(cells, rows.span.zoned, sqlite)
        if kind == "M":
            return _times(cells, Column(None, cells, ()).moments.tz is not None, sqlite)
        if kind == "b":
            return cls(cells.to_numpy(object, na_value=None), sa.Boolean())
        # A file's ids are text, even where tonight's all look like numbers.
        if kind in "iu" and key and not isinstance(cells.dtype, pd.ArrowDtype):
            return cls(cells.to_numpy(object, na_value=None), sa.BigInteger())
        if not key and (kind == "f" or (kind in "iu" and not (cells.abs() >= 2**53).any())):
            return cls(cells.astype("Float64").to_numpy(object, na_value=None), sa.Double())
        return cls(np.array(texts(cells).to_pylist(), object), sa.Text())

    def first_changed(self, stored: Sequence[Any]) -> int | None:
        """Return where values that were read back first differ from these."""
        pairs = enumerate(zip(self.values, stored, strict=True))
        return next((i for i, (a, b) in pairs if a is not None and not _same(a, b)), None)


def _times(cells: pd.Series, zoned: bool, sqlite: bool) -> Cells:
    """SQLite has no type for times, and holds them as text."""
    codes, times = pd.factorize(Column(None, cells, ()).moments)
    stamps = map(pd.Timestamp, times)
    own = np.array([*(str(t) if sqlite else t.to_pydatetime() for t in stamps), None], object)
    return Cells(own[codes], sa.Text() if sqlite else sa.DateTime(zoned))


def _same(given: Any, stored: Any) -> bool:
    if isinstance(given, float):
        return abs(float(stored) - given) <= _ROUNDING * abs(given) * (given % 1 > 0) or (
            float(stored) == given
        )
    if hasattr(given, "tzinfo"):
        return not isinstance(stored, str) and pd.Timestamp(stored) == pd.Timestamp(given)
    return given == stored or as_key(given) == as_key(stored)
