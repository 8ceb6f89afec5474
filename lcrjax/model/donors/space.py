"""What a model knows of where its series lie, and how that changes its fills."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcrjax.backends import programs
from lcrjax.core import control, xp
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

    def with_field(
        self, y: Array, x: Array, empty: Array, seed: Array | None, period: int | None
    ) -> Array:
        """Mix a road's field into rows, of which some were ``empty``.

        With a ``seed``, ``x`` is a draw, and so is the result.
        """
        if not self.road:
            return x
        own, dtype = x[: len(y)], self.kriging.weights.dtype
        share = xp.where(empty[: len(y), None], self.road.shares[1], self.road.shares[0])
        if xp.surely(~share.any()):
            return x
        arrays = self.road, y.astype(dtype), own.astype(dtype), share, seed
        found = xp.like(programs.run(_mixed, own.size, *arrays, period=period), x).astype(x.dtype)
        return xp.vstack([xp.where(share > 0, found, own), x[len(y) :]])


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


def _mixed(
    road: Road, y: Array, x: Array, share: Array, seed: Array | None, period: int | None
) -> Array:
    field = fill_road(road, y, seed)
    share = share if seed is None else xp.round(share)  # a mean of two draws is too smooth
    if period:  # the field knows no calendar, which alone can fill a time without any reading
        share = xp.where(road.trails | (lit_steps(xp.isfinite(y), period) == 1)[None], share, 0)
    usable = xp.isfinite(field) & xp.isfinite(x)
    return xp.where(usable, x + share * (xp.where(usable, field, 0) - xp.where(usable, x, 0)), x)
