"""What ``impute`` and ``evaluate`` return."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

    from lcrjax.model.fitted import Model


class Flag(enum.IntEnum):
    """Where a cell's value comes from.

    Attributes:
        OBSERVED: The input.
        MERGED: Several rows of the input that share a slot.
        FILLED: The model, between two observations.
        EXTRAPOLATED: The model, outside its series' observed span.
        GAP_TOO_LONG: Nowhere: the gap is longer than ``max_gap``.
        NO_DATA: Nowhere: the series has no observation.
    """

    OBSERVED = 0
    MERGED = 1
    FILLED = 2
    EXTRAPOLATED = 3
    GAP_TOO_LONG = 4
    NO_DATA = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """An imputation as plain arrays ``(series, time)``, for reports and pictures."""

    names: Any
    times: Any
    filled: np.ndarray
    flags: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None
    counts: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Imputation:
    """The result of ``impute``.

    Attributes:
        filled: The data with its gaps filled, of the same kind and with the same labels.
        flags: A ``Flag`` for each cell, as small integers in the same layout.
        lower: With ``coverage``, the lower end of each cell's interval.
        upper: Its upper end.
        params: The model's keywords. Pass them as ``params`` to fill the same way again.
        warnings: Sentences about likely sentinels, stuck values and fills with little behind them.
        layout: For a table: its step, each column's role, and the rows that were added or merged.
    """

    filled: Any
    flags: Any
    lower: Any
    upper: Any
    params: dict[str, Any]
    warnings: list[str]
    layout: dict[str, Any]
    _plain: Cells | None
    _model: "Callable[[], Model] | None" = None

    @property
    def _cells(self) -> Cells:
        if self._plain is None:
            raise ValueError("A lazy result has no summary or picture. Compute its flags instead.")
        return self._plain

    @functools.cached_property
    def model(self) -> "Model | None":
        """The fitted model behind the fills, for later data. None if a solver was named."""
        return self._model() if self._model else None

    @functools.cached_property
    def summary(self) -> "pd.DataFrame":
        """One row per series: the count of each flag, and the longest gap in steps."""
        return by_series(self._cells.counts, self._cells.names)

    def __repr__(self) -> str:
        if self._plain is None:
            return "Imputation(lazy)"
        counts = (f"{f.name.lower()}={self._cells.counts[f.name.lower()].sum()}" for f in Flag)
        return f"Imputation(series={len(self._cells.filled)}, {', '.join(counts)})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The result of ``evaluate``. The methods are ``lcrjax`` and three baselines.

    Those are ``linear``, ``seasonal`` (by time of day) and ``weekly`` (by weekday too).

    Attributes:
        overall: ``mae``, ``rmse`` and ``mape`` (%), one row per method.
        blackouts: The same for steps at which all series are out, if the data has some and they
            are the smaller part of its gaps. The other tables then leave those steps out.
        by_series: One row per series, with the columns ``(method, score)`` and ``cells``.
        by_gap: The same, with one row per range of gap lengths in steps.
        pattern: How the cells were hidden.
        cells: How many were.
        warnings: Sentences about values that may distort the scores.
    """

    overall: "pd.DataFrame"
    blackouts: "pd.DataFrame | None"
    by_series: "pd.DataFrame"
    by_gap: "pd.DataFrame"
    pattern: str
    cells: int
    warnings: list[str]

    def __repr__(self) -> str:
        tables = {f"Errors on {self.cells:,} hidden cells (pattern: {self.pattern})": self.overall}
        if self.blackouts is not None:
            tables["Apart from those, where all series are out at once"] = self.blackouts
        return "\n".join(
            f"{title}\n{t.to_string(float_format='{:.4g}'.format)}" for title, t in tables.items()
        )


def by_series(columns: dict[Any, np.ndarray], names: Any) -> "pd.DataFrame":
    """Return a table with one row per series."""
    import pandas as pd

    index = pd.Index(list(names), tupleize_cols=True)
    return pd.DataFrame(columns, index if index.nlevels > 1 else index.rename("series"))
