"""The calls that take data as it comes."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lcrjax.backends.groups import Executor
from lcrjax.core import xp
from lcrjax.data.adapters import library_of
from lcrjax.evaluation.scoring import Evaluation
from lcrjax.evaluation.trials import take_in
from lcrjax.imputation import traced
from lcrjax.imputation.driver import Job, fitting_job
from lcrjax.imputation.intake import TableOptions, to_bank
from lcrjax.imputation.lazy import impute_lazily, is_lazy
from lcrjax.imputation.request import Request
from lcrjax.imputation.results import Imputation
from lcrjax.model.fitted import Model, check_model
from lcrjax.solvers.solution import Solution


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
    keep: Any = None,
    rename: Mapping[Any, Any] | None = None,
    holidays: Any = None,
    covariates: Any = None,
    positions: Any = None,
    graph: Any = None,
    missing: Any = None,
    period: int | None = None,
    nights: bool | None = None,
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
            finds a table's series by label and its steps by time. It knows all that ``fit`` was
            told but ``screen``, ``reject`` and ``keep``; a keyword given here overrides that,
            and holidays add to its own. A solver gets the data in its own units and order.
        params: Keywords for the model, such as an earlier result's ``params``.
        tune: Learn the model's weights on held-out cells first. ``result.warnings`` says what that
            has gained.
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
            A fitted model also forgets those among its latest days.
        keep: A like table of the readings that screening must keep. An empty end is open.
        rename: For a fitted model, ``{old: new}``: a detector's history follows its new name.
        holidays: Dates that are no ordinary days, or a country's code such as ``"DE-NW"``; or a
            boolean for each step.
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
        nights: Whether the data holds only a part of each day, such as its opening hours, and
            begins with one. By default, found from the data.
        start: For a fitted model and data without dates: how many steps after the history's first
            the data begins. By default, it follows all that the model has seen.
        time_axis: The time axis of an array; by default the last.
        mesh: Spread the solve over these devices.
        progress: Show a bar. By default, on a terminal, once the work has taken a second.
        **table: For a table, each is found unless it is given. ``time``, ``series`` and
            ``values`` name columns (``series=[]`` says that the table is wide). ``freq`` is the
            grid's step, and ``timezone`` that of local times. ``date_order`` is ``"dmy"``,
            ``"mdy"`` or ``"ymd"``, and ``decimal`` the mark in numbers that are text. Rows whose
            ``quality`` column is below ``min_quality`` (by default, 0, false or less) become gaps,
            or with ``good`` those that hold none of its marks. ``kinds`` says what columns are:
            ``{"mode": "code"}``, or ``"measurement"``, ``"meter"``, ``"mark"`` or ``"id"``.
            ``max_rows`` allows a grid that would be refused as too large. ``time_format`` is a
            strptime pattern over the ``time`` columns, joined by spaces. ``angles`` names the
            columns to fill on the circle.

    >>> impute([1.0, 2.0, float("nan"), 4.0, 5.0]).filled.round()
    array([1., 2., 3., 4., 5.])
    """
    request = Request.among(locals())
    if isinstance(model, Model) and is_lazy(data):
        if not extrapolate or any(a is not None for a in (reject, keep, covariates)):
            raise ValueError("extrapolate, reject, keep and covariates need the data in memory.")
        keywords = {k: a for k, a in vars(request).items() if k not in ("model", "groups", "mesh")}
        keywords |= {"max_gap": max_gap, "coverage": coverage, "missing": missing}
        return impute_lazily(impute, data, model, keywords | {"time_axis": time_axis, **table})
    bank = to_bank(data, missing, covariates, time_axis, table, model)
    return Job(bank, request).impute(max_gap, coverage, extrapolate)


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
    keep: Any = None,
    rename: Mapping[Any, Any] | None = None,
    holidays: Any = None,
    covariates: Any = None,
    positions: Any = None,
    graph: Any = None,
    missing: Any = None,
    period: int | None = None,
    nights: bool | None = None,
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
    request = Request.among(locals())
    bank = to_bank(data, missing, covariates, time_axis, table, model)
    return Job(bank, request).evaluate(pattern, seed)


def fit(
    data: Any,
    *,
    period: int | None = None,
    nights: bool | None = None,
    params: Mapping[str, Any] | None = None,
    tune: bool = False,
    calibrate: bool = True,
    groups: Any = None,
    bounds: Any = None,
    sums: Mapping[Any, Any] | None = None,
    screen: bool = False,
    reject: Any = None,
    keep: Any = None,
    rename: Mapping[Any, Any] | None = None,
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

    It works under ``jit`` and ``vmap``, where ``period``, ``bounds``, ``sums``, ``missing`` and the
    positions are static, and a keyword that needs the host is refused. There, and for a JAX array
    with a ``period``, all the work stays on the device, and more than 256 series are grouped in
    their given order. The other keywords are those of ``impute``, and the model keeps them.

    Args:
        data: As for ``impute``.
        calibrate: Fit once more without some readings, and learn from their errors. False takes
            half the time and gives the same fills, but intervals that are often too narrow.
        groups: A label for each series. Those that share one are modelled together.

    >>> fit([[1.0, 5.0, 2.0, 6.0] * 9, [2.0, 9.0, 3.0, 8.0] * 9], period=4)
    Model(series=2, period=4, steps=36)
    """
    request = Request.among(locals())
    periodic = period or (params or {}).get("period")
    if _on_device(request, data, (data, params), covariates, missing, table, bool(periodic)):
        return traced.fit(
            _time_last(data, time_axis),
            request,
            _time_last(covariates, time_axis),
            missing,
            calibrate,
        )
    bank = to_bank(data, missing, covariates, time_axis, table, None)
    job = fitting_job(bank, request)
    model = job.fit(calibrate)
    if job.tuning:
        warnings.warn(job.tuning, stacklevel=2)
    return model


def update(
    model: Model,
    data: Any,
    *,
    bounds: Any = None,
    sums: Mapping[Any, Any] | None = None,
    screen: bool = False,
    reject: Any = None,
    keep: Any = None,
    rename: Mapping[Any, Any] | None = None,
    holidays: Any = None,
    covariates: Any = None,
    missing: Any = None,
    time_axis: int | None = None,
    **table: Unpack[TableOptions],
) -> Model:
    """Return the model after it has seen more data. For arrays it works under ``jit`` and ``vmap``.

    The level, the calendar, the covariance between series, the calibration, the health and the
    context move on. The scales and the spectrum over time stay as they were fitted. The result has
    the same shapes, unless a table brings new series.

    Args:
        model: From ``fit``. It is not changed.
        data: An array that follows all that the model has seen, or a table. A table's series are
            found by label and its steps by time, and those that the model has passed are skipped.
        screen: As for ``impute``, like the other keywords.
    """
    request = Request.among(locals())
    check_model(model)
    if _on_device(request, data, (data, model), covariates, missing, table, True):
        return traced.update(
            model, _time_last(data, time_axis), request, _time_last(covariates, time_axis), missing
        )
    job = Job(to_bank(data, missing, covariates, time_axis, table, model), request)
    ready, latest, changed = job.arrival()
    if latest is None and not changed:
        return model
    if latest is None:
        for doubt in job.accepted.doubts:
            warnings.warn(f"{doubt} The model has not taken it in.", stacklevel=2)
    return jax.device_put(take_in(ready, latest, Executor()) if latest else ready)


def _on_device(
    request: Request, data: Any, given: Any, covariates: Any, missing: Any, table: Any, able: bool
) -> bool:
    """Say whether a call runs as one program. In a trace it must."""
    keyword = traced.host_keyword(request, covariates, missing, table)
    if xp.is_traced(given, request.holidays, covariates, request.bounds, missing):
        if keyword or library_of(data):
            raise traced.refuse(keyword or "data")
        return True
    return xp.is_jax_array(data) and able and not keyword


def _time_last(a: Any, time_axis: int | None) -> Any:
    return (
        a if time_axis is None or a is None or np.ndim(a) == 1 else jnp.moveaxis(a, time_axis, -1)
    )
