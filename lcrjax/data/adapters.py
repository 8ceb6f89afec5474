"""Pick the adapter for a kind of data. A library is imported only if its data has come."""

from typing import Any

import numpy as np

from lcrjax.data.arrays import from_array
from lcrjax.data.bank import Bank
from lcrjax.data.options import Options

_LABELS = ("collect_schema", "columns", "dims", "column_names", "__arrow_c_stream__", "keys")


def library_of(data: Any) -> str | None:
    """Return the library of labelled data, or None for an array. An unknown one is refused."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    for library, names in {
        "pandas": ("Series", "DataFrame"),
        "polars": ("Series", "DataFrame"),
        "pyarrow": ("Table", "RecordBatch"),
        "xarray": ("DataArray", "Dataset"),
    }.items():
        if any((library, name) in kinds for name in names):
            return library
    if any(hasattr(type(data), name) for name in _LABELS):
        raise TypeError(
            f"data is a {type(data).__name__}, whose axes lcrjax cannot tell. Pass a pandas, "
            "Polars, Arrow or xarray object (collect a lazy frame), or an array with time last."
        )
    return None


def columns_of(data: Any) -> list[Any]:
    """Return the names of labelled data's columns, levels or variables."""
    if library_of(data) == "xarray":
        return [*data.dims, *data.coords, *getattr(data, "data_vars", ())]
    columns = getattr(data, "column_names", None) if library_of(data) == "pyarrow" else None
    levels = getattr(getattr(data, "index", None), "names", ())
    return [*(columns or getattr(data, "columns", ())), *levels]


def from_labelled(data: Any, options: Options) -> Bank:
    """Return the bank of data whose ``library_of`` is known."""
    library = library_of(data)
    if library == "xarray":
        from lcrjax.data.xarrays import from_xarray

        return from_xarray(data, options)
    from lcrjax.data.arrow import from_arrow, from_polars
    from lcrjax.data.labelled import from_pandas

    return {"polars": from_polars, "pyarrow": from_arrow}.get(library or "", from_pandas)(
        data, options
    )


def beside(covariates: Any, bank: Bank, time_axis: int | None) -> np.ndarray:
    """Return covariates that came apart from the data, as ``(covariate, 1, time)`` on its grid."""
    if library_of(covariates):
        own = from_labelled(covariates, Options(freq=bank.timeline and bank.timeline.step))
        values = own.values
        if own.times is not None and bank.times is not None:
            zoned = own.offset is not None and bank.offset is not None
            theirs, ours = (
                b.times.as_unit("us").asi8 - (b.offset if zoned else 0) for b in (own, bank)
            )
            index = np.searchsorted(theirs, ours).clip(max=len(theirs) - 1)
            if not (found := theirs[index] == ours).any():
                raise ValueError("covariates has none of the data's times.")
            values = np.where(found[None], values[:, index], np.nan)
    else:
        values = from_array(
            covariates, None, -1 if time_axis is None or np.ndim(covariates) == 1 else time_axis
        ).values
    if values.shape[1] != bank.values.shape[1]:
        raise ValueError(
            f"covariates has {values.shape[1]} steps, but the data has {bank.values.shape[1]}."
        )
    return values[:, None]
