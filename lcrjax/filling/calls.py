"""The two calls that take data as it comes."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, Unpack

from jax.sharding import Mesh

from lcrjax.filling.procedure import Procedure
from lcrjax.filling.results import Evaluation, Imputation
from lcrjax.models.solution import Solution
from lcrjax.tables.arrays import from_array
from lcrjax.tables.bank import Bank
from lcrjax.tables.options import Options


class TableOptions(TypedDict, total=False):
    """The keywords that describe a pandas table. ``impute`` explains them."""

    time: Any
    series: Any
    values: Any
    freq: Any
    timezone: Any
    date_order: str | None
    decimal: str | None
    quality: Any
    min_quality: float | None
    max_rows: int | None


def impute(
    data: Any,
    *,
    model: Callable[..., Solution] | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    max_gap: Any = None,
    coverage: float | None = None,
    bounds: Any = None,
    missing: Any = None,
    period: int | None = None,
    time_axis: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **table: Unpack[TableOptions],
) -> Imputation:
    """Fill the gaps in sensor series. Observed values come back bit for bit.

    Args:
        data: An array with time last, or a pandas Series or DataFrame with time down, wide or long.
            NaN, masked cells and absent rows are gaps.
        model: A solver, which gets the data in its own units and order. By default, the adaptive
            model with automatic scaling and grouping.
        params: Keywords for the model, such as an earlier result's ``params``.
        tune: Learn the model's weights on held-out cells first.
        max_gap: Leave longer gaps wholly empty. In steps; for a table with times, also a duration
            such as ``"2h"``.
        coverage: Also return intervals that hold this share of the true values, such as 0.9.
        bounds: ``(lower, upper)`` for the fills, each a number, one per series or None; or a dict
            of such pairs by series. With None, a series without negative values gets no negative
            fill; ``-inf`` lifts that.
        missing: A value, or a list of values, that stands for a gap.
        period: The steps in a day, or in another cycle. By default, found from times or data.
        time_axis: The time axis of an array; by default the last.
        mesh: Spread the solve over these devices.
        progress: Show a bar. By default, on a terminal, once the work has taken a second.
        **table: For pandas input, each is found unless it is given. ``time``, ``series`` and
            ``values`` name columns (``series=[]`` says that the table is wide). ``freq`` is the
            grid's step, and ``timezone`` that of local times. ``date_order`` is ``"dmy"``,
            ``"mdy"`` or ``"ymd"``, and ``decimal`` the mark in numbers that are text. Rows whose
            ``quality`` column is below ``min_quality`` (by default, 0 or less) become gaps.
            ``max_rows`` allows a grid that would be refused as too large.

    >>> impute([1.0, 2.0, float("nan"), 4.0, 5.0]).filled.round()
    array([1., 2., 3., 4., 5.])
    """
    bank = _bank(data, missing, time_axis, table)
    procedure = Procedure(
        bank,
        model=model,
        params=params,
        tune=tune,
        bounds=bounds,
        period=period,
        mesh=mesh,
        progress=progress,
    )
    return procedure.impute(max_gap, coverage)


def evaluate(
    data: Any,
    *,
    pattern: str = "gaps",
    seed: int = 0,
    model: Callable[..., Solution] | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    bounds: Any = None,
    missing: Any = None,
    period: int | None = None,
    time_axis: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **table: Unpack[TableOptions],
) -> Evaluation:
    """Hide known cells, fill them as ``impute`` would, and report the errors beside two baselines.

    The other keywords are those of ``impute``.

    Args:
        data: As for ``impute``.
        pattern: ``"gaps"`` copies the data's own gaps. ``"points"`` hides scattered cells,
            ``"faults"`` runs of 12 to 48 steps, ``"days"`` whole days, and ``"blackouts"`` runs in
            all series at once.
        seed: Picks the hidden cells.
    """
    bank = _bank(data, missing, time_axis, table)
    procedure = Procedure(
        bank,
        model=model,
        params=params,
        tune=tune,
        bounds=bounds,
        period=period,
        mesh=mesh,
        progress=progress,
    )
    return procedure.evaluate(pattern, seed)


def _bank(data: Any, missing: Any, time_axis: int | None, table: TableOptions) -> Bank:
    if unknown := sorted(table.keys() - TableOptions.__annotations__.keys()):
        raise TypeError(
            f"There is no keyword {unknown[0]!r}. Pass a model's own keywords in params."
        )
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.Series | pandas.DataFrame):
        from lcrjax.tables.labelled import from_pandas

        if time_axis not in (None, 0):
            raise ValueError("time_axis is for arrays. In a table, time runs down: pass data.T.")
        return from_pandas(data, Options(missing=missing, **table))
    if given := [name for name, value in table.items() if value is not None]:
        raise TypeError(
            f"{given[0]} describes a pandas table, but data is a {type(data).__name__}."
        )
    return from_array(data, missing, -1 if time_axis is None else time_axis)
