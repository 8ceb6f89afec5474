"""Fill a field along a road: a Gaussian process whose 2-D spectrum is that of its waves."""

from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.chance import signs
from lcrjax.core.xp import Array
from lcrjax.model.donors.kriging import Kriging
from lcrjax.model.donors.waves import FLOOR, Waves, cut_patches, fit_waves
from lcrjax.model.process.group import round_up
from lcrjax.model.process.posterior import condition
from lcrjax.model.state.parts import Axes, part

_STEPS = 60
# Readings are the trails of vehicles if adjacent rows' gaps correlate this much more than distant
# rows' do.
_TRAILS = 0.2


@part
class Road(NamedTuple):
    """Series on an even grid of places, and the field that joins them.

    Attributes:
        cells: Each series' row of the grid, or -1.
        lags: The distance of each row from the first, around the grid as a circle, in ``unit``.
        unit: The usual distance between known series, in the units of the positions.
        centre: Each series' mean.
        scale: Its standard deviation.
        waves: The covariance on that scale.
        trails: Whether the readings come from single vehicles. What is one step wide is then the
            vehicle's own, and says little about the cells beside it.
        shares: The field's weight in the fills of a known series, beside the default model's, and
            in those of an empty one, beside kriging.
    """

    cells: Annotated[Array, Axes("series", np.int32, -1)]
    lags: Annotated[Array, Axes("place")]
    unit: Annotated[Array, Axes("")]
    centre: Annotated[Array, Axes("series 1")]
    scale: Annotated[Array, Axes("series 1", None, 1)]
    waves: Waves
    trails: Annotated[Array, Axes("", bool)]
    shares: Annotated[Array, Axes("2")]

    @property
    def speed(self) -> Array:
        """The distance in a step of the wave that changes the field most."""
        strength = xp.exp(self.waves.variance - self.waves.duration) * self._kept()
        return self.unit / xp.pick(self.waves.slope, xp.argmax(strength, -1, keepdims=True))[..., 0]

    def _kept(self) -> Array:
        return xp.where(self.trails[..., None], 1 / (1 + xp.exp(-2 * self.waves.duration)), 1)


class _Prior(NamedTuple):
    """Independent coefficients of the 2-D DFT, as ``Posterior`` takes them."""

    power: Array
    rank: int

    def filter(self, gain: Array, x: Array) -> Array:
        return xp.irfft2(xp.rfft2(x[:, 0]) * gain.astype(x.dtype), x.shape[::2])[:, None]


def fit_road(y: Array, cells: Array, lags: Array, unit: Array, kriging: Kriging) -> Road:
    """Learn the field of ``(series, time)``, with ``shares`` of 1."""
    seen, order = xp.isfinite(y), np.argsort(cells, kind="stable")
    trails, count = _has_trails(seen[order]), seen.sum(1, y.dtype, keepdims=True)
    size = xp.where(seen, abs(y), 0).max() + 1e-30

    def mean(a: Array) -> Array:  # a trail's few readings say little about its row
        total = xp.where(seen, a, 0).sum(1, keepdims=True)
        own = total / xp.maximum(count, 1)
        own = xp.where(count > 0, own, xp.nan_to_num(kriging(own)))
        return xp.where(trails, total.sum() / xp.maximum(count.sum(), 1), own)

    centre = mean(y / size)
    scale = xp.sqrt(xp.maximum(mean((y / size - centre) ** 2), 1e-12)) * size
    z = xp.clip((y - centre * size) / scale, -6, 6)
    waves = fit_waves(cut_patches(z[order], (cells[order] * lags[1]).astype(y.dtype)))
    return Road(cells, lags, unit, centre * size, scale, waves, trails, xp.ones_like(size, shape=2))


def fill_road(road: Road, y: Array, seed: Array | None = None) -> Array:
    """Return the field's mean at every cell of ``(series, time)``, or with a seed a draw of it."""
    rows, length = len(road.lags), round_up(y.shape[1] + max(y.shape[1] // 4, 16), 3)
    dt = np.fft.fftfreq(length, 1 / length).astype(y.dtype)
    # The kernels fade out before they meet themselves around the grid.
    taper = np.outer(*(np.cos(np.pi * np.fft.fftfreq(n)).clip(0) ** 0.5 for n in (rows, length)))
    kernels = road.waves.covariance(road.lags[:, None], dt[None]) * taper.astype(y.dtype)[None]
    powers = xp.maximum(xp.rfft2(kernels).real, 0)
    prior = _Prior(powers.sum(0) + xp.exp(road.waves.noise) + FLOOR, rows)

    seen, place = xp.isfinite(y), np.s_[xp.where(road.cells < 0, rows, road.cells), 0, : y.shape[1]]
    z = xp.clip((xp.where(seen, y, road.centre) - road.centre) / road.scale, -6, 6)
    z, seen = (
        xp.scatter(xp.zeros_like(a, shape=(rows + 1, 1, length)), place, a)[:-1] for a in (z, seen)
    )
    draw = xp.zeros_like(z)
    if seed is not None:
        draw = prior.filter(xp.sqrt(prior.power), signs(seed, z.shape, z.dtype))
    data = xp.where(seen, z - draw, 0)
    kept = (powers * road._kept()[:, None, None]).sum(0) / prior.power
    x = draw + prior.filter(kept, condition(prior, data, seen, data, _STEPS))
    x = xp.take(x[:, 0, : y.shape[1]], road.cells, 0) * road.scale + road.centre
    return xp.where(road.cells[:, None] < 0, np.nan, x)


def _has_trails(seen: Array) -> Array:
    if len(seen) < 16:
        return xp.zeros_like(seen, shape=())
    mask = seen[:512, :4096].astype(np.float32)
    mask = mask - mask.mean(1, keepdims=True)
    near, far = ((mask * xp.roll(mask, k, 0)).mean() for k in (1, len(mask) // 3))
    # Detectors on one cable fail together too, but for longer than a vehicle takes to pass.
    brief = 40 * (seen[:, 1:] & ~seen[:, :-1]).sum(dtype=np.float32) > seen.sum(dtype=np.float32)
    return brief & (near - far > _TRAILS * (mask**2).mean())
