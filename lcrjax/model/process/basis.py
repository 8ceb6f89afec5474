"""The DFT along time, followed by one rotation across sensors for each band of frequencies."""

import itertools

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.algebra import gram, mix
from lcrjax.core.xp import Array, Scalar, matmul

#: Up to this many sensors, there are samples enough for many bands, and time to look for leads.
FEW = 48
# Where each band begins, as a share of the frequencies: for many sensors, and for few.
_EDGES = {2: (0, 0.16), 4: (0, 0.06, 0.16, 0.45)}
# A band's own covariance counts as much as the pooled or the earlier one at this many samples per
# sensor.
_POOLING = 1.0

# Correlations well below _WEAK·(sensors/samples)^¼ are mostly chance, and are faded out...
_WEAK = 0.16
# ...except for those of the strongest patterns, which all sensors share...
_SHARED = 8
# ...and a strong correlation in the other band counts this much towards keeping one.
_OTHER_BAND = 0.35
_LEAST_VARIANCE = 0.01


def band_count(sensors: int) -> int:
    """Return how many bands a group of this size has. A series alone needs no basis."""
    return max(_EDGES) if 1 < sensors <= FEW else min(_EDGES)


def bands(bins: int, count: int) -> list[slice]:
    """Return the bins of each band. Slow and fast changes spread differently between sensors."""
    edges = [min(max(int(share * bins), i), bins) for i, share in enumerate(_EDGES[count])]
    return [slice(*pair) for pair in itertools.pairwise([*edges, bins])]


def across(matrices: Array, a: Array) -> Array:
    """Multiply each band of ``(sensors, ..., bins)`` by its matrix."""
    parts = zip(matrices, bands(a.shape[-1], len(matrices)), strict=True)
    return xp.concatenate([mix(matrix, a[..., band]) for matrix, band in parts], -1)


def rotate(bases: Array, c: Array) -> Array:
    """Express a DFT ``(sensors, ..., bins)`` in each band's basis. ``bases.mT`` rotates it back."""
    return across(bases.mT, c)


def filtered(bases: Array, gain: Array, x: Array, alike: Scalar = False) -> Array:
    """Scale the coefficients of ``(sensors, batch, time)`` by ``gain``, ``(components, bins)``.

    If the last band's components are ``alike`` in that, it needs no rotation.
    """
    c = xp.rfft(x)

    def scaled(u: Array, band: slice) -> Array:
        both, own = xp.hstack([c[..., band].real, c[..., band].imag]), gain[:, None, band]
        skip = alike if band.stop == c.shape[-1] else False
        both = control.cond(skip, lambda: both * own, lambda: mix(u, mix(u.T, both) * own))
        return xp.as_complex(*xp.split(both, 2, 1))

    parts = list(map(scaled, bases, bands(c.shape[-1], len(bases))))
    return xp.irfft(xp.concatenate(parts, -1), x.shape[-1])


def fit_bases(whitened: Array, sensors: Array, bins: Array) -> tuple[Array, Array]:
    """Return each band's basis, strongest component first, and each component's variance.

    Args:
        whitened: A DFT from which the sensors' common spectrum has been divided out.
        sensors: How many of its rows hold data.
        bins: How many of its bins a series without padding would have.
    """
    rows = len(whitened)
    count = band_count(rows)
    own = _covariances(whitened, count, sensors)
    samples = 2 * bins * _widths(count, own.dtype)
    pooled = (own * samples).sum(0, keepdims=True)
    firm = _POOLING * sensors * (count / 2) ** 2
    share = firm / (firm + samples)
    covariance = (1 - share) * own + share * pooled / _scales(pooled) * _scales(own)

    rest = covariance - _strongest(covariance) if rows > 20 else covariance
    strength = (rest / _scales(rest)) ** 2
    strength = strength + _OTHER_BAND * (
        (strength.sum(0, keepdims=True) - strength) / (count - 1) - strength
    )
    chance = _WEAK**2 * xp.sqrt(sensors / samples)
    faded = xp.where(np.eye(rows, dtype=bool)[None], 0, rest * chance / (strength + chance))
    return _components(covariance - faded)


def extend_bases(
    bases: Array, variances: Array, innovations: Array, sensors: Array, steps: Array, known: Array
) -> tuple[Array, Array]:
    """Move the result of ``fit_bases``, from ``known`` steps, towards so many new ``steps``.

    ``innovations`` is the DFT of those, filtered so that it is white if the covariance still holds.
    """
    rows, dtype = len(innovations), innovations.dtype
    used = (np.arange(rows, dtype=dtype) < sensors).astype(dtype)
    found = _covariances(
        rotate(bases, innovations) * used[:, None, None, None], len(bases), sensors
    )
    share = steps / (steps + known + _POOLING * sensors / _widths(len(bases), dtype) + 1e-9)
    mixed = (1 - share) * np.eye(rows, dtype=dtype)[None] + share * found
    root = xp.sqrt(variances) * used[None]
    turns, variances = _components(root[:, :, None] * mixed * root[:, None])
    flipped = xp.diagonal(turns, axis1=1, axis2=2)[:, None] < 0  # an eigenvector has either sign
    return matmul(bases, xp.where(flipped, -turns, turns)), variances


def _covariances(c: Array, count: int, sensors: Array) -> Array:
    """Return that of a DFT in each of so many bands, with a mean variance of 1 in the sensors."""
    own = xp.stack([gram(c[..., band]) for band in bands(c.shape[-1], count)])
    return own * sensors / (xp.trace(own, axis1=1, axis2=2)[:, None, None] + 1e-20)


def _widths(count: int, dtype: np.dtype) -> np.ndarray:
    """Return each band's share of the frequencies, as ``(band, 1, 1)``."""
    return np.diff([*_EDGES[count], 1]).astype(dtype)[:, None, None]


def _components(covariance: Array) -> tuple[Array, Array]:
    # One at a time: on a CPU, a batched decomposition blocks a thread of XLA's pool while it waits
    # for the others. With a program running on every core, they all wait for ever.
    variance, bases = (a[..., ::-1] for a in control.in_turn(xp.eigh, covariance))
    return bases, xp.maximum(variance, _LEAST_VARIANCE)


def _scales(covariance: Array) -> Array:
    std = xp.sqrt(xp.maximum(xp.diagonal(covariance, axis1=1, axis2=2), 1e-12))
    return std[:, :, None] * std[:, None, :]


def _strongest(covariance: Array) -> Array:
    """Return the top components' excess over the next, by subspace iteration."""
    sample = covariance[:, :, :: len(covariance[0]) // (2 * _SHARED)]
    span = control.fori_loop(
        6, lambda _, q: control.in_turn(xp.qr, matmul(covariance, q))[0], sample
    )
    variance, within = control.in_turn(xp.eigh, matmul(span.mT, matmul(covariance, span)))
    top = matmul(span, within[..., -_SHARED:])
    return matmul(
        top * (variance[:, None, -_SHARED:] - variance[:, None, -_SHARED - 1, None]), top.mT
    )
