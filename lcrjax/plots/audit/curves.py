"""Pack each detector's values, and the picture of all detectors by days."""

import base64
import zlib
from typing import Any

import numpy as np

from lcrjax.data.stamps import DAY
from lcrjax.imputation.results import Cells, Flag
from lcrjax.plots.audit.run import Run

# Beyond these cells or steps a point is a mean of several, which keeps a page near 20 MB.
_CELLS, _STEPS = 5_200_000, 110_000
# The most columns of the picture, and how many it has for data without days.
_MOST_COLUMNS, _COLUMNS = 1100, 100
# The codes of a packed array for NaN and the infinities. ``chart.js`` reads them.
_NAN, _LEAST, _MOST = -(2**31), 1 - 2**31, 2**31 - 1


def packed(a: np.ndarray, exact: bool = True) -> list[Any]:
    """Return the decimal places, whether no digit is lost, and the deflated planes of bytes.

    Numbers of up to nine digits become whole ones. Any others are float32, without places.
    """
    a = np.asarray(a, float)
    finite = a[np.isfinite(a)]
    top = abs(finite).max(initial=0)
    places = (n for n in range(13) if top * 10**n < _MOST - 1)
    decimals = next((n for n in places if (np.round(finite * 10**n) / 10**n == finite).all()), None)
    if decimals is None:
        words = a.clip(-3e38, 3e38, where=np.isfinite(a), out=a.copy()).astype("<f4")
    else:
        words = np.nan_to_num(np.round(a * 10**decimals), True, _NAN, _MOST, _LEAST).astype("<i4")
    planes = zlib.compress(words.view(np.uint8).reshape(-1, 4).T.tobytes(), 1)
    return [decimals, exact and decimals is not None, base64.b64encode(planes).decode()]


def curves(run: Run, cells: Cells, reasons: list[str]) -> dict[str, Any]:
    """Return what the chart of any detector needs."""
    steps = cells.filled.shape[1]
    width = int(max(np.ceil(cells.filled.size / _CELLS), np.ceil(steps / _STEPS)))
    starts = np.arange(0, steps, width)
    rejections: list[list[Any]] = [[] for _ in cells.filled]
    for rejection in cells.rejections:
        rejections[rejection.row].append(rejection)
    detectors = [_curve(cells, i, own, reasons, starts) for i, own in enumerate(rejections)]
    found = {"steps": steps, "width": width, "times": run.when(starts), "detectors": detectors}
    if run.totals is not None:
        found["periods"] = {"starts": run.periods.tolist(), "names": run.when(run.periods)}
        for key in ("value", "lower", "upper", "imputed", "covered"):
            columns = (
                run.totals[key].to_numpy(float).reshape(-1, len(run.periods))[: len(detectors)]
            )
            for detector, own in zip(detectors, columns, strict=True):
                detector[f"total_{key}"] = packed(own)
    return found


def _curve(
    cells: Cells, row: int, rejections: list[Any], reasons: list[str], starts: np.ndarray
) -> dict[str, Any]:
    """A point's ``kind`` is 0 if observed, 1 if not, and from 2 on the reason of a rejection."""
    single = len(starts) == cells.filled.shape[1]

    def means(x: np.ndarray) -> np.ndarray:
        if single:
            return x
        count = np.add.reduceat(x == x, starts, dtype=int)
        mean = np.add.reduceat(np.where(x == x, x, 0), starts, dtype=float) / count.clip(1)
        size = np.median(abs(mean[np.isfinite(mean)])) if np.isfinite(mean).any() else 0
        return np.where(count, mean, np.nan).round(max(2 - int(np.log10(size or 1) // 1), 0))

    kind = (cells.flags[row] > Flag.MERGED).astype(int)
    raw = np.full(len(kind), np.nan)
    for _, steps, values, reason in rejections:
        kind[steps], raw[steps] = 2 + reasons.index(reason), values
    kind = np.maximum.reduceat(kind, starts)
    found = {
        "value": packed(means(cells.filled[row]), single),
        "kind": packed(kind),
        "raw": packed(np.fmax.reduceat(raw, starts)[kind > 1]),
    }
    if cells.lower is not None and cells.upper is not None:
        ends = {"lower": cells.lower[row], "upper": cells.upper[row]}
        found |= {end: packed(means(a)[kind > 0], single) for end, a in ends.items()}
    return found


def network(run: Run, cells: Cells, order: np.ndarray) -> dict[str, Any]:
    """Count the filled, empty and rejected cells of each detector on each day, in this order."""
    steps, line = cells.filled.shape[1], run.bank.timeline
    daily = run.dated and line is not None and line.length <= DAY
    days = run.bank.times.as_unit("us").asi8 // DAY if daily else np.zeros(steps, int)
    starts = np.flatnonzero(np.diff(np.maximum.accumulate(days), prepend=days[0] - 1))
    if daily := 2 < len(starts) <= _MOST_COLUMNS:
        names = [name[:10] for name in run.when(starts)]
    else:
        names = run.when(starts := np.arange(0, steps, -(-steps // _COLUMNS)))
    empty = np.isnan(cells.filled)
    kinds = (cells.flags > Flag.MERGED) & ~empty, empty, cells.flags == Flag.REJECTED
    counts = (np.add.reduceat(kind, starts, 1, np.int32)[order].ravel() for kind in kinds)
    found = dict(zip(("filled", "empty", "rejected"), map(packed, counts), strict=True))
    return {"counts": found, "starts": starts.tolist(), "names": names, "daily": daily}
