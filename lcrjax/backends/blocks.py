"""Work through ``(series, time)`` a block of rows at a time, to keep temporary arrays small."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from lcrjax.backends.threads import map_on_cores
from lcrjax.core import control, xp

Result = TypeVar("Result")

_BLOCK_CELLS = 2**20


def blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices of rows."""
    rows = max(_BLOCK_CELLS // shape[1], 1)
    return (slice(first, first + rows) for first in range(0, shape[0], rows))


def each_block(function: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """Return ``function`` of each of the ``blocks``, on all cores."""

    def quietly(rows: slice, _: Any = None) -> Result:
        with np.errstate(all="ignore"):
            return function(rows)

    parts = list(blocks(shape))
    if len(parts) <= 1:
        return list(map(quietly, parts))
    return list(map_on_cores(quietly, parts, lambda _: None))


def by_blocks(function: Callable[..., Any], y: Any, *more: Any, reuse: bool = False) -> Any:
    """Return ``function(y, *more)``, for one that treats each row alone.

    With ``reuse``, a NumPy ``y`` becomes the result. JAX's arrays are taken whole.
    """
    if xp.is_jax(y, more):
        return function(y, *more)

    def part(rows: slice) -> Any:
        found = function(*jax.tree.map(lambda a: a[rows], (y, *more)))
        if reuse:
            y[rows] = found
        return None if reuse else found

    parts = each_block(part, y.shape)
    return y if reuse else jax.tree.map(lambda *a: np.concatenate(a), *parts)


def on_rows(wanted: Any, function: Callable[..., Any], default: Any, *arrays: Any) -> Any:
    """Return ``function(*arrays)`` in the few rows that are wanted, and ``default`` elsewhere."""
    if not xp.is_jax(wanted, default, arrays):
        if not wanted.any():
            return default
        return xp.scatter(default, wanted, function(*(a[wanted] for a in arrays)))
    chosen = wanted.reshape(-1, *[1] * (default.ndim - 1))
    return control.cond(
        control.anywhere(wanted.any()),
        lambda: xp.where(chosen, function(*arrays), default),
        lambda: default,
    )


class Selection(NamedTuple):
    """Some cells of a table. NumPy works on those alone, as a column, and JAX on all."""

    wanted: Any
    cells: np.ndarray | None

    @classmethod
    def of(cls, wanted: Any, *arrays: Any) -> "Selection":
        """Select the ``wanted`` cells of tables like these."""
        return cls(wanted, None if xp.is_jax(wanted, arrays) else np.flatnonzero(wanted))

    def take(self, a: Any) -> Any:
        """Return a table's cells, or for a column or a number what each cell has of it."""
        if self.cells is None or not np.ndim(a):
            return a
        return a.ravel()[self.cells, None] if a.shape == self.wanted.shape else self.by_row(a)

    def by_row(self, a: Any) -> Any:
        """Return each cell's row of ``a``."""
        return a if self.cells is None else a.T[:, self.cells // self.wanted.shape[1]].T

    def put(self, values: Any, default: Any) -> Any:
        """Return a table with these values in its selected cells."""
        if self.cells is None:
            return xp.where(self.wanted, values, default)
        table = np.array(default, order="C")
        table.ravel()[self.cells] = values[:, 0]
        return table
