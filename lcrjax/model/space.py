"""What a model knows of where its series lie, and how that changes its fills."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from lcrjax.core import xp
from lcrjax.model.calendar import lit_steps
from lcrjax.model.kriging import Kriging, Neighbours, fit_kriging
from lcrjax.model.posterior import wander
from lcrjax.model.road import Road, fill_road, fit_road


class Geometry(NamedTuple):
    """The series' neighbours and, along a road, the fields of ``Road`` that need no data."""

    neighbours: Neighbours
    road: tuple[Array, Array, Array] | None


class Space(NamedTuple):
    """The learned weights of neighbours, and along a road the field."""

    kriging: Kriging
    road: Road | None


def fit_space(geometry: Geometry, y: Any, x: Any, trial: Callable[[], tuple[Any, Any]]) -> Space:
    """Learn from the data ``y`` and the default model's fill ``x``.

    ``trial`` returns held-out cells, and that model's fill without them.
    """
    kriging = fit_kriging(x, geometry.neighbours)
    if geometry.road is None:
        return Space(kriging, None)
    road = fit_road(y, *geometry.road, kriging)
    if not xp.is_jax(y):
        road = road._replace(waves=jax.device_get(road.waves))

    def share() -> Array:
        hidden, default = trial()
        field = fill_road(road, xp.where(hidden, np.nan, y))
        error, other = (
            xp.where(hidden & xp.isfinite(default), (a - default) / road.scale, 0)
            for a in (y, field)
        )
        # The evidence is summed by row, and its standard error is taken off it.
        gain = (error * other).sum(1)
        best = gain.sum() / ((other**2).sum() + 1e-12)
        doubt = xp.sqrt(((gain - best * (other**2).sum(1)) ** 2).sum()) / ((other**2).sum() + 1e-12)
        return xp.clip(best - doubt, 0, 1)

    return Space(kriging, road._replace(share=xp.cond(road.trails, lambda: road.share, share)))


def refine(space: Space, y: Array, x: Array, seed: Array | None, period: int | None) -> Array:
    """Mix the field into the default model's ``x``, and fill the series that it left empty.

    With a ``seed``, ``x`` is a draw, and so is the result.
    """
    empty, (kriging, road) = xp.isnan(x), space
    inferred = kriging(x)
    if seed is not None:
        doubt = xp.where(xp.isfinite(kriging.doubt), kriging.doubt, 0)
        lasting = wander(seed + 2**20, (len(x), 64), x.dtype)[:, :1]
        inferred = inferred + doubt[:, :1] * lasting + doubt[:, 1:] * wander(seed, x.shape, x.dtype)
    x = xp.where(empty, inferred, x)
    if road is None:
        return x
    field = fill_road(road, y, seed)
    # A mean of two draws would be smoother than either.
    share = xp.where(empty, 1, road.share if seed is None else xp.round(road.share))
    if period:  # the field knows no calendar, which alone can fill a time without any reading
        share = xp.where(road.trails | lit_steps(xp.isfinite(y), period)[None], share, 0)
    usable = xp.isfinite(field) & xp.isfinite(x)
    return xp.where(usable, x + share * (xp.where(usable, field, 0) - xp.where(usable, x, 0)), x)
