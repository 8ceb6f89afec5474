"""``Posterior.mean`` for NumPy, in place. Written as for XLA, its temporary arrays would cost more
than the transforms do.
"""

import itertools

import numpy as np

from lcrjax.core import xp
from lcrjax.core.admm import RELAXATION
from lcrjax.core.xp import Array

# The cells that are rotated there and back at once, so that they stay in the cache.
_BLOCK = 2**16


def suits(start: Array) -> bool:
    """Say whether a solve from this start can work in place."""
    return not xp.is_jax(start)


def sweep(
    bases: Array,
    bands: list[slice],
    power: Array,
    data: tuple[Array, Array, Array],
    start: Array,
    penalties: Array,
    plain: int,
    early: tuple[int, Array],
) -> Array:
    """Take a step for each penalty but the last, on ``(sensors, batch, time)``.

    ``data`` holds the readings, their mask and their noise. The step ``plain`` is not relaxed.
    ``early`` holds a number of steps, and the power of all the last band's components in those.
    """
    y, seen, noise, v = (np.moveaxis(a, 1, 0) if a.ndim else a for a in (*data, start))
    y, seen, v = np.ascontiguousarray(y), seen.astype(y.dtype), np.array(v, order="C")
    roughness, width = (1 / power).repeat(2, 1), max(_BLOCK // len(power), 2)
    misfit, u = np.empty((2, *v.shape), v.dtype)
    np.multiply(np.subtract(y, v, out=misfit), seen, out=misfit)
    ratio, fast = 1, early[1].repeat(2)
    for i, (lam, following) in enumerate(itertools.pairwise(penalties)):
        kept, relaxation = 1 / (lam * noise + 1) if i else 1, 1 if i == plain else RELAXATION
        misfit *= kept * ratio  # now z - v
        np.add(np.add(v, misfit, out=u), misfit, out=u)
        c = xp.rfft(u)
        parts = np.asarray(c).view(v.dtype)
        if alike := i < early[0]:
            parts[..., 2 * bands[-1].start :] *= lam * fast / (1 + lam * fast)
        for basis, band in zip(bases[: -1 if alike else None], bands, strict=False):
            for first in range(2 * band.start, 2 * band.stop, width):
                own = np.s_[..., first : min(first + width, 2 * band.stop)]
                rotated = basis.T @ parts[own]
                rotated /= roughness[own] + lam
                np.matmul(lam * basis, rotated, out=parts[own])
        x = xp.irfft(c, v.shape[-1])
        x -= v
        x -= misfit
        x *= relaxation
        v += x
        np.multiply(np.subtract(y, v, out=misfit), seen, out=misfit)
        ratio = (1 / following + noise) / (1 / lam + noise)
        v += np.multiply(misfit, 1 - ratio, out=x)
    misfit *= ratio / (penalties[-1] * noise + 1)
    return np.moveaxis(v + misfit, 0, 1)
