"""Fill a Dask-backed array with a fitted model, a chunk of time to a task."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lcrjax.imputation.results import Imputation
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import context_steps

# A chunk also sees this share of the model's context on each side: two days.
_OVERLAP = 2 / 7


def is_lazy(data: Any) -> bool:
    """Say whether this is a Dask array, or an xarray object that holds one."""
    backed = hasattr(type(data), "chunks") and hasattr(type(data), "__dask_graph__")
    return backed and data.__dask_graph__() is not None


def impute_lazily(
    impute: Callable[..., Imputation], data: Any, model: Model, keywords: dict[str, Any]
) -> Imputation:
    """Return a result whose arrays are Dask's, with ``impute`` of a window in each task."""
    import dask
    import dask.array as da

    labelled, dated, length = hasattr(data, "dims"), False, keywords["max_gap"]
    if labelled:
        from lcrjax.data.xarrays import measurements, time_dimension

        time = time_dimension(data, keywords.get("time"))
        variables = measurements(data, time, keywords.get("values"))
        given = model.labels.covariates if model.labels else ()
        variables = {name: a for name, a in variables.items() if name not in given}
        arrays = {name: a.chunk().data for name, a in variables.items()}
        if dated := data.get_index(time).dtype.kind == "M":
            length = _steps(data.get_index(time).as_unit("us").asi8, length)
    else:
        time = -1 if keywords["time_axis"] is None else keywords["time_axis"]
        arrays = {None: da.moveaxis(data, time, 0)}
    edges = np.cumsum([0, *next(iter(arrays.values())).chunks[0]]).tolist()
    overlap = max(math.ceil(_OVERLAP * context_steps(model.period)), (length or 0) + 1)
    start = int(model.steps) if keywords["start"] is None else keywords["start"]
    placed = dated and model.labels is not None and model.labels.wall is not None
    fields = ["filled", "flags", *["lower", "upper"] * bool(keywords["coverage"])]
    shared = dask.delayed(functools.partial(impute, model=jax.device_get(model)), traverse=False)

    tasks = []
    for first, last in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        window = slice(max(first - overlap, 0), last + overlap)
        part = data.isel({time: window}) if labelled else da.moveaxis(arrays[None][window], 0, time)
        own = keywords | {"progress": False} | ({} if placed else {"start": start + window.start})
        kept = slice(first - window.start, last - window.start)
        tasks.append(dask.delayed(_fill)(shared, part, own, fields, list(arrays), time, kept))

    def gathered(field: str) -> Any:
        found = {}
        for name, a in arrays.items():
            dtype = np.uint8 if field == "flags" else a.dtype if a.dtype.kind == "f" else float
            parts = [
                da.from_delayed(task[field][name].astype(dtype), (size, *a.shape[1:]), dtype)
                for task, size in zip(tasks, np.diff(edges).tolist(), strict=True)
            ]
            found[name] = da.concatenate(parts)
        if not labelled:
            return da.moveaxis(found[None], 0, time)
        for name, a in variables.items():
            like = data if name is None else data[name]
            found[name] = a.copy(data=found[name]).transpose(*like.dims)
        whole = data if field != "flags" or None in found else data[list(found)]
        return found[None] if None in found else whole.assign(found)

    filled, flags, lower, upper = [*map(gathered, fields), None, None][:4]
    return Imputation(filled, flags, lower, upper, {}, [], {}, None, lambda: model)


def _steps(times: np.ndarray, length: Any) -> int | None:
    """Return the longest gap in steps, once the times are known to need no new rows."""
    from lcrjax.data.steps import duration

    steps = np.unique(np.diff(times))
    if len(steps) > 1 or (steps <= 0).any():
        raise ValueError("A Dask array needs even, rising times. Use resample(...).asfreq() first.")
    if length is None or isinstance(length, int) or not len(steps):
        return length if isinstance(length, int) else None
    return duration(length, "max_gap")[0] // int(steps[0])


def _fill(
    impute: Any, part: Any, keywords: dict, fields: list[str], names: list, time: Any, kept: slice
) -> dict[str, dict[Any, np.ndarray]]:
    result = impute(part, **keywords)

    def cells(a: Any) -> np.ndarray:
        axis = a.dims.index(time) if hasattr(a, "dims") else time
        return np.moveaxis(np.asarray(a), axis, 0)[kept]

    tables = {field: getattr(result, field) for field in fields}
    return {
        field: {name: cells(table if name is None else table[name]) for name in names}
        for field, table in tables.items()
    }
