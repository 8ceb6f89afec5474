"""Turn an xarray ``DataArray`` or ``Dataset`` into a bank, and back."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lcrjax.data.bank import Bank
from lcrjax.data.labelled import from_pandas
from lcrjax.data.options import Options, find_columns


def time_dimension(data: xr.DataArray | xr.Dataset, named: Any) -> Any:
    """Return the dimension that is named, or else the one that holds times."""
    dims = list(data.dims)
    timed = [d for d in dims if d in data.indexes and data.indexes[d].dtype.kind in "Mm"]
    called = [d for d in dims if str(d).lower() in ("time", "t", "date", "datetime")]
    found = [named] if named is not None else timed if len(timed) == 1 else called or dims
    if len(found) != 1 or found[0] not in dims:
        raise ValueError(f"Name the dimension of time with time=. The dimensions are {dims}.")
    return found[0]


def measurements(
    data: xr.DataArray | xr.Dataset, time: Any, wanted: Any
) -> dict[Any, xr.DataArray]:
    """Return the variables to fill, with time first. A ``DataArray`` is the one with no name."""
    if isinstance(data, xr.DataArray):
        return {None: data.transpose(time, ...)}
    numeric = [name for name, a in data.items() if time in a.dims and a.dtype.kind in "iuf"]
    names = numeric if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if not names or set(names) - set(numeric):
        raise ValueError(f"values= must name variables of numbers over time, which are {numeric}.")
    return {name: data[name].transpose(time, ...) for name in names}


def from_xarray(data: xr.DataArray | xr.Dataset, options: Options) -> Bank:
    """Make a series of each place along the other dimensions, in each variable."""
    time = time_dimension(data, options.time)
    wanted = options.values
    if wanted is not None and options.covariates is not None:
        wanted = np.union1d(wanted, options.covariates).tolist()
    arrays = measurements(data, time, wanted)
    names = []
    for name, a in arrays.items():
        labels = (a.get_index(dim).tolist() for dim in a.dims[1:])
        places = itertools.product(*labels, *[[name]] * (name is not None))
        names += [
            place if len(place) > 1 else place[0] if place else a.name or 0 for place in places
        ]
    given = data.get_index(time)
    index = given if given.dtype.kind in "Mm" else pd.RangeIndex(len(given))
    parts = [pd.DataFrame(a.to_numpy().reshape(len(a), -1)) for a in arrays.values()]
    frame = pd.concat(parts, axis=1).set_axis(index.rename(None))
    frame.columns = pd.Index(names, tupleize_cols=False)
    others = (
        [] if options.covariates is None else find_columns(options.covariates, names, "covariates")
    )
    values = [name for i, name in enumerate(names) if i not in others]
    options = dataclasses.replace(options, time=None, values=values, series=[])

    def as_given(table: pd.DataFrame, flags: bool) -> Any:
        shell, table = data, table.reindex(columns=frame.columns) if others else table
        if not table.index.equals(index):
            table = table[::-1] if index.is_monotonic_decreasing else table
            shell = data.drop_duplicates(time).reindex({time: table.index.rename(time)})
        ends, filled = np.cumsum([0] + [part.shape[1] for part in parts]), {}
        for i, (name, a) in enumerate(arrays.items()):
            if ends[i] in others:
                continue
            like = shell if name is None else shell[name]
            cells = table.iloc[:, ends[i] : ends[i + 1]].to_numpy().reshape(-1, *a.shape[1:])
            filled[name] = like.transpose(time, ...).copy(data=cells).transpose(*like.dims)
            if flags:
                filled[name].attrs, filled[name].encoding = {}, {}
        if None in filled:
            return filled[None]
        return shell[list(filled)].assign(filled) if flags else shell.assign(filled)

    bank = from_pandas(frame, options)
    restore, restore_flags = bank.restore, bank.restore_flags
    bank.restore = lambda cells: as_given(restore(cells), False)
    bank.restore_flags = lambda cells: as_given(restore_flags(cells), True)
    return bank
