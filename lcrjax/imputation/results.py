"""What ``impute`` returns."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from lcrjax.reporting import rejections
from lcrjax.reporting.rejections import Rejection
from lcrjax.reporting.tables import by_series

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

    @functools.cached_property
    def outcomes(self) -> dict[str, np.ndarray]:
        """Count each series' cells in the output. A rejected one is filled or empty."""
        observed = self.counts["observed"] + self.counts["merged"]
        empty = np.isnan(self.filled).sum(1)
        return {
            "observed": observed,
            "filled": self.filled.shape[1] - observed - empty,
            "empty": empty,
        }


class _Figures(Protocol):
    """What a result asks of the job that made it."""

    def draw(self, count: int, seed: Any) -> Any: ...

    def totals(self, every: Any, how: str, coverage: float) -> Any: ...

    def annual(self, coverage: float) -> Any: ...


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
    _figures: _Figures | None = None
    _health: Any = None

    @property
    def _cells(self) -> Cells:
        if self._plain is None:
            raise ValueError("A lazy result has no summary or picture. Compute its flags instead.")
        return self._plain

    @functools.cached_property
    def model(self) -> "Model | None":
        """The calibrated model behind the fills, for later data. None if a solver was named."""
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
        return rejections.table(self._cells.rejections, self._cells.names, self._cells.stamps)

    @functools.cached_property
    def _tables(self) -> Any:
        self._cells  # noqa: B018
        return self._health() if callable(self._health) else self._health

    @property
    def changes(self) -> "pd.DataFrame":
        """One row per lasting change of level: its ``series``, ``start`` and ``factor``.

        With a fitted model, only those that this data confirms, so that each is reported once.
        Numbers that were published from ``start`` to ``revise_until`` should then be revised.
        """
        return self._tables[0]

    @property
    def health(self) -> "pd.DataFrame":
        """One row per series: its ``status`` at the data's end, and ``since`` when.

        That is ``working``; ``silent`` for a day or more; ``dead`` or ``stuck``; or ``in doubt``,
        if it counts a multiple of the usual and that has not yet lasted.
        """
        return self._tables[1]

    def draw(self, n: int, seed: Any = 0) -> Any:
        """Return ``n`` plausible whole tables: a list, or for an array one with a leading axis.

        They keep the observations, the bounds and the sums, and are as rough as real data. A
        statistic's spread over them is what the gaps leave uncertain. ``seed`` is a whole number,
        or a key from ``jax.random.key``.
        """
        return self._source.draw(n, seed)

    def totals(self, every: Any, how: str = "sum", coverage: float = 0.9) -> "pd.DataFrame":
        """Return each series' total in each period, with an interval.

        The columns are ``series``, ``start``, ``value``, ``lower``, ``upper``, the ``imputed``
        share of the cells, and the share of the period that the data has ``covered``.
        A period with a cell that stays empty has no value.

        With a fitted model, a day in which the table begins or ends is completed, and a detector
        that it lacks has totals if it reported in the model's last week. Otherwise, the first and
        the last period hold only the steps that the data has.

        Args:
            every: A number of steps, or for a table with times a duration such as ``"1D"``,
                ``"1W"``, ``"1month"`` or ``"1year"``. These follow the local calendar, and weeks
                begin on Monday.
            how: ``"sum"`` or ``"mean"``.
            coverage: The share of the true totals that the intervals should hold.
        """
        return self._source.totals(every, how, coverage)

    def annual(self, coverage: float = 0.9) -> "pd.DataFrame":
        """Return the annual figures of counts, with a row for each series and calendar year.

        The columns are ``series``, ``year``, the average daily traffic ``aadt`` with ``aadt_lower``
        and ``aadt_upper``, ``aadt_aashto`` from observed whole days alone, the 30th highest hour
        ``hour_30`` with its ends, ``k30``, the ``imputed`` and ``covered`` shares, whether
        the series' level has ``changed`` in that year, each month's
        average from ``madt_jan`` on, and the factors ``factor_jan`` and ``factor_mon`` on.
        It needs dates and steps of an hour or less. A year is left out unless the table spans 95%
        of its days, and the others are filled. A series that is no volume has an empty row.

        Args:
            coverage: The share of the true values that the intervals should hold.
        """
        return self._source.annual(coverage)

    @property
    def _source(self) -> _Figures:
        if self._figures is None:
            raise ValueError(
                "A lazy or unpickled result cannot draw. Call impute on the data itself."
            )
        return self._figures

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "warnings": self.warnings,
            "_figures": None,
            "_health": self._plain and self._tables,
        }

    def __repr__(self) -> str:
        if self._plain is None:
            return "Imputation(lazy)"
        counts = (f"{f.name.lower()}={self._cells.counts[f.name.lower()].sum()}" for f in Flag)
        return f"Imputation(series={len(self._cells.filled)}, {', '.join(counts)})"
