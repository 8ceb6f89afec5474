"""Put the sensors in an order of their own, and those that move together into the same group."""

import numpy as np

from lcrjax.backends.blocks import by_blocks, each_block
from lcrjax.core import xp
from lcrjax.core.chance import hashed
from lcrjax.core.robust import closest, standardise
from lcrjax.core.xp import Array
from lcrjax.model.process.group import group_shape

_SKETCH, _NEIGHBOURS = 2048, 4
# Sensors are compared pair by pair within pools of this size, so that the cost stays linear.
_POOL = 16384
# A few more groups than the fewest cost time, but keep clusters whole.
_SPARE = 1.15


def canonical_order(y: Array) -> Array:
    """Return an order of the rows that depends neither on their given order nor on their units."""
    marks = hashed(np.uint32(1), np.arange(2 * y.shape[1] - 1, dtype=np.uint32)) >> 8

    def keys(y: Array) -> tuple[Array, Array]:
        seen = xp.isfinite(y)
        pattern = xp.hstack([seen, y[:, 1:] > y[:, :-1]]).astype(np.uint32) * marks[None]
        low, high = (
            sign * xp.where(seen, sign * y, np.inf).min(1, keepdims=True) for sign in (1, -1)
        )
        shape = xp.nan_to_num((y - low) / (high - low)).mean(1)
        return pattern.sum(1, np.uint32), xp.round(shape * 1e4)

    pattern, shape = by_blocks(keys, y)
    order = xp.argsort(shape, stable=True)
    return order[xp.argsort(pattern[order], stable=True)].astype(np.int32)


def similar_groups(y: np.ndarray, order: np.ndarray) -> list[np.ndarray]:
    """Split the rows into groups, cutting weak links. Empty ones are in none, unless all are."""
    if not len(rows := order[~np.isnan(y).all(1)[order]]):
        return [order[:1]]
    count, size = group_shape(len(rows), related=True)
    if count == 1:
        return [rows]
    cluster = [[i] for i in range(len(rows))]
    sketch = np.vstack(each_block(lambda part: _sketch(y[rows[part]]), (len(rows), y.shape[1])))
    for a, b in _strongest_links(sketch):
        if cluster[a] is not cluster[b] and len(cluster[a]) + len(cluster[b]) <= size:
            small, large = sorted((cluster[a], cluster[b]), key=len)
            large += small
            for member in small:
                cluster[member] = large
    groups: list[list[int]] = [[] for _ in range(count)]
    for members in sorted({id(c): c for c in cluster}.values(), key=len, reverse=True):
        while members:
            full = min(map(len, groups)) + len(members) > size
            if full and len(groups) + 1 <= count * _SPARE:
                groups.append([])
            emptiest = min(groups, key=len)
            room = size - len(emptiest)
            emptiest += members[:room]
            members = members[room:]
    return [rows[np.sort(group)] for group in groups]


def closest_rows(y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return, for each of the ``new`` rows, the other row whose changes are most like its own."""
    alive, others = ~np.isnan(y).all(1), np.flatnonzero(~new)
    if not alive.any():
        return others[:1].repeat(new.sum())
    own = _sketch(y[alive])
    sketch = np.zeros((len(y), own.shape[1]), own.dtype)
    sketch[alive] = own
    return others[closest(sketch[new], sketch[others], 1, signed=False)[0][:, 0]]


def _sketch(y: np.ndarray) -> np.ndarray:
    """Return unit vectors of each series' changes, which neighbours share and seasons do not."""
    z, stride, t = standardise(y), -(-y.shape[1] // _SKETCH), np.arange(y.shape[1])
    for row, gap in zip(z, np.isnan(z), strict=True):
        row[gap] = np.interp(t[gap], t[~gap], row[~gap])
    change = np.diff(np.add.reduceat(z, t[::stride], 1), prepend=0)
    return (change / (np.linalg.norm(change, axis=1, keepdims=True) + 1e-12)).astype(np.float32)


def _strongest_links(sketch: np.ndarray) -> list[tuple[int, int]]:
    order = np.argsort(sketch @ sketch.mean(0), kind="stable")
    links: list[tuple[float, int, int]] = []
    for pool in np.array_split(order, -(-len(order) // _POOL)):
        members = sketch[pool]
        best, likeness = closest(members, members, _NEIGHBOURS, signed=False)
        # Rounded, so that the last bits of a change of unit seldom reorder two links.
        found = -likeness.round(4), np.broadcast_to(pool[:, None], best.shape), pool[best]
        links += zip(*(a[best >= 0].tolist() for a in found), strict=True)
    return [(a, b) for _, a, b in sorted(links)]
