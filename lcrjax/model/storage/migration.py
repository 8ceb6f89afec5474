"""Bring the entries of an older model file into today's format."""

from typing import Any

import numpy as np

from lcrjax.model.predictive.calibration import Calibration
from lcrjax.model.state.context import Context
from lcrjax.model.state.health import Status
from lcrjax.model.state.meters import find_meters
from lcrjax.model.state.parts import blank, to_rows, walk
from lcrjax.model.terms.level import Level
from lcrjax.model.terms.scale import Units

VERSION = 3

# Formats 1 and 2 kept these by group and member, under the first name.
_BY_ROW = {
    "warp/": "scale/warp/",
    "calendar/profile": "calendar/profile",
    "calendar/means": "calendar/means",
    "learned": "health/learned",
    "mature": "health/mature",
    "known": "health/readings",
    "level": "health/mean",
    "recent": "context/readings",
    "seen": "context/seen",
}
_RENAMED = {
    "groups/": "",
    "members": "spectrum/members",
    "units/": "scale/units/",
    "clock": "context/clock",
    "dated": "context/dated",
    "effects/": "effects/covariates/",
    "holidays": "effects/holidays",
}


def migrate(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the header's entries and the arrays as ``write_model`` gives them."""
    if stored["version"] not in range(1, VERSION + 1):
        raise ValueError("its version is missing")
    stored = _from_2(stored) if stored["version"] <= 2 else stored
    if "context/taught" in stored:
        return stored
    # It has not followed its detectors' health.
    sizes, dtype = (
        {"row": len(stored["health/mean"]), "series": len(stored["kinds/signed"])},
        stored["weights/eta"].dtype,
    )
    health = dict(walk(blank(Status, dtype, **sizes), "health/status/"))
    if stored["settings"]["period"]:
        health |= dict(walk(blank(Level, dtype, **sizes), "health/level/"))
    return stored | health | {"context/taught": stored["context/seen"]}


def _from_2(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 is format 2 without its optional arrays. Neither has a calibration."""
    rows, dtype, new = len(old["signed"]), old["weights/eta"].dtype, {}
    for name, value in old.items():
        if start := next((k for k in _BY_ROW if name.startswith(f"groups/{k}")), None):
            name = name.replace(f"groups/{start}", _BY_ROW[start])
            value = to_rows(value, old["members"], rows, 0)
        elif start := next((k for k in _RENAMED if name.startswith(k)), None):
            name = name.replace(start, _RENAMED[start], 1)
        new[name] = value
    labels, period = new.pop("labels"), old["settings"]["period"]
    if labels:
        new["labels"] = {key: value for key, value in labels.items() if key != "whole"}
    if period:
        new.setdefault("effects/holidays", np.zeros((rows, 2, period), dtype))
    # How many readings a series had was not kept. A learned one had enough.
    known, seen = new["health/readings"], new["context/seen"]
    new["health/readings"] = np.maximum(seen.sum(1), known + 99 * new["health/learned"]).astype(
        np.int32
    )
    past, everyone = np.where(seen, new["context/readings"], np.nan), np.ones(rows, bool)
    if (meters := find_meters(past, ~everyone, everyone)).any():
        new["kinds/meters"] = meters
    new["kinds/constraints"], new["kinds/signed"] = {}, old["signed"][:, 0]
    new["kinds/whole"] = np.array(labels["whole"]) if labels else ~everyone
    new |= {f"calibration/{k}": a for k, a in Calibration.none(rows, dtype)._asdict().items()}

    if "latest/data" in old:  # it is in the model's units, without holidays and covariates
        units = Units(old["units/exponent"], old["units/offset"])
        y = units.undo(old["latest/data"].astype(float))
        new["latest/y"] = np.where(new["kinds/whole"][:, None], y.round(), y)
        new["kinds/signed"] = new["kinds/signed"] | old["latest/signed"][:, 0]
        context = Context(*(new.get(f"context/{name}") for name in Context._fields))
        new.setdefault("latest/clock", context.clock_at(old["latest/lag"], y.shape[1]))
        if "latest/holidays" in old:
            new["effects/holidays"] = new.pop("latest/holidays")
    return new
