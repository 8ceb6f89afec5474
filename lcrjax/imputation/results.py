"""What ``impute`` and ``evaluate`` return."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

    from lcrjax.imputation.drawing import Draws
    from lcrjax.model.fitted import Model


class Flag(enum.IntEnum):
    """Where a cell's value comes from.

    Attributes:
        OBSERVED: The input.
        MERGED: Several rows of the input that share a slot.
        FILLED: The model, between two observations.
        EXTRAPOLATED: The model, outside its series' observed span.
        GAP_TOO_LONG: Nowhere: the gap is longer than ``max_gap``.
        NO_DATA: Nowhere: the series has no observation, or without ``extrapolate`` none around.
        REJECTED: The model, in place of a faulty reading. The cell is empty if its gap would be.
        INFERRED: The neighbours of a series that has no observation.
    """

    OBSERVED = 0
    MERGED = 1
    FILLED = 2
    EXTRAPOLATED = 3
    GAP_TOO_LONG = 4
    NO_DATA = 5
    REJECTED = 6
    INFERRED = 7


class Rejection(NamedTuple):
    """Readings of one series that are rejected for one reason, with none that is sound between."""

    row: int
    steps: np.ndarray
    values: np.ndarray
    reason: str


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """An imputation as plain arrays ``(series, time)``, for reports and pictures."""

    names: Any
    times: Any
    stamps: Any
    filled: np.ndarray
    flags: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None
    counts: dict[str, np.ndarray]
    rejections: list[Rejection]


class _OnFirstUse:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self._name)  # or the dataclass would take this for a default
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Imputation:
    """The result of ``impute``.

    Attributes:
        filled: The data with its gaps filled, of the same kind and with the same labels.
        flags: A ``Flag`` for each cell, as small integers in the same layout.
        lower: With ``coverage``, the lower end of each cell's interval.
        upper: Its upper end.
        params: The model's keywords. Pass them as ``params`` to fill the same way again.
        warnings: Sentences about likely faults, sums that hold, and fills with little behind them.
            They are worked out when first read.
        layout: For a table: its step, each column's role, and the rows that were added or merged.
    """

    filled: Any
    flags: Any
    lower: Any
    upper: Any
    params: dict[str, Any]
    warnings: list[str] = _OnFirstUse()  # type: ignore[assignment]
    layout: dict[str, Any]  # type: ignore[misc]
    _plain: Cells | None  # type: ignore[misc]
    _model: "Callable[[], Model] | None" = None
    _draws: "Draws | None" = None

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

    @functools.cached_property
    def rejected(self) -> "pd.DataFrame":
        """One row per run of rejected readings.

        The columns are ``series``, the ``start`` and ``end`` (its first and last time, or step),
        the ``reason``, the number of ``readings``, and their original ``values``.
        """
        return rejected_table(self._cells.rejections, self._cells.names, self._cells.stamps)

    def draw(self, n: int, seed: int = 0) -> Any:
        """Return ``n`` plausible whole tables: a list, or for an array one with a leading axis.

        They keep the observations, the bounds and the sums, and are as rough as real data. A
        statistic's spread over them is what the gaps leave uncertain.
        """
        return self._source.tables(n, seed)

    def totals(self, every: Any, how: str = "sum", coverage: float = 0.9) -> "pd.DataFrame":
        """Return each series' total in each period, with an interval.

        The columns are ``series``, ``start``, ``value``, ``lower``, ``upper``, and the ``imputed``
        share of the cells. A period with a cell that stays empty has no value. The first and the
        last period hold only the steps that the data has.

        Args:
            every: A number of steps, or for a table with times a duration such as ``"1D"``,
                ``"1W"``, ``"1month"`` or ``"1year"``. These follow the local calendar, and weeks
                begin on Monday.
            how: ``"sum"`` or ``"mean"``.
            coverage: The share of the true totals that the intervals should hold.
        """
        return self._source.totals(every, how, coverage)

    @property
    def _source(self) -> "Draws":
        if self._draws is None:
            raise ValueError(
                "A lazy or unpickled result cannot draw. Call impute on the data itself."
            )
        return self._draws

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"warnings": self.warnings, "_draws": None}

    def __repr__(self) -> str:
        if self._plain is None:
            return "Imputation(lazy)"
        counts = (f"{f.name.lower()}={self._cells.counts[f.name.lower()].sum()}" for f in Flag)
        return f"Imputation(series={len(self._cells.filled)}, {', '.join(counts)})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The result of ``evaluate``. The methods are ``lcrjax`` and three baselines.

    Those are ``linear``, ``seasonal`` (by time of day) and ``weekly`` (by weekday too). For
    hidden sensors they are the ``nearest`` other, the mean of four ``neighbours``, and that of the
    ``network``.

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


def rejected_table(rejections: list[Rejection], names: Any, stamps: Any) -> "pd.DataFrame":
    """Return ``Imputation.rejected``."""
    import pandas as pd

    ordered = sorted(rejections, key=lambda r: (r.row, r.steps[0]))
    row, first, last = np.array([(r.row, *r.steps[[0, -1]]) for r in ordered], int).reshape(-1, 3).T
    columns = {
        "series": labels_at(names, row),
        "start": times_at(stamps, first),
        "end": times_at(stamps, last),
        "reason": pd.Series([r.reason for r in ordered], dtype=object),
        "readings": np.array([len(r.steps) for r in ordered], int),
        "values": pd.Series([r.values.tolist() for r in ordered], dtype=object),
    }
    return pd.DataFrame(columns)


def labels_at(names: Any, rows: np.ndarray) -> "pd.Index":
    """Return these series' names, as a column of a table."""
    import pandas as pd

    return pd.Index(list(names), tupleize_cols=False)[rows]


def times_at(stamps: Any, steps: np.ndarray) -> Any:
    """Return these steps' times, or without times the steps."""
    return steps if stamps is None else stamps[steps]
