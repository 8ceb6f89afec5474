"""The calls that take data as it comes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, Unpack

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.sharding import Mesh

from lcrjax.backends.mesh import gather
from lcrjax.data.adapters import from_labelled, library_of
from lcrjax.data.arrays import from_array
from lcrjax.data.bank import Bank
from lcrjax.data.options import Options
from lcrjax.imputation.lazy import impute_lazily, is_lazy
from lcrjax.imputation.matching import update_with
from lcrjax.imputation.procedure import Procedure
from lcrjax.imputation.results import Evaluation, Imputation
from lcrjax.model.fitted import Model, check_model, fit_array, update_array
from lcrjax.solvers.solution import Solution


class TableOptions(TypedDict, total=False):
    """The keywords that describe a table. ``impute`` explains them."""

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
    time_format: str | None
    angles: Any


def impute(
    data: Any,
    *,
    model: Model | Callable[..., Solution] | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    max_gap: Any = None,
    coverage: float | None = None,
    bounds: Any = None,
    missing: Any = None,
    period: int | None = None,
    start: int | None = None,
    time_axis: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **table: Unpack[TableOptions],
) -> Imputation:
    """Fill the gaps in sensor series. Observed values come back bit for bit.

    Args:
        data: An array with time last; a pandas, Polars or Arrow table with time down, wide or long;
            or an xarray ``DataArray`` or ``Dataset``. NaN, masked cells and absent rows are gaps.
            With a fitted model, an array that Dask backs is filled lazily.
        model: By default, a model is fitted to the data. One from ``fit`` is used as it is, and
            finds a table's series by label and its steps by time. A solver gets the data in its own
            units and order.
        params: Keywords for the model, such as an earlier result's ``params``.
        tune: Learn the model's weights on held-out cells first.
        max_gap: Leave longer gaps wholly empty. In steps; for a table with times, also a duration
            such as ``"2h"``.
        coverage: Also return intervals that hold this share of the true values, such as 0.9.
        bounds: ``(lower, upper)`` for the fills, each a number, one per series or None; or a dict
            of such pairs by series. With None, a series without negative values gets no negative
            fill; ``-inf`` lifts that.
        missing: A value, or a list of values, that stands for a gap in the measurements; or for
            a table, a dict of them by column.
        period: The steps in a day, or in another cycle. By default, found from times or data.
        start: For a fitted model and data without dates: how many steps after the history's first
            the data begins. By default, it follows all that the model has seen.
        time_axis: The time axis of an array; by default the last.
        mesh: Spread the solve over these devices.
        progress: Show a bar. By default, on a terminal, once the work has taken a second.
        **table: For a table, each is found unless it is given. ``time``, ``series`` and
            ``values`` name columns (``series=[]`` says that the table is wide). ``freq`` is the
            grid's step, and ``timezone`` that of local times. ``date_order`` is ``"dmy"``,
            ``"mdy"`` or ``"ymd"``, and ``decimal`` the mark in numbers that are text. Rows whose
            ``quality`` column is below ``min_quality`` (by default, 0 or less) become gaps.
            ``max_rows`` allows a grid that would be refused as too large. ``time_format`` is a
            strptime pattern over the ``time`` columns, joined by spaces. ``angles`` names the
            columns to fill on the circle.

    >>> impute([1.0, 2.0, float("nan"), 4.0, 5.0]).filled.round()
    array([1., 2., 3., 4., 5.])
    """
    if isinstance(model, Model) and is_lazy(data):
        keywords = {"params": params, "tune": tune, "max_gap": max_gap, "coverage": coverage}
        keywords |= {"bounds": bounds, "missing": missing, "period": period, "start": start}
        return impute_lazily(impute, data, model, keywords | {"time_axis": time_axis, **table})
    bank = _bank(data, missing, time_axis, table, model)
    procedure = Procedure(
        bank,
        model=model,
        params=params,
        tune=tune,
        bounds=bounds,
        period=period,
        start=start,
        mesh=mesh,
        progress=progress,
    )
    return procedure.impute(max_gap, coverage)


def evaluate(
    data: Any,
    *,
    pattern: str = "gaps",
    seed: int = 0,
    model: Model | Callable[..., Solution] | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    bounds: Any = None,
    missing: Any = None,
    period: int | None = None,
    start: int | None = None,
    time_axis: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **table: Unpack[TableOptions],
) -> Evaluation:
    """Hide known cells, fill them as ``impute`` would, and report the errors beside baselines.

    The other keywords are those of ``impute``.

    Args:
        data: As for ``impute``.
        pattern: ``"gaps"`` copies the data's own gaps. ``"points"`` hides scattered cells,
            ``"faults"`` runs of 12 to 48 steps, and ``"days"`` whole days. In all series at
            once, ``"blackouts"`` hides runs, ``"lost_days"`` whole days, and ``"latest"`` the end.
        seed: Picks the hidden cells.
    """
    bank = _bank(data, missing, time_axis, table, model)
    procedure = Procedure(
        bank,
        model=model,
        params=params,
        tune=tune,
        bounds=bounds,
        period=period,
        start=start,
        mesh=mesh,
        progress=progress,
    )
    return procedure.evaluate(pattern, seed)


def fit(
    data: Any,
    *,
    period: int | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    groups: Any = None,
    missing: Any = None,
    time_axis: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **table: Unpack[TableOptions],
) -> Model:
    """Learn the default model from a history: each series' scale, calendar and partners.

    It works under ``jit`` and ``vmap``, where ``period`` is static and is not searched for. There,
    and for a JAX array with a ``period``, all the work stays on the device, and more than 256
    series are grouped in their given order. The other keywords are those of ``impute``.

    Args:
        data: As for ``impute``.
        groups: A label for each series. Those that share one are modelled together.

    >>> fit([[1.0, 5.0, 2.0, 6.0] * 9, [2.0, 9.0, 3.0, 8.0] * 9], period=4)
    Model(series=2, period=4, steps=36)
    """
    options = dict(params or {}) | ({} if period is None else {"period": period})
    for_host = tune or any(value is not None for value in (missing, mesh, *table.values()))
    if _on_device(data, for_host or not (options.get("period") or isinstance(data, Tracer))):
        return fit_array(_time_last(data, time_axis), groups, options)
    bank = _bank(data, missing, time_axis, table, None)
    return Procedure(
        bank, params=options, tune=tune, groups=groups, mesh=mesh, progress=progress
    ).fit()


def update(
    model: Model,
    data: Any,
    *,
    missing: Any = None,
    time_axis: int | None = None,
    **table: Unpack[TableOptions],
) -> Model:
    """Return the model after it has seen more data. For arrays it works under ``jit`` and ``vmap``.

    The calendar and the context move on. The scales and the covariance stay as they were fitted.
    The result has the same shapes, unless a table brings new series.

    Args:
        model: From ``fit``. It is not changed.
        data: An array that follows all that the model has seen, or a table. A table's series are
            found by label and its steps by time, and those that the model has passed are skipped.
        missing: As for ``impute``, like the other keywords.
        time_axis: The time axis of an array; by default the last.
    """
    check_model(model)
    for_host = any(value is not None for value in (missing, *table.values()))
    if isinstance(model.steps, Tracer) or _on_device(data, for_host):
        return update_array(model, _time_last(data, time_axis))
    return update_with(model, _bank(data, missing, time_axis, table, model))


def _on_device(data: Any, for_host: bool) -> bool:
    if for_host and isinstance(data, Tracer):
        raise TypeError(
            "Under jit or vmap, the data must be an array with NaN in its gaps. tune, missing, "
            "mesh and the keywords of tables need concrete data."
        )
    return isinstance(data, jax.Array) and not for_host


def _time_last(data: Any, time_axis: int | None) -> Any:
    return data if time_axis is None else jnp.moveaxis(data, time_axis, -1)


def _bank(data: Any, missing: Any, time_axis: int | None, table: TableOptions, model: Any) -> Bank:
    if unknown := sorted(table.keys() - TableOptions.__annotations__.keys()):
        raise TypeError(
            f"There is no keyword {unknown[0]!r}. Pass a model's own keywords in params."
        )
    if isinstance(data, Tracer):
        raise TypeError(
            "impute cannot be traced. Under jit, vmap or grad, use lcrjax.fit and fill."
        )
    if library_of(data):
        if time_axis not in (None, 0):
            raise ValueError("time_axis is for arrays. In a table, time runs down: pass data.T.")
        labels = model._labels if isinstance(model, Model) else None
        options = Options(missing=missing, **table)
        if labels and labels.step == "B" and options.freq is None:  # dates alone do not show it
            options = dataclasses.replace(options, freq="B")
        bank = from_labelled(data, options)
        if labels and labels.step and bank.timeline and bank.values.shape[1] == 1:
            # One time shows no step.
            return from_labelled(data, dataclasses.replace(options, freq=labels.step))
        return bank
    if given := [name for name, value in table.items() if value is not None]:
        raise TypeError(f"{given[0]} describes a table, but data is a {type(data).__name__}.")
    axis = -1 if time_axis is None else time_axis
    if not isinstance(data, jax.Array):
        return from_array(data, missing, axis)
    bank = from_array(gather(data), missing, axis)
    if jnp.issubdtype(data.dtype, jnp.floating):
        dress = bank.dress
        bank.dress = lambda cells: jnp.asarray(dress(cells))
    return bank
