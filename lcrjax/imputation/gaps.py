"""Describe the gaps of a mask ``(sensors, time)``, a block of rows at a time."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from lcrjax.backends.threads import map_on_cores

Result = TypeVar("Result")

_BLOCK_CELLS = 2**20


def blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices of rows, small enough that temporary arrays stay in bounds."""
    rows = max(_BLOCK_CELLS // shape[1], 1)
    return (slice(first, first + rows) for first in range(0, shape[0], rows))


def each_block(function: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """Return ``function`` of each of the ``blocks``, on all cores."""
    parts = list(blocks(shape))
    if len(parts) <= 1:
        return [function(rows) for rows in parts]
    return list(map_on_cores(lambda rows, _: function(rows), parts, lambda _: None))


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the first step and the length of each run of True."""
    edges = np.flatnonzero(np.diff(mask, axis=1, prepend=False, append=False))
    row, start = np.divmod(edges[::2], mask.shape[1] + 1)
    return row, start, edges[1::2] - edges[::2]


def paint(shape: tuple[int, ...], row: Any, start: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return the mask that holds these runs, cut off at the end of time."""
    change = np.zeros((shape[0], shape[1] + 1), np.int32)
    np.add.at(change, (row, start), 1)
    np.add.at(change, (row, np.minimum(start + length, shape[1])), -1)
    return change.cumsum(1, dtype=np.int32)[:, :-1] > 0


def distances(gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each gap cell's steps from the last observation and to the next, in row-major order.

    Both are at least 1, and their sum is the gap's length plus 1.
    """
    length = runs(gap)[2]
    since = np.arange(1, length.sum() + 1) - np.repeat(length.cumsum() - length, length)
    return since, np.repeat(length, length) + 1 - since


def depths(gap: np.ndarray) -> np.ndarray:
    """Return how deep each gap cell lies, in row-major order.

    Beyond a series' first or last observation only one side helps, which counts as twice as deep.
    """
    (since, until), step = distances(gap), np.nonzero(gap)[1]
    first, last = since > step, until >= gap.shape[1] - step
    return np.where(first, 2 * until, np.where(last, 2 * since, np.minimum(since, until)))


def octave(steps: np.ndarray) -> np.ndarray:
    """Return 0 for 1, 1 for 2 and 3, 2 for 4 to 7, and so on."""
    return np.frexp(steps)[1] - 1
