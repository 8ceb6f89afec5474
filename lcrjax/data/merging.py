"""Put a table's rows into their slots. Counts in one slot add up, and the rest are averaged."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lcrjax.data.grid import Grid
from lcrjax.data.options import word_set, words
from lcrjax.data.stamps import HOUR
from lcrjax.data.times import Times
from lcrjax.data.zones import as_index, may_repeat

#: The words in a name which say that its series counts what passes, and that it does not.
VOLUMES = word_set("volume count counts flow vehicles")
NO_VOLUMES = word_set("speed occupancy occ density headway temperature temp")


class Merged(NamedTuple):
    """The ``values`` of all slots, and whether each is ``merged`` from rows or in ``conflict``."""

    values: np.ndarray
    merged: np.ndarray
    conflict: np.ndarray


def averaged(cells: np.ndarray, target: np.ndarray, size: int) -> Merged:
    """Put ``(column, row)`` into so many slots, each row into its ``target``."""
    merged, conflict = np.zeros((2, len(cells), size), bool)
    if np.array_equal(target, np.arange(size)):
        return Merged(cells, merged, conflict)
    values = np.full((len(cells), size), np.nan)
    values[:, target] = cells
    if len(shared := np.flatnonzero(np.bincount(target)[target] > 1)):
        groups = pd.DataFrame(cells[:, shared].T).groupby(target[shared])
        slots = groups.size().index
        low, high, mean, count = (
            a.to_numpy().T for a in (groups.min(), groups.max(), groups.mean(), groups.count())
        )
        values[:, slots] = np.where(low == high, low, mean)
        merged[:, slots], conflict[:, slots] = count > 1, low < high
    return Merged(values, merged, conflict)


def add_counts(
    into: Merged, cells: np.ndarray, names: list[Any], target: np.ndarray, times: Times, grid: Grid
) -> None:
    """Replace the means of counts by their sums, in slots of several steps and in autumn's hour.

    A slot that lacks some of its steps is scaled up, or if it lacks most is a gap.
    """
    if not into.merged.any() or times.numbered:
        return
    line = times.wall if times.offset is None else times.wall - times.offset
    rows = pd.DataFrame({"slot": target, "time": line})
    twice = rows.duplicated(keep=False).to_numpy()
    autumn = twice & may_repeat(as_index(times.wall))
    autumn &= times.offset is None and twice.mean() < 0.2 and grid.native <= HOUR
    if grid.parts is None and not autumn.any():
        return
    counts = [i for i, name in enumerate(names) if _is_count(name, cells[i])]
    table = pd.DataFrame(cells[counts].T * np.where(autumn, 2, 1)[:, None])
    once = table.groupby([rows["slot"], rows["time"]]).mean().groupby(level=0)
    slots, total, have = once.size().index.to_numpy(), once.sum().T, once.count().T
    parts = 1 if grid.parts is None else grid.parts[slots % len(grid.parts)][None]
    with np.errstate(invalid="ignore"):
        total = total.to_numpy() * parts / have.to_numpy()
    changed = np.isin(slots, target[autumn]) | (grid.parts is not None)
    where = np.ix_(counts, slots[changed])
    into.values[where] = np.where(2 * have >= parts, total.round(), np.nan)[:, changed]
    into.merged[where] &= into.values[where] == into.values[where]
    into.conflict[where] &= grid.parts is None


def _is_count(name: Any, values: np.ndarray) -> bool:
    """Whole numbers are, if their name says so, or if they ebb and are as rough as counts."""
    title, values = set(words(name)), values[values == values]
    if title & NO_VOLUMES or len(values) < 3 or values.min() < 0 or (values % 1).any():
        return False
    steps = np.diff(values)
    ebbs = np.quantile(values, 0.1) < 0.6 * values.mean()
    rough = np.mean(steps**2) > 0.8 * values.mean()
    return bool((title & VOLUMES or (ebbs and rough)) and (steps < 0).mean() > 0.02)
