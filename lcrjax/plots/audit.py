"""One page that shows what was read and done, and needs no network."""

import base64
import json
import zlib
from importlib import resources
from typing import Any

import numpy as np

from lcrjax.imputation.results import Cells, Flag

# The most cells, steps and lines of the log that a page holds, which keeps it under 20 MB.
_CELLS, _STEPS, _LOG = 5_200_000, 110_000, 30_000
# The levels to which a series is drawn, unless it has whole numbers that need no more than 65,535.
_LEVELS = 4000


def page(facts: dict[str, Any], cells: Cells | None, outages: np.ndarray) -> bytes:
    """Return the page. ``facts`` is a report, and ``outages`` has rows, first steps and lengths."""
    data = facts | (_shown(cells, outages) if cells else {})
    # No text of the user's can end the script, and the script sets it only as text.
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    template = resources.files(__package__).joinpath("audit.html").read_text("utf-8")
    return template.replace('"DATA"', text).encode()


def _shown(cells: Cells, outages: np.ndarray) -> dict[str, Any]:
    steps = cells.filled.shape[1]
    width = int(max(np.ceil(cells.filled.size / _CELLS), np.ceil(steps / _STEPS)))
    starts, raw = np.arange(0, steps, width), [[] for _ in cells.filled]  # type: ignore[var-annotated]
    log: list[list[Any]] = [
        [*map(int, outage), "outage", ""]
        for outage in outages.T[np.argsort(-outages[2], kind="stable")[:_LOG]]
    ]
    for rejection in cells.rejections:
        row, own, values, reason = rejection
        raw[row].append(rejection)
        span = "{:g}" if np.ptp(values) == 0 else "{:g} to {:g}"
        length = int(own[-1] - own[0] + 1)
        log.append(
            [
                int(row),
                int(own[0]),
                length,
                f"rejected: {reason}",
                span.format(values.min(), values.max()),
            ]
        )
    events = outages.shape[1] + len(cells.rejections)
    log = sorted(log, key=lambda line: (line[3] == "outage", -line[2]))[:_LOG]
    log.sort(key=lambda line: line[1])

    def at(index: Any) -> list[Any]:  # milliseconds on the wall clock, or steps
        return (index if cells.times is None else cells.times.as_unit("ms").asi8[index]).tolist()

    ends = np.array([(line[1], line[1] + line[2] - 1) for line in log], int).reshape(-1, 2)
    return {
        "steps": steps,
        "width": width,
        "dated": cells.times is not None,
        "times": at(starts),
        "events": events,
        "log": [[*line, *own] for line, own in zip(log, at(ends), strict=True)],
        "curves": [
            _curve(*own, starts) for own in zip(cells.filled, cells.flags, raw, strict=True)
        ],
    }


def _curve(
    x: np.ndarray, flags: np.ndarray, rejections: list[Any], starts: np.ndarray
) -> list[Any]:
    """Return the least value, the unit, and packed: the levels, kinds and rejected values."""
    count = np.add.reduceat(x == x, starts, dtype=int)
    mean = np.add.reduceat(np.nan_to_num(x), starts, dtype=float) / np.maximum(count, 1)
    low, span = (mean[count > 0].min(), np.ptp(mean[count > 0])) if count.any() else (0, 0)
    unit = 1 if not (mean % 1).any() and span < 65_535 else span / _LEVELS or 1
    levels = np.where(count > 0, ((mean - low) / unit).round() + 1, 0).astype("<u2")
    kinds = np.maximum.reduceat(np.where(flags == Flag.REJECTED, 2, flags > Flag.MERGED), starts)
    raw = np.zeros(len(x), "<f4")
    for _, steps, values, _ in rejections:
        raw[steps] = values.clip(-1e38, 1e38)
    highest, lowest = (f.reduceat(raw, starts) for f in (np.maximum, np.minimum))
    raw = np.where(highest > -lowest, highest, lowest)[kinds == 2].astype("<f4")
    parts = levels.view(np.uint8).reshape(-1, 2).T, kinds.astype(np.uint8), raw
    packed = zlib.compress(b"".join(part.tobytes() for part in parts), 4)
    return [float(low), float(unit), base64.b64encode(packed).decode()]
