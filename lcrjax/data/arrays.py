"""Turn an array into a bank, and back."""

from typing import Any

import numpy as np

from lcrjax.data.bank import Bank, numeric_marks, sentinels

# Time may run down a matrix with the first number of rows for each column. With the second, it need
# not be smoother that way than along its rows.
_TALL, _VERY_TALL = 8, 30
# The pairs of cells that it takes to tell, and the share of the others' that smooth changes have.
_PAIRS, _SMOOTH = 40, 0.8


def from_array(data: Any, missing: Any, time_axis: int) -> Bank:
    """Copy an array, a masked array or nested lists."""
    given = _numeric(data)
    if given.ndim == 0 or given.size == 0:
        raise ValueError(f"data has shape {given.shape}. Pass at least one series of one step.")
    if not isinstance(time_axis, int | np.integer) or not -given.ndim <= time_axis < given.ndim:
        raise ValueError(f"time_axis={time_axis!r} is not an axis of data of shape {given.shape}.")
    integer = given.dtype.kind in "biu"
    cells = np.moveaxis(given, time_axis, -1)
    kept = np.float32 if not integer and given.itemsize <= 4 else np.result_type(given, float)
    values = np.array(cells, kept, order="C")
    if masked := np.ma.isMaskedArray(data):
        values[np.moveaxis(np.ma.getmaskarray(data), time_axis, -1)] = np.nan
    for value in sentinels(missing):
        if not isinstance(value, int | float | np.number):
            raise TypeError(f"missing must hold numbers for an array, got {value!r}.")
        values[cells == (value.item() if isinstance(value, np.generic) else value)] = np.nan
    bad = abs(values) >= 2.0**53 if integer else np.isinf(values)
    if bad.any():
        where = np.argwhere(np.moveaxis(bad, -1, time_axis))[0].tolist()
        raise ValueError(
            f"data is {given[tuple(where)]} at index {where}, which no fill can work with "
            f"({bad.sum()} in all). Replace such values with NaN, or list them in missing."
        )

    def restore_flags(a: np.ndarray) -> np.ndarray:
        return np.moveaxis(a.reshape(cells.shape), -1, time_axis)

    def restore(a: np.ndarray) -> Any:
        a = restore_flags(a).astype(float if integer else given.dtype, copy=False)
        return np.ma.masked_invalid(a, copy=False) if masked else a

    flat = values.reshape(-1, cells.shape[-1])
    names = list(np.ndindex(cells.shape[:-1])) if given.ndim > 2 else range(len(flat))
    return Bank(
        flat,
        cells.shape,
        names,
        np.full(len(flat), 0 if integer else np.nan),
        restore,
        restore_flags,
        marks=numeric_marks(missing),
    )


def has_time_down(bank: Bank) -> bool:
    """Say whether a matrix is far taller than wide, and its columns are smooth as series are."""
    if len(bank.shape) != 2 or not 2 <= bank.shape[1] <= bank.shape[0] / _TALL:
        return False
    y = bank.values[:2000]
    pairs = np.diff(y, axis=0), np.diff(y, axis=1), y - np.roll(y, len(y) * 5 // 13, 0)
    sizes = [abs(a[a == a]) for a in pairs]
    if min(map(len, sizes)) < _PAIRS:
        return False
    down, along, apart = (a.mean() for a in sizes)
    very_tall = len(bank.values) >= _VERY_TALL * y.shape[1]
    return bool(down < _SMOOTH * apart and (very_tall or down < _SMOOTH * along))


def _numeric(data: Any) -> np.ndarray:
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise TypeError(
            f"data is a path or text. To fill a file, run `lcrjax impute {data!s:.80}`."
        )
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError("data is ragged. Pad its series to one length with NaN.") from error
    if array.dtype.kind == "f" and array.itemsize > 8:
        raise TypeError(f"data is {array.dtype}, which JAX lacks. Pass data.astype(float).")
    if array.dtype.kind in "biuf" or "float" in array.dtype.name:
        return array
    if array.dtype.kind not in "OUS":
        raise TypeError(f"data must hold real numbers, got {array.dtype}.")
    cells = np.asarray(data, object)
    for where, cell in np.ndenumerate(cells):
        if cell is not None and not _is_number(cell):
            raise TypeError(
                f"data holds {cell!r} at index {list(where)}, which is not a number. "
                "Use NaN or None for a gap."
            )
    if any(isinstance(cell, int) and abs(cell) >= 2**53 for cell in cells.flat):
        raise ValueError("data holds integers beyond 2**53, which no fill can keep exactly.")
    return cells.astype(float)


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
