"""What a model knows of where its series lie, and how that changes its fills."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcrjax.backends import programs
from lcrjax.core import control, xp
from lcrjax.core.chance import hashed, wander
from lcrjax.core.xp import Array
from lcrjax.model.donors.kriging import Kriging, Neighbours, fit_kriging
from lcrjax.model.donors.road import Road, fill_road, fit_road
from lcrjax.model.state.days import lit_steps
from lcrjax.model.state.parts import part

# One in this many series is hidden wholly, to compare the field with kriging.
_LONE = 3


class Geometry(NamedTuple):
    """The series' neighbours and, along a road, the fields of ``Road`` that need no data."""

    neighbours: Neighbours
    road: tuple[Array, Array, Array] | None


@part
class Space(NamedTuple):
    """The learned weights of neighbours, and along a road the field."""

    kriging: Kriging
    road: Road | None

    def reach(self) -> Array:
        """Return the standard deviation of an inferred series' fills, as a column."""
        return xp.sqrt((self.kriging.doubt**2).sum(1, keepdims=True))

    def refine(self, y: Array, x: Array, seed: Array | None, period: int | None) -> Array:
        """Return rows in which empty series are inferred, and a road's field is mixed in.

        With a ``seed``, ``x`` is a draw, and so is the result.
        """
        own, dtype = x[: len(y)], self.kriging.weights.dtype
        changed = xp.isnan(own) | (self.road.shares[0] > 0 if self.road else False)
        if xp.surely(~changed.any()):
            return x
        arrays = self, y.astype(dtype), own.astype(dtype), seed
        found = programs.run(_refine, own.size if self.road else 0, *arrays, period=period)
        found = xp.like(found, x).astype(x.dtype)
        return xp.vstack([xp.where(changed, found, own), x[len(y) :]])


def fit_space(geometry: Geometry, y: Any, x: Any, trial: Callable[[], tuple[Any, Any]]) -> Space:
    """Learn from the data ``y`` and the default model's fill ``x``.

    ``trial`` returns held-out cells, and that model's fill without them.
    """
    kriging = fit_kriging(x, geometry.neighbours)
    if geometry.road is None:
        return Space(kriging, None)
    road = fit_road(y, *geometry.road, kriging)
    if xp.surely(road.trails):
        return Space(kriging, road)
    hidden, default = trial()

    def shares() -> Array:
        field = fill_road(road, xp.where(hidden, np.nan, y))
        in_gaps = _share((y - default) / road.scale, (field - default) / road.scale, hidden)
        # Kriging leaves each series out already.
        lone = (np.argsort(np.argsort(road.cells)) % _LONE == _LONE // 2)[:, None]
        field, kriged = fill_road(road, xp.where(lone, np.nan, y)), kriging(x)
        field = _like(field, road, kriging)
        error, other = ((a - kriged) / road.scale for a in (y, field))
        return xp.stack([in_gaps, _share(error, other, lone & xp.isfinite(y), 0.0)])

    return Space(
        kriging, road._replace(shares=control.cond(road.trails, lambda: road.shares, shares))
    )


def _like(field: Array, road: Road, kriging: Kriging) -> Array:
    """Give each row the mean and the spread that it would get if it had no data."""
    return (field - road.centre) / road.scale * xp.sqrt(abs(kriging(road.scale**2))) + kriging(
        road.centre
    )


def _share(error: Array, other: Array, cells: Array, caution: float = 2.0) -> Array:
    """Regress one fill's error on the other's difference, less so many standard errors."""
    error, other = (xp.where(cells & xp.isfinite(error + other), a, 0) for a in (error, other))
    gain, size = (error * other).sum(1), (other**2).sum(1) + 1e-12
    best = gain.sum() / size.sum()
    return xp.clip(best - caution * xp.sqrt(((gain - best * size) ** 2).sum()) / size.sum(), 0, 1)


def _refine(space: Space, y: Array, x: Array, seed: Array | None, period: int | None) -> Array:
    empty, (kriging, road) = xp.isnan(x), space
    inferred = kriging(x)
    if seed is not None:
        doubt = xp.where(xp.isfinite(kriging.doubt), kriging.doubt, 0)
        lasting = wander(hashed(seed, 1), (len(x), 64), x.dtype)[:, :1]
        inferred = inferred + doubt[:, :1] * lasting + doubt[:, 1:] * wander(seed, x.shape, x.dtype)
    x = xp.where(empty, inferred, x)
    if road is None:
        return x
    field = fill_road(road, y, seed)
    share = xp.where(empty, road.shares[1], road.shares[0])
    share = share if seed is None else xp.round(share)  # a mean of two draws is too smooth
    if period:  # the field knows no calendar, which alone can fill a time without any reading
        share = xp.where(road.trails | (lit_steps(xp.isfinite(y), period) == 1)[None], share, 0)
    usable = xp.isfinite(field) & xp.isfinite(x)
    return xp.where(usable, x + share * (xp.where(usable, field, 0) - xp.where(usable, x, 0)), x)
