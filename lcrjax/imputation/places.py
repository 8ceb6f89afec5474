"""Turn positions or a graph into each series' neighbours."""

import collections
import difflib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse, spatial

from lcrjax.model.donors.kriging import Neighbours
from lcrjax.model.donors.space import Geometry
from lcrjax.model.process.group import round_up
from lcrjax.reporting.tables import label

# A series' neighbours, and how many of them in a graph stand for the network as a whole.
_NEAR, _ANYWHERE = 32, 10
# The distance of series that nothing joins.
_FAR = 1e3
# A road's grid has at most about this many rows for each series.
_FINEST = 4
_EARTH_RADIUS = 6371.0
_DEGREES = {"lat": 0, "latitude": 0, "lon": 1, "lng": 1, "long": 1, "longitude": 1}


def locate(
    positions: Any, graph: Any, names: Sequence[Any], dtype: Any, order: np.ndarray
) -> Callable[[np.ndarray], Geometry]:
    """Check where the series lie. Return their geometry as a function of the known series.

    The geometry has the series in this ``order`` of the names.
    """
    if positions is not None and graph is not None:
        raise ValueError("Pass positions or a graph, not both.")
    if graph is None:
        points, layer = _points(positions, names)
        return functools.partial(_geometry, points[order], layer[order], dtype)
    affinity, layer = _affinities(graph, names)
    unit = sparse.diags_array(affinity.multiply(affinity).sum(1) ** -0.5) @ affinity
    return functools.partial(_geometry, unit[order], layer[order], dtype)


def _geometry(points: Any, layer: np.ndarray, dtype: Any, known: np.ndarray) -> Geometry:
    """``points`` are coordinates, or in a graph each series' affinities as a sparse unit vector."""
    in_space = not sparse.issparse(points)
    rows = np.arange(len(layer), dtype=np.int32)[:, None].repeat(min(_NEAR, len(layer)) + 1, 1)
    for kind in np.unique(layer):  # a speed says nothing about the size of a neighbour's flow
        own, others = np.flatnonzero(layer == kind), known[layer[known] == kind]
        if count := min(rows.shape[1] - 1, len(others)):
            if in_space:
                near = spatial.KDTree(points[others]).query(points[own], range(1, count + 1))[1]
            else:
                near = _closest_in_graph(points[own] @ points[others].T, count)
            rows[own, 1 : count + 1] = others[near]
    if in_space:
        apart = np.stack([spatial.distance.cdist(points[r], points[r]) for r in rows])
        usual = apart[:, 0, : _NEAR // 2][apart[:, 0, : _NEAR // 2] > 0]
        apart /= np.median(usual) if len(usual) else 1
    else:  # series are close if they have the same neighbours
        alike = np.stack([(points[r] @ points[r].T).toarray() for r in rows])
        apart = np.where(alike > 0, -np.log(alike.clip(1e-30, 1)), _FAR)
    near = Neighbours(rows[:, 1:], apart.astype(dtype))
    on_a_line = in_space and points.shape[1] == 1 and np.ptp(points) > 0
    return Geometry(near, _grid(points[:, 0], layer, known, dtype) if on_a_line else None)


def _closest_in_graph(alike: Any, count: int) -> np.ndarray:
    spread = np.unique(np.linspace(0, alike.shape[1] - 1, count).round().astype(int))
    # Any leading part of this order is spread over the whole network too.
    spread = spread[np.argsort(np.arange(len(spread)) * 0.618034 % 1)]
    near = np.empty((alike.shape[0], count), int)
    for i, (first, last) in enumerate(zip(alike.indptr, alike.indptr[1:], strict=False)):
        columns = alike.indices[first:last]
        best = columns[np.lexsort((columns, -alike.data[first:last]))[: _NEAR - _ANYWHERE]]
        near[i] = list(dict.fromkeys([*best, *spread]))[:count]
    return near


def _grid(x: np.ndarray, layer: np.ndarray, known: np.ndarray, dtype: Any) -> tuple[Any, Any, Any]:
    """Give each series a row of an even grid, as near to its place as it can be."""
    gaps = np.diff(np.unique(x))
    step = np.median(gaps)
    if abs(gaps / step - (gaps / step).round()).max() > 0.1:
        step = step / 3
    step = max(step, min(np.ptp(x) / (_FINEST * len(gaps)), np.median(gaps)))
    cells, rows = np.empty(len(x), np.int32), 0
    for kind in np.unique(layer):
        own = np.flatnonzero(layer == kind)[np.argsort(x[layer == kind], kind="stable")]
        wanted = ((x[own] - x[own[0]]) / step).round()
        # Series at one place take adjacent rows, and a vast gap is cut short.
        place = np.cumsum(np.diff(wanted, prepend=0).clip(max=64)) - np.arange(len(own))
        cells[own] = rows + np.maximum.accumulate(place) + np.arange(len(own))
        rows = int(cells[own].max()) + 1
        rows += max((rows - cells[own].min()) // 2, 8)
    spacing = np.diff(np.unique(x[known]))
    unit, rows = np.median(spacing) if len(spacing) else step, round_up(int(rows), 3)
    return (
        cells,
        (np.fft.fftfreq(rows, 1 / rows) * step / unit).astype(dtype),
        np.asarray(unit, dtype),
    )


def _points(positions: Any, names: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    rows, layer, titles = np.arange(len(names)), np.zeros(len(names), int), []
    if isinstance(positions, Mapping):
        rows, layer = _match(list(positions), names, "positions")
        positions = list(positions.values())
    elif hasattr(positions, "iloc"):
        titles = [_DEGREES.get(str(c).strip().lower()) for c in getattr(positions, "columns", ())]
        if type(positions.index).__name__ != "RangeIndex" or len(positions) != len(names):
            rows, layer = _match(list(positions.index), names, "positions")
    try:
        points = np.asarray(positions, float)
    except (TypeError, ValueError):
        raise ValueError("positions must be numbers, and under jit they must be static.") from None
    if points.ndim not in (1, 2) or len(points) != rows.max() + 1 or not points.size:
        raise ValueError(
            f"positions has shape {points.shape}. Give a number, or a row of coordinates, for "
            f"each of the {len(names)} series."
        )
    points = points.reshape(len(points), -1)[rows]
    if not (good := np.isfinite(points).all(1)).all():
        raise ValueError(f"positions has no finite place for {label(names[good.argmin()])!r}.")
    if titles in ([0, 1], [1, 0]):
        if abs(points[:, titles.index(0)]).max() > 90:
            raise ValueError("positions has a latitude beyond 90 degrees. Are its columns swapped?")
        north, east = np.radians(points[:, [titles.index(0), titles.index(1)]]).T
        on_the_globe = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        points = _EARTH_RADIUS * np.column_stack(on_the_globe)
    return points, layer


def _affinities(graph: Any, names: Sequence[Any]) -> tuple[Any, np.ndarray]:
    """Return a symmetric matrix with ones on its diagonal, and nothing larger."""
    count = len(names)
    rows, layer, table = np.arange(count), np.zeros(count, int), hasattr(graph, "iloc")
    if table and list(map(str, graph.index)) == list(map(str, graph.columns)):
        rows, layer = _match(list(graph.index), names, "graph")
        matrix = sparse.csr_array(graph.to_numpy(float))
    elif sparse.issparse(graph) or (not table and _is_square(graph, count)):
        matrix = sparse.csr_array(
            graph if sparse.issparse(graph) else np.asarray(graph), dtype=float
        )
    else:
        edges = list(graph.itertuples(index=False) if table else graph)
        if not edges or not all(hasattr(e, "__len__") and len(e) in (2, 3) for e in edges):
            raise ValueError(
                f"graph must be a matrix of {count} by {count} affinities, or a list of edges "
                "(name, name) or (name, name, affinity)."
            )
        nodes = {node: i for i, node in enumerate(dict.fromkeys(n for e in edges for n in e[:2]))}
        rows, layer = _match(list(nodes), names, "graph", every=False)
        weights = {(nodes[e[0]], nodes[e[1]]): float(e[2]) if len(e) > 2 else 1.0 for e in edges}
        size = len(nodes) + 1  # the last stands for the series without an edge
        matrix = sparse.csr_array(
            (list(weights.values()), tuple(zip(*weights, strict=True))), (size, size)
        )
        rows = rows % size
    if matrix.shape[0] != matrix.shape[1] or rows.max() >= matrix.shape[0]:
        raise ValueError(f"graph has shape {matrix.shape}, but there are {count} series.")
    if not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
        raise ValueError("graph must hold affinities: finite, not negative, and larger if closer.")
    matrix = matrix.maximum(matrix.T)[rows][:, rows]
    matrix = matrix - sparse.diags_array(matrix.diagonal())
    return sparse.csr_array(matrix / (matrix.max() or 1) + sparse.eye_array(count)), layer


def _is_square(graph: Any, count: int) -> bool:
    if hasattr(graph, "shape"):
        return graph.shape == (count, count) and np.asarray(graph).dtype.kind in "biuf"
    return (
        len(graph) == count
        and all(isinstance(row, list) and len(row) == count for row in graph)
        and not isinstance(graph[0][0], str)
    )


def _match(
    given: list[Any], names: Sequence[Any], option: str, every: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return the entry of each series, or -1; and which quantity it is, if an entry has several."""
    keys = [label(key) if isinstance(key, tuple) else str(key).strip() for key in given]
    if repeated := [key for key, n in collections.Counter(keys).items() if n > 1]:
        raise ValueError(f"{option} names {repeated[0]!r} twice.")
    entry, rows, rests = {key: i for i, key in enumerate(keys)}, [], []
    for name in names:
        parts = [str(part) for part in (name if isinstance(name, tuple) else (name,))]
        size = next((n for n in range(len(parts), 0, -1) if " / ".join(parts[:n]) in entry), 0)
        rows.append(entry.get(" / ".join(parts[:size]), -1))
        rests.append(" / ".join(parts[size:]) if size else "")
    lacking = [label(name) for name, row in zip(names, rows, strict=True) if row < 0]
    if unknown := [keys[i] for i in sorted(set(entry.values()) - set(rows))]:
        near = difflib.get_close_matches(unknown[0], lacking or list(map(label, names)), 3, 0)
        raise ValueError(
            f"{option} names {unknown[0]!r}, which is not among the series ({len(unknown)} such "
            f"in all). The nearest are {', '.join(map(repr, near))}. To infer a series that has "
            "no data, give it an empty column."
        )
    if every and lacking:
        raise ValueError(f"{option} lacks the series {lacking[0]!r} ({len(lacking)} in all).")
    return np.array(rows), np.unique(rests, return_inverse=True)[1]
