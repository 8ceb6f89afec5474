"""Bring the entries of an older model file into today's format."""

from typing import Any

import numpy as np

from lcrjax.core.rows import to_rows
from lcrjax.model.predictive.calibration import Calibration
from lcrjax.model.state.context import Context
from lcrjax.model.state.days import day_or_like
from lcrjax.model.state.health import Status
from lcrjax.model.state.meters import find_meters
from lcrjax.model.state.parts import blank, walk
from lcrjax.model.state.settings import TILT
from lcrjax.model.terms.scale import Units
from lcrjax.model.terms.steps import Steps

VERSION = 5
# From this many units away, scaling a series is as good as adding to it.
_FAR = 1000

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
    # Format 4 lacks only two settings, which follow from its arrays.
    for version, convert in ((2, _from_2), (3, _from_3)):
        stored = convert(stored) if stored["version"] <= version else stored
    return stored


def _from_3(old: dict[str, Any]) -> dict[str, Any]:
    """Format 3 had no kernels and no tails, and kept the level's steps and cycle apart."""
    new = {name: old[name] for name in old.keys() - {"health/mature"}}
    for before, now in (("health/level/", "level/steps/"), ("calendar/year/", "level/cycle/")):
        new = {name.replace(before, now): value for name, value in new.items()}
    rows, period, dtype = (
        len(old["health/mean"]),
        old["settings"]["period"],
        old["weights/eta"].dtype,
    )
    sizes = {"row": rows, "series": len(old["kinds/signed"])}
    lacking = dict(walk(blank(Status, dtype, **sizes), "health/status/"))
    if period:
        lacking |= dict(walk(blank(Steps, dtype, **sizes), "level/steps/"))
        lacking["level/network"] = np.zeros((), dtype)
    lacking["weights/kernel_shift"] = np.zeros((), dtype)
    lacking["weights/tilt"] = np.zeros(len(TILT), dtype)
    seen = old["context/seen"][: sizes["series"]]
    quiet = np.where(seen.any(1), seen[:, ::-1].argmax(1), seen.shape[1])
    lacking["health/status/heard"] = np.maximum(old["steps"] - quiet, 0).astype(np.int32)
    lacking["context/taught"] = old["context/seen"]
    lacking["kinds/switches"] = np.zeros(sizes["series"], bool)
    lacking["scale/warp/tails"] = np.ones((rows, 2), dtype) + old["scale/warp/reach"]
    # A mature series stands alone. The others had few days, and borrowed.
    days = old["health/readings"] // day_or_like(period)
    most = max(days.max(), 35)
    lacking["health/days"] = np.where(old["health/mature"], most, np.minimum(days, most // 5))
    lacking["health/days"] = lacking["health/days"].astype(np.int32)
    return lacking | new | (_cycle_from_3(new) if "level/cycle/unit" in new else {})


def _cycle_from_3(old: dict[str, Any]) -> dict[str, Any]:
    """A cycle scaled a series from zero, or added multiples of a unit: it scaled from far off."""
    unit, units = (
        old["level/cycle/unit"],
        Units(old["scale/units/exponent"], old["scale/units/offset"]),
    )
    far = old["scale/warp/low"] - _FAR * np.ldexp(unit, -units.exponent)
    scaled = {
        name: np.where(unit > 0, old[name] / _FAR, old[name])
        for name in ("level/cycle/dates", "level/cycle/moving")
    }
    return scaled | {"level/cycle/origin": np.where(unit > 0, far, -units.offset)}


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
        context = Context._make(new.get(f"context/{name}") for name in Context._fields)
        new.setdefault("latest/clock", context.clock_at(old["latest/lag"], y.shape[1]))
        if "latest/holidays" in old:
            new["effects/holidays"] = new.pop("latest/holidays")
    return new
