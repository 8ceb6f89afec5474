"""Fill a sensor with little history by regression on the sensors that it resembles."""

import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core.interpolation import fade
from lcrjax.model.basis import gram, matmul
from lcrjax.model.stuck import stuck_length

#: Fewer readings say nothing about how far a series strays, so its intervals are unbounded.
LEAST_READINGS = 4
_PARTNERS = 16
# A partner's weight is (unexplained share + _DOUBT)^-2. More doubt spreads it over more partners.
_DOUBT = 0.03
# How firmly the coefficients keep to those of each partner alone.
_RIDGE = 0.4
# The width, as a share of the day, over which what the partners leave is averaged by time of day.
_SMOOTHING = 0.02
# Errors far from the readings over those on them, and the readings below which a scale is vague.
_INFLATION, _FEW = 2.0, 12.0


def borrow(
    y: Array, seen: Array, fills: Array, usable: Array, slot: Array, period: int | None
) -> tuple[Array, Array]:
    """Return an estimate of one series at every step, and its error's standard deviation.

    Args:
        y: The series.
        seen: Where its readings are.
        fills: All sensors without gaps, ``(sensors, time)``, on scales near 1.
        usable: Which of them may be partners.
        slot: Each step's time of day.
        period: The steps in a day.
    """
    mask = seen.astype(y.dtype)
    count = jnp.maximum(mask.sum(), 1)
    peak = lax.stop_gradient(jnp.where(seen, abs(y), 0).max())
    peak = jnp.where(peak > 0, peak, 1)
    y = jnp.where(seen, y, 0) / peak
    mean = y.sum() / count
    variance = (((y - mean) * mask) ** 2).sum() / count
    std = jnp.sqrt(jnp.where(variance > 1e-12, variance, 1e-24))
    z = jnp.where(variance > 1e-12, (y - mean) * mask / std, 0)

    centres = matmul(fills, mask) / count
    spread = jnp.maximum(matmul(fills**2, mask) / count - centres**2, 1e-6)
    slopes = matmul(fills, z) / count / spread
    unexplained = jnp.maximum(1 - slopes**2 * spread, 0)
    weight, rows = lax.top_k(
        jnp.where(usable, (unexplained + _DOUBT) ** -2, 0), min(_PARTNERS, len(fills))
    )
    weight /= weight.sum() + 1e-20
    partners = fills[rows] - centres[rows, None]

    # A weighted mean of one regression on each partner, corrected by ridge regression on all.
    estimate = matmul(weight * slopes[rows], partners)
    left = z - estimate * mask
    scaled = partners * jnp.sqrt((weight + 1e-20) / (partners.var(1) + 1e-6))[:, None]
    ridge = _RIDGE * ((left**2).sum() / count + 0.003) * jnp.sqrt(count)
    normal = gram(scaled * mask[None]) + ridge * jnp.eye(len(rows), dtype=y.dtype)
    estimate += matmul(jnp.linalg.solve(normal, matmul(scaled, left)), scaled)
    left = z - estimate * mask
    error = _INFLATION * (left**2).sum() / count + (1 + _FEW / count) / count * (1 + estimate**2)

    if period:
        sums = jnp.zeros((2, period), y.dtype).at[:, slot].add(jnp.stack([left, mask]))
        angle = 2 * jnp.pi * _SMOOTHING * jnp.arange(period // 2 + 1, dtype=y.dtype)
        smooth = jnp.fft.rfft(sums)
        smooth *= jnp.exp(-(angle**2) / 2).astype(smooth.dtype)[None]
        total, readings = jnp.fft.irfft(smooth, period)
        estimate += (total / (readings + 1))[slot]
    estimate += fade(z - estimate * mask, seen)
    informed = count >= jnp.where(variance > 1e-12, LEAST_READINGS, stuck_length(period))
    return (estimate * std + mean) * peak, jnp.where(
        informed, jnp.sqrt(error) * std * peak, jnp.inf
    )
