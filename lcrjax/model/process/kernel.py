"""Each series' convolution kernel: the filter that turns it into white noise.

The paper penalises ``‖ℓ ⋆ x‖²`` with a fixed Laplacian ℓ. Here the taps are those of an
autoregression on the last steps, and on those a day and a week before. Its response is small
wherever the series has a sharp line, as a tide has, which no smooth spectrum can follow.

A series may also lag behind the others. Its kernel is then shifted by that many steps.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.interpolation import window_sum
from lcrjax.core.xp import Array, matmul
from lcrjax.model.state.days import WEEK
from lcrjax.model.state.parts import Axes, part

# The latest steps that have a tap, and the taps on either side of a day and of a week.
_RECENT, _BESIDE = 64, 2
TAPS = _RECENT + 2 * (2 * _BESIDE + 1)
# A tap keeps to zero as if so many steps had shown none.
_RIDGE = 30.0
# The most steps by which one series is found to lead another.
_LEAD = 24
# A correlation counts from this many standard errors. It shows a delay if it explains so many times
# as much as the one with no delay does; a broad peak is better left where it is.
_CLEAR, _SHARP = 5.0, 4.0
# The steps over which a series' unrest is measured.
_UNREST = 24


@part
class Kernel(NamedTuple):
    """The kernels of a group's members.

    Attributes:
        taps: The one at no lag, and then those at ``lags``.
        scales: What makes their gain a precision, for each band and component.
        weight: γ, their share of the precision.
        delays: The steps by which each member lags behind the others.
    """

    taps: Annotated[Array, Axes(f"group member {1 + TAPS}")]
    scales: Annotated[Array, Axes("group band member")]
    weight: Annotated[Array, Axes("group")]
    delays: Annotated[Array, Axes("group member", np.int32)]


def lags(period: int | None) -> np.ndarray:
    """Return the steps back at which the taps lie."""
    day = period or _RECENT + _BESIDE + 1
    around = np.arange(-_BESIDE, _BESIDE + 1)
    return np.concatenate([np.arange(1, _RECENT + 1), day + around, WEEK * day + around]).clip(1)


def steadied(x: Array) -> Array:
    """Scale down the restless stretches of each series, or a few storms would set its taps."""

    def near(a: Array) -> Array:
        return window_sum(a, _UNREST) / window_sum(np.ones((1, a.shape[1]), a.dtype), _UNREST)

    def roughness(a: Array) -> Array:
        return xp.diff(a, axis=1).std(1, keepdims=True)

    unrest = xp.sqrt(xp.maximum(near((x - xp.roll(x, 1, 1)) ** 2), 0))
    steady = x / near(unrest + unrest.mean(1, keepdims=True) + 1e-6)
    return steady * roughness(x) / (roughness(steady) + 1e-9)


def fit_taps(power: Array, length: int, steps: Array, period: int | None) -> Array:
    """Return ``(series, 1 + TAPS)``, given the periodograms of so many steps.

    They solve the Yule-Walker equations with a ridge, and are scaled to leave a variance of 1.
    """
    lag, dtype = lags(period), power.dtype
    covariance = xp.irfft(xp.as_complex(power, xp.zeros_like(power)), length)
    cycles = np.where(np.arange(TAPS) < _RECENT, 12, 3)
    shown = (lag * cycles).astype(dtype) <= steps
    ridge = xp.where(shown, np.where(lag <= 2, 1, _RIDGE).astype(dtype), 1e9)
    apart = (abs(lag[:, None] - lag[None]) % length).astype(np.int32)

    def one(own: Array) -> Array:
        change = 2 * xp.maximum(own[0] - own[1], 0) + 1e-6
        penalty = ridge * change / xp.maximum(steps, 1) + 1e-5 * own[0]
        given = own[(lag % length).astype(np.int32)]
        taps = xp.solve_positive(own[apart] + np.eye(TAPS, dtype=dtype) * penalty[None], given)
        left = xp.maximum(own[0] - matmul(taps, given), 1e-3 * change)
        return xp.concatenate([xp.ones_like(taps[:1]), -taps]) * xp.rsqrt(left)

    return control.in_turn(one, covariance)


def gains(taps: Array, length: int, period: int | None) -> Array:
    """Return ``|k̂|²`` at the bins of a DFT of this length."""
    place = (np.append(0, lags(period)) % length).astype(np.int32)
    room = xp.zeros_like(taps, shape=(len(taps), length))
    c = xp.rfft(xp.scatter(room, np.s_[:, place], taps, "add"))
    return c.real**2 + c.imag**2


def fit_delays(residual: Array, seen: Array, most: int) -> Array:
    """Return the steps, at ``most`` so many, by which each series lags behind the others.

    Each pair's changes agree best at some distance. The delays fit those by least squares.
    """
    reach, dtype = min(most, _LEAD), residual.dtype
    known = seen & xp.roll(seen, 1, 1)
    change = xp.where(known, residual - xp.roll(residual, 1, 1), 0)
    size = abs(change).sum(1, keepdims=True) / xp.maximum(known.sum(1, dtype, keepdims=True), 1)
    change = xp.clip(change, -3 * size, 3 * size)
    change = change * xp.rsqrt((change**2).sum(1, keepdims=True) + 1e-20)

    shifts = np.arange(-reach, reach + 1, dtype=np.int32)
    found = control.in_turn(
        lambda k: matmul(change, xp.roll(change, k, 1).T) ** 2, xp.like(shifts, seen)
    )
    count = xp.maximum(known.sum(1, dtype), 1)
    chance = _CLEAR**2 / xp.minimum(count[:, None], count[None])
    best, level = found.max(0), found[reach]
    leads = best > _SHARP * level + chance
    lag = xp.where(leads, found.argmax(0) - reach, 0).astype(dtype)
    weight = xp.where(np.eye(len(lag), dtype=bool), 0, xp.maximum(best - chance, 0) ** 2)
    laplacian = np.eye(len(lag), dtype=dtype) * (1.01 * weight.sum(1) + 1e-9)[None] - weight
    delays = xp.solve_positive(laplacian, (weight * lag).sum(1))
    # Rounded around one of them, so that their distances stay whole.
    delays = xp.round(delays - xp.take(delays, weight.sum(1).argmax()))
    return xp.clip(xp.where(weight.any(1), delays, 0), -most, most).astype(np.int32)
