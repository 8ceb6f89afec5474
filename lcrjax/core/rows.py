"""Move rows between a table and its groups, whose spare places point past the table's end."""

from typing import Any

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array


def take_rows(a: Array, rows: Array, fill: Any = np.nan) -> Array:
    """Return these rows, and ``fill`` for each that lies past the end."""
    present = (rows < len(a)).reshape(-1, *[1] * (a.ndim - 1))
    return xp.where(present, xp.take(a, rows, 0), np.array(fill, a.dtype))


def to_rows(a: Array, members: Array, rows: int, fill: Any) -> Array:
    """Turn ``(group, member, ...)`` into ``(row, ...)``, with ``fill`` for a row in no group."""
    places = np.arange(members.size, dtype=np.int32).reshape(members.shape)
    place = xp.scatter(np.full(rows + 1, members.size, np.int32), members, places)[:-1]
    return take_rows(a.reshape(members.size, *a.shape[2:]), place, fill)
