"""What ``impute`` works on, and how an array becomes that."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass
class Bank:
    """Series on a regular grid.

    Attributes:
        values: ``(series, time)``, a copy with NaN in its gaps.
        shape: The same cells with their leading axes, for a solver that the user names.
        names: One label per series.
        whole: Which series get whole fills.
        dress: Turns ``values`` with its gaps filled into the kind that the user gave.
        dress_flags: The same for flags.
        period: The steps in a day, if the times tell.
        merged: The cells that several rows went into.
        steps_in: Turns a duration into a number of steps.
        times: The time of each step.
        counts: More columns for the summary.
        layout: What was found out about a table.
        warnings: What was doubtful about it.
    """

    values: np.ndarray
    shape: tuple[int, ...]
    names: Sequence[Any]
    whole: np.ndarray
    dress: Callable[[np.ndarray], Any]
    dress_flags: Callable[[np.ndarray], Any]
    period: int | None = None
    merged: np.ndarray | None = None
    steps_in: Callable[[Any], int] | None = None
    times: Any = None
    counts: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    layout: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def limits(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' least and greatest fill, as columns."""
        low = np.where((self.values < 0).any(1), -np.inf, 0)
        high = np.full(len(low), np.inf)
        if isinstance(bounds, Mapping):
            for name, pair in bounds.items():
                rows = [i for i, label in enumerate(self.names) if name in _parts(label)]
                if not rows:
                    raise ValueError(f"bounds names {name!r}, which is not among the series.")
                low[rows], high[rows] = _apply(pair, low[rows], high[rows])
        elif bounds is not None:
            low, high = _apply(bounds, low, high)
        whole_low, whole_high = np.ceil(low), np.floor(high)
        snap = self.whole & (whole_low <= whole_high)
        return np.where(snap, whole_low, low)[:, None], np.where(snap, whole_high, high)[:, None]


def _parts(label: Any) -> tuple[Any, ...]:
    return (label, *label) if isinstance(label, tuple) else (label,)


def _apply(pair: Any, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        lower, upper = (
            None if end is None else np.broadcast_to(np.asarray(end, float).ravel(), low.shape)
            for end in pair
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (lower, upper), each None, a number or one per series, got {pair!r}."
        ) from None
    high = high if upper is None else upper
    low = np.where(high < low, -np.inf, low) if lower is None else lower
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"bounds must have the lower end first, and no NaN, got {pair!r}.")
    return low, high


def sentinels(missing: Any) -> list[Any]:
    """Return the values that stand for a gap, as a list."""
    if missing is None:
        return []
    return [missing] if isinstance(missing, str) or not np.iterable(missing) else list(missing)


def from_array(data: Any, missing: Any, time_axis: int) -> Bank:
    """Copy an array, a masked array or nested lists."""
    if isinstance(data, jax.core.Tracer):
        raise TypeError("impute cannot be traced. Under jit, vmap or grad, use lcrjax.adaptive.")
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

    def dress_flags(a: np.ndarray) -> np.ndarray:
        return np.moveaxis(a.reshape(cells.shape), -1, time_axis)

    def dress(a: np.ndarray) -> Any:
        a = dress_flags(a).astype(float if integer else given.dtype, copy=False)
        if masked:
            return np.ma.masked_invalid(a, copy=False)
        return jnp.asarray(a) if isinstance(data, jax.Array) and not integer else a

    flat = values.reshape(-1, cells.shape[-1])
    names = list(np.ndindex(cells.shape[:-1])) if given.ndim > 2 else range(len(flat))
    return Bank(flat, cells.shape, names, np.full(len(flat), integer), dress, dress_flags)


def _numeric(data: Any) -> np.ndarray:
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise TypeError(f"data is a path or text. To fill a file, run `lcrjax impute {data!s:.80}`.")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError("data is ragged. Pad its series to one length with NaN.") from error
    if array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating):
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
    return cells.astype(float)


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
