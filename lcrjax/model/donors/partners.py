"""Find the series that one resembles, and fill one with little history by regression on those."""

import numpy as np

from lcrjax.core import xp
from lcrjax.core.interpolation import fade
from lcrjax.core.xp import Array, matmul
from lcrjax.model.process.basis import gram
from lcrjax.model.state.days import look_up, profile
from lcrjax.model.terms.stuck import stuck_length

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


def closest(z: np.ndarray, others: np.ndarray, count: int, signed: bool = True) -> list[np.ndarray]:
    """Return the ``others`` that correlate most with each row of ``z``, and those correlations.

    A row is no partner of its own, and -1 stands where no more correlate at all.
    """
    units = [a / (np.linalg.norm(a, axis=1, keepdims=True) + 1e-12) for a in (z, others)]
    count, found = min(count, len(others)), []
    for part in np.array_split(np.arange(len(z)), -(-len(z) // 512)):
        likeness = units[0][part] @ units[1].T
        likeness = likeness if signed else abs(likeness)
        if z is others:
            likeness[np.arange(len(part)), part] = -1
        rows = np.argpartition(-likeness, count - 1, 1)[:, :count]
        rows = xp.pick(rows, np.argsort(-xp.pick(likeness, rows), 1, kind="stable"))
        best = xp.pick(likeness, rows)
        found.append((np.where(best > 0, rows, -1), best))
    return [np.vstack(parts) for parts in zip(*found, strict=True)]


def borrow(
    y: Array, seen: Array, fills: Array, usable: Array, clock: Array, period: int | None
) -> tuple[Array, Array, Array]:
    """Return an estimate of one series at every step, its error's size, and the gaps' depth.

    Args:
        y: The series.
        seen: Where its readings are.
        fills: All sensors without gaps, ``(sensors, time)``, on scales near 1.
        usable: Which of them may be partners.
        clock: Each step's place in the week.
        period: The steps in a day.
    """
    mask = seen.astype(y.dtype)
    count = xp.maximum(mask.sum(), 1)
    peak = xp.stop_gradient(xp.where(seen, abs(y), 0).max())
    peak = xp.where(peak > 0, peak, 1)
    y = xp.where(seen, y, 0) / peak
    mean = y.sum() / count
    variance = (((y - mean) * mask) ** 2).sum() / count
    std = xp.sqrt(xp.where(variance > 1e-12, variance, 1e-24))
    z = xp.where(variance > 1e-12, (y - mean) * mask / std, 0)

    centres = matmul(fills, mask) / count
    spread = xp.maximum(matmul(fills**2, mask) / count - centres**2, 1e-6)
    slopes = matmul(fills, z) / count / spread
    unexplained = xp.maximum(1 - slopes**2 * spread, 0)
    weight = xp.where(usable, (unexplained + _DOUBT) ** -2, 0)
    rows = xp.argsort(-weight, stable=True)[:_PARTNERS]
    weight = weight[rows]
    weight = weight / (weight.sum() + 1e-20)
    partners = fills[rows] - centres[rows, None]

    # A weighted mean of one regression on each partner, corrected by ridge regression on all.
    estimate = matmul(weight * slopes[rows], partners)
    left = z - estimate * mask
    scaled = partners * xp.sqrt((weight + 1e-20) / (partners.var(1) + 1e-6))[:, None]
    ridge = _RIDGE * ((left**2).sum() / count + 0.003) * xp.sqrt(count)
    normal = gram(scaled * mask[None]) + ridge * np.eye(len(rows), dtype=y.dtype)
    estimate = estimate + matmul(xp.solve_positive(normal, matmul(scaled, left)), scaled)
    left = z - estimate * mask
    error = _INFLATION * (left**2).sum() / count + (1 + _FEW / count) / count * (1 + estimate**2)

    if period:
        usual = profile(left[None], seen[None], clock, period, width=_SMOOTHING * period, weight=1)
        estimate = estimate + look_up(usual, clock)[0]
    near, depth = fade(z - estimate * mask, seen)
    informed = xp.where(variance > 1e-12, count >= LEAST_READINGS, count >= stuck_length(period))
    doubt = xp.where(informed, xp.sqrt(error) * std * peak, np.inf)
    return ((estimate + near) * std + mean) * peak, doubt, depth
