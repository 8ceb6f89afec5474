"""The runs in a mask ``(series, time)``, on the host."""

from typing import Any

import numpy as np


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the first step and the length of each run of True."""
    padded = np.zeros((len(mask), mask.shape[1] + 2), bool)
    padded[:, 1:-1] = mask
    edges = np.flatnonzero(padded[:, 1:] != padded[:, :-1])
    row, start = np.divmod(edges[::2], mask.shape[1] + 1)
    return row, start, edges[1::2] - edges[::2]


def paint(shape: tuple[int, ...], row: Any, start: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return the mask that holds these runs, cut off at the end of time."""
    if not len(start):
        return np.zeros(shape, bool)
    change = np.zeros((shape[0], shape[1] + 1), np.int32)
    np.add.at(change, (row, start), 1)
    np.add.at(change, (row, np.minimum(start + length, shape[1])), -1)
    return change.cumsum(1, dtype=np.int32)[:, :-1] > 0


def lengths(mask: np.ndarray) -> np.ndarray:
    """Return the length of the run of each True, in row-major order."""
    length = runs(mask)[2]
    return length.repeat(length)


def octave(steps: np.ndarray) -> np.ndarray:
    """Return 0 for 1, 1 for 2 and 3, 2 for 4 to 7, and so on."""
    return np.frexp(steps)[1] - 1
