"""The calls that take data as it comes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh

from lcrjax.imputation.choosing import Request
from lcrjax.imputation.intake import TableOptions, to_bank
from lcrjax.imputation.lazy import impute_lazily, is_lazy
from lcrjax.imputation.procedure import Procedure
from lcrjax.imputation.results import Evaluation, Imputation
from lcrjax.model.fitted import Model, check_model, fill, fit_array, update_array
from lcrjax.model.space import fit_space
from lcrjax.model.storage import take_in
from lcrjax.solvers import arguments as check
from lcrjax.solvers.solution import Solution
from lcrjax.tuning.holdout import hold_out


def impute(
    data: Any,
    *,
    model: Model | Callable[..., Solution] | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    max_gap: Any = None,
    extrapolate: bool = True,
    coverage: float | None = None,
    bounds: Any = None,
    sums: Mapping[Any, Any] | None = None,
    screen: bool = False,
    reject: Any = None,
    holidays: Any = None,
    covariates: Any = None,
    positions: Any = None,
    graph: Any = None,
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
        extrapolate: False leaves the time before a series' first reading, and after its last,
            empty.
        coverage: Also return intervals that hold this share of the true values, such as 0.9.
        bounds: ``(lower, upper)`` for the fills, each a number, one per series or None; or a dict
            of such pairs by series. With None, a series without negative values gets no negative
            fill; ``-inf`` lifts that.
        sums: Identities that the fills obey, such as ``{"all": ["east", "west"]}``.
        screen: Find faulty readings, and fill them as gaps. ``result.rejected`` lists them.
        reject: Your own list of faulty readings: a table with ``series``, ``start`` and ``end``.
        holidays: Dates that are no ordinary days, or a country's code such as ``"DE-NW"``.
        covariates: Columns that inform the fill and are not filled; or an array of such series,
            with one entry for each step.
        positions: Where the series lie: a number each along a road, or a row of coordinates in a
            plane. In their order, or by name in a dict, Series or DataFrame, whose columns may be
            ``latitude`` and ``longitude``. A series without data is then inferred.
        graph: In place of positions, a matrix of affinities, or a list of edges ``(name, name)``
            or ``(name, name, affinity)``.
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
    request = Request(
        model=model,
        params=params,
        tune=tune,
        bounds=bounds,
        period=period,
        start=start,
        mesh=mesh,
        progress=progress,
        screen=screen,
        reject=reject,
        sums=sums,
        holidays=holidays,
        positions=positions,
        graph=graph,
    )
    if isinstance(model, Model) and is_lazy(data):
        if not extrapolate or reject is not None or covariates is not None:
            raise ValueError("extrapolate, reject and covariates need the data in memory.")
        keywords = {k: a for k, a in vars(request).items() if k not in ("model", "groups", "mesh")}
        keywords |= {"max_gap": max_gap, "coverage": coverage, "missing": missing}
        return impute_lazily(impute, data, model, keywords | {"time_axis": time_axis, **table})
    bank = to_bank(data, missing, covariates, time_axis, table, model)
    return Procedure(bank, request).impute(max_gap, coverage, extrapolate)


def evaluate(
    data: Any,
    *,
    pattern: str = "gaps",
    seed: int = 0,
    model: Model | Callable[..., Solution] | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    bounds: Any = None,
    sums: Mapping[Any, Any] | None = None,
    screen: bool = False,
    reject: Any = None,
    holidays: Any = None,
    covariates: Any = None,
    positions: Any = None,
    graph: Any = None,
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
            With positions or a graph, ``"sensors"`` hides a tenth of the series wholly.
        seed: Picks the hidden cells.
    """
    request = Request(
        model=model,
        params=params,
        tune=tune,
        bounds=bounds,
        period=period,
        start=start,
        mesh=mesh,
        progress=progress,
        screen=screen,
        reject=reject,
        sums=sums,
        holidays=holidays,
        positions=positions,
        graph=graph,
    )
    bank = to_bank(data, missing, covariates, time_axis, table, model)
    return Procedure(bank, request).evaluate(pattern, seed)


def fit(
    data: Any,
    *,
    period: int | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    groups: Any = None,
    screen: bool = False,
    reject: Any = None,
    holidays: Any = None,
    covariates: Any = None,
    positions: Any = None,
    graph: Any = None,
    missing: Any = None,
    time_axis: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    **table: Unpack[TableOptions],
) -> Model:
    """Learn the default model from a history: each series' scale, calendar and partners.

    It works under ``jit`` and ``vmap``, where ``period`` and the positions are static. There,
    and for a JAX array with a ``period``, all the work stays on the device, and more than 256
    series are grouped in their given order. The other keywords are those of ``impute``.

    Args:
        data: As for ``impute``.
        groups: A label for each series. Those that share one are modelled together.

    >>> fit([[1.0, 5.0, 2.0, 6.0] * 9, [2.0, 9.0, 3.0, 8.0] * 9], period=4)
    Model(series=2, period=4, steps=36)
    """
    options = dict(params or {}) | ({} if period is None else {"period": period})
    for_host = (
        tune or screen or _any_given(missing, mesh, reject, holidays, covariates, *table.values())
    )
    if _on_device(data, for_host or not (options.get("period") or isinstance(data, Tracer))):
        learn = functools.partial(fit_array, groups=groups, options=options)
        y = _time_last(data, time_axis)
        return _located(learn, y, positions, graph) if _any_given(positions, graph) else learn(y)
    request = Request(
        params=options,
        tune=tune,
        groups=groups,
        mesh=mesh,
        progress=progress,
        screen=screen,
        reject=reject,
        holidays=holidays,
        positions=positions,
        graph=graph,
    )
    return Procedure(to_bank(data, missing, covariates, time_axis, table, None), request).fit()


def update(
    model: Model,
    data: Any,
    *,
    screen: bool = False,
    reject: Any = None,
    holidays: Any = None,
    covariates: Any = None,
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
        screen: As for ``impute``, like the other keywords.
    """
    check_model(model)
    for_host = screen or _any_given(missing, reject, holidays, covariates, *table.values())
    if _on_device(data, for_host) or isinstance(model.steps, Tracer):
        return update_array(model, _time_last(data, time_axis))
    bank = to_bank(data, missing, covariates, time_axis, table, model)
    request = Request(model=model, screen=screen, reject=reject, holidays=holidays)
    ready, latest = Procedure(bank, request).arrival()
    return jax.device_put(take_in(ready, latest)) if latest else model


def _located(learn: Callable[[Any], Model], y: Any, positions: Any, graph: Any) -> Model:
    """Fit a JAX array and its space, on the device. The positions are static."""
    from lcrjax.imputation.places import locate

    y = jax.lax.stop_gradient(check.data(y, 1)).reshape(-1, y.shape[-1])
    model, rows = learn(y), range(len(y))
    geometry = locate(positions, graph, rows, y.dtype)(np.array(rows))

    def trial() -> tuple[Any, Any]:
        hidden = hold_out(jax.random.key(0), y, period=model.period)
        train = jnp.where(hidden, jnp.nan, y)
        return hidden, fill(learn(train), train, start=0)

    return dataclasses.replace(model, _space=fit_space(geometry, y, fill(model, y, start=0), trial))


def _any_given(*values: Any) -> bool:
    return any(value is not None for value in values)


def _on_device(data: Any, for_host: bool) -> bool:
    if for_host and isinstance(data, Tracer):
        raise TypeError(
            "Under jit or vmap, the data must be an array with NaN in its gaps. tune, screen, "
            "missing, holidays, covariates, mesh and the keywords of tables need concrete data."
        )
    return isinstance(data, jax.Array) and not for_host


def _time_last(data: Any, time_axis: int | None) -> Any:
    return data if time_axis is None else jnp.moveaxis(data, time_axis, -1)
