"""The covariance of what the calendar leaves: a power for each component and frequency."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.algebra import dft
from lcrjax.core.xp import Array, matmul
from lcrjax.model.process.basis import across, bands, fit_bases, rotate
from lcrjax.model.process.kernel import TAPS, Kernel, fit_taps, gains, steadied
from lcrjax.model.state.days import day_or_like
from lcrjax.model.state.parts import Axes, part
from lcrjax.model.terms.windows import Windows, along_bins, growing

#: The cells of the stored common spectrum. They narrow towards frequency zero.
GRID = 4096
# The relative width of a neighbourhood in frequency, and the frequency below which a component's
# own shape is one number.
_WIDTH, _LOWEST = 0.5, 1e-3
# A knot of that shape leans this much on the next, since the slowest have few bins of their own.
_LEAN = 0.3
#: The knots of a component's shape. Stored models depend on them, as on the grid.
SHAPE_KNOTS = int(np.log1p(0.5 / _LOWEST) / _WIDTH) + 2
# Each correction to the power is held back as if this many coefficients had shown none. More
# guards against fitting the model's own fills; fewer follows the data more closely.
_PRIOR_SHAPE, _PRIOR_DAILY, _PRIOR_PEAK, _PRIOR_COMPONENT = 6.0, 3.0, 0.7, 1.0
# A single bin's excess counts from about this many standard errors.
# Without a calendar, the peaks must carry the data's cycles, and so count sooner.
_PEAK, _PEAK_ALONE = 6.0, 2.8
# Real data has heavier tails than the model, which it forgives if weak powers are raised. Strong
# ones stay, or a day that all series lost would seem surer than it is.
_SHARPNESS, _FLOOR = 0.95, 1e-4
# How much of the common spectrum's slope is taken out before sensors are compared.
_WHITENING = 0.85
# Sensors with like profiles also stray from them alike. At a harmonic that stands this many times
# above the rest, the profile counts as much as this many more samples.
_PROFILE_POWER, _PROFILE_SAMPLES = 3.0, 2.0
_FEW = 4
# The kernels' greatest weight. They earn it between these gains in log-likelihood for each step.
_KERNEL, _WORTH = 0.55, (-0.005, 0.02)
# No training lets them have more weight than this, nor any bin more precision than the second.
_MOST_KERNEL, _STIFFEST = 0.95, 1e5
# The days that a DFT must span for its bins to be taken as they are.
_RESOLVED = 4


@part
class Spectrum(NamedTuple):
    """The power of a component at a frequency is the product of three factors.

    Attributes:
        bases: The components of each band, as columns.
        levels: Their variances.
        shapes: Each component's smooth factor, at knots in frequency.
        common: The factor that all share, peaks included. A stored one lies on ``GRID``, so that it
            serves every length; one that is in use has an entry for each bin.
        kernel: What the series' own kernels add to that. None in a group of many.
        members: The rows that share these components. Spare places hold the number of rows.
    """

    bases: Annotated[Array, Axes("group band member member")]
    levels: Annotated[Array, Axes("group band member")]
    shapes: Annotated[Array, Axes(f"group member {SHAPE_KNOTS}")]
    common: Annotated[Array, Axes(f"group {GRID}")]
    kernel: Kernel | None
    members: Annotated[Array, Axes("group member", np.int32)]

    def power(self, length: int) -> Array:
        """Return ``(components, bins)`` for a DFT of this length."""
        shapes = matmul(self.shapes, _knots(length, self.shapes.dtype).spread)
        power = _by_bin(self.levels, length) * shapes * self.common[None]
        raised = xp.exp(_SHARPNESS * xp.log(power))  # ** is slow in NumPy
        return xp.maximum(power, raised) + _FLOOR

    def precision(self, length: int, period: int | None, shift: Array | float = 0.0) -> Array:
        """Return ``(1 - γ)/p + γ·|k̂|²`` of a stored one, with γ moved by a ``shift``.

        The bins of a short DFT are wider than a peak, so each gets the mean power of finer ones.
        """
        parts = -(-_RESOLVED * day_or_like(period) // length) | 1
        fine = self._precision(parts * length, period, shift)
        if parts == 1:
            return fine
        power = xp.pad(1 / fine, [(0, 0), (parts // 2, parts // 2)], "reflect")
        return 1 / power[:, : parts * (length // 2 + 1)].reshape(len(fine), -1, parts).mean(2)

    def _precision(self, length: int, period: int | None, shift: Array | float) -> Array:
        smooth, kernel = 1 / self.for_length(length).power(length), self.kernel
        if kernel is None:
            return smooth
        # A component's k̂ is that of its series.
        gain = across((self.bases**2).mT, gains(kernel.taps, length, period))
        sharp = xp.minimum(_by_bin(kernel.scales, length) * gain, _STIFFEST)
        share = xp.where(kernel.scales.any(), xp.clip(kernel.weight + shift, 0, _MOST_KERNEL), 0)
        return smooth + share * (sharp - smooth)

    def stored(self, length: int) -> "Spectrum":
        """Move the common factor from the bins of this length onto the grid."""
        return self._replace(common=_rebin(self.common, _bin_edges(length), _grid_edges()))

    def for_length(self, length: int) -> "Spectrum":
        """Move the common factor from the grid onto the bins of this length."""
        return self._replace(common=_rebin(self.common, _grid_edges(), _bin_edges(length)))


class Evidence(NamedTuple):
    """DFTs ``(sensors, batch, 2, bins)`` that a spectrum is fitted to.

    Attributes:
        fill: The data's fill, less the calendar.
        profile: The calendar.
        recovered: The fills of probes: series drawn from the model, with the data's gaps.
        lost: What those fills lack.
    """

    fill: Array
    profile: Array
    recovered: Array
    lost: Array


def fit_spectrum(
    old: Spectrum,
    evidence: Evidence,
    probed: Array,
    sensors: Array,
    steps: Array,
    length: int,
    period: int | None,
) -> tuple[Spectrum, Array]:
    """Refit to a fill of this many sensors and steps. If ``probed``, ``old`` gave the probes.

    Also return the share of each power that a fill recovers.
    """
    fill, profile, recovered, lost = evidence
    bins, dtype = fill.shape[-1], fill.dtype
    completed = xp.concatenate([fill, lost * lost.shape[1] ** -0.5], 1)
    pooled = (completed**2).sum((0, 1, 2)) / sensors + 1e-8
    common = along_bins(bins, _WIDTH, dtype).smooth(pooled)
    lit = xp.maximum(steps, 1) / length
    bases, levels = old.bases, xp.ones_like(old.levels)
    if len(fill) > 1:
        usual = (profile**2).sum((0, 1, 2)) / sensors + _PROFILE_POWER * pooled
        prior = profile * xp.sqrt(_PROFILE_SAMPLES * pooled / usual)[None, None, None]
        slope = ((sensors * pooled + 2 * common) / (sensors + 2)) ** (-_WHITENING / 2)
        whitened = xp.concatenate([completed, prior], 1) * slope[None, None, None]
        bases, levels = fit_bases(whitened, sensors, steps / 2 + 1)

    powers = (rotate(bases, xp.concatenate([fill, recovered], 1)) ** 2).sum(2)
    overlaps, before = matmul(bases.mT, old.bases) ** 2, old.power(length)
    drawn = [
        matmul(o, before[:, band])
        for o, band in zip(overlaps, bands(bins, len(bases)), strict=True)
    ]
    has_data = (np.arange(len(fill), dtype=dtype) < sensors).astype(dtype)[:, None]
    share = xp.where(probed, powers[:, 1:].mean(1) / (xp.hstack(drawn) + 1e-20), has_data * lit)
    excess = powers[:, 0] / _by_bin(levels, length)

    common = _refine_common(common / lit, excess.sum(0), share.sum(0), sensors, lit, length, period)
    apart = abs(np.arange(SHAPE_KNOTS)[:, None] - np.arange(SHAPE_KNOTS)[None])
    knots = matmul(_knots(length, dtype).gather, (_LEAN**apart).astype(dtype))
    shapes = (matmul(excess / common[None], knots) + _PRIOR_COMPONENT) / (
        matmul(share, knots) + _PRIOR_COMPONENT
    )
    shapes = shapes if len(fill) > 1 else xp.ones_like(shapes)
    return old._replace(bases=bases, levels=levels, shapes=shapes, common=common), share


def with_kernel(
    spectrum: Spectrum, fill: Array, share: Array, steps: Array, period: int | None
) -> Spectrum:
    """Learn the kernels from a fill of so many steps, which recovers this ``share`` of each power.

    They get as much weight as they raise its likelihood beyond what their taps could by chance.
    """
    assert spectrum.kernel
    length, dtype = fill.shape[1], fill.dtype
    c = dft(steadied(fill))
    taps = fit_taps((c**2).sum(1) * length / xp.maximum(steps, 1), length, steps, period)
    gain = across((spectrum.bases**2).mT, gains(taps, length, period))
    share = xp.clip(along_bins(c.shape[-1], _WIDTH, dtype).smooth(share), 0.02, 1)
    found = (rotate(spectrum.bases, c) ** 2).sum(1)
    scales = xp.stack(
        [
            (share[:, band].sum(1) + 3) / ((found * gain)[:, band].sum(1) + 3)
            for band in bands(c.shape[-1], len(spectrum.bases))
        ]
    )

    def whittle(precision: Array) -> Array:
        misfit = (found / share * precision).mean(1)
        return (xp.log(precision).mean(1) - xp.log(misfit + 1e-20)).mean()

    smooth = 1 / spectrum.power(length)
    better = whittle(smooth + _by_bin(scales, length) * gain) - whittle(smooth)
    better = better - TAPS / xp.maximum(steps, 1)
    weight = _KERNEL * xp.clip((better - _WORTH[0]) / (_WORTH[1] - _WORTH[0]), 0, 1)
    return spectrum._replace(
        kernel=spectrum.kernel._replace(taps=taps, scales=scales, weight=weight)
    )


def _refine_common(
    common: Array,
    found: Array,
    share: Array,
    sensors: Array,
    lit: Array,
    length: int,
    period: int | None,
) -> Array:
    """Correct from coarse to fine by MacKay's update: found over expected power.

    ``share`` is how much of each bin's power a fill recovers, summed over the components, and
    ``lit`` the share of the DFT's length that holds data.
    """

    def ratio(total: Callable[[Array], Array], prior: Array | float) -> Array:
        return (total(found / common) + prior) / (total(share) + prior)

    wide = along_bins(len(common), _WIDTH, common.dtype)
    common = common * matmul(ratio(lambda a: matmul(a, wide.gather), _PRIOR_SHAPE), wide.spread)
    if period and length >= 3 * period:
        # A profile that drifts puts power beside every harmonic of the day.
        days = length // period
        offset = np.arange(len(common), dtype=np.int32) % days
        distance = xp.minimum(offset, days - offset).astype(common.dtype)
        near = growing(distance, days // 2, 0.5, 2.0).spread
        common = common * matmul(ratio(lambda a: matmul(near, a), _PRIOR_DAILY), near)
    peak = xp.maximum(ratio(lambda a: a, _PRIOR_PEAK * lit * sensors**0.6) - 1, 0)
    chance = (_PEAK if period else _PEAK_ALONE) ** 2 / sensors
    return common * (1 + peak * peak**2 / (peak**2 + chance))


def _knots(length: int, dtype: np.dtype) -> Windows:
    return growing(xp.arange(length // 2 + 1, dtype=dtype) / length, 0.5, _WIDTH, _LOWEST)


def _by_bin(levels: Array, length: int) -> Array:
    sizes = [band.stop - band.start for band in bands(length // 2 + 1, len(levels))]
    return xp.take(levels.T, np.repeat(np.arange(len(levels), dtype=np.int32), sizes), 1)


def _bin_edges(length: int) -> np.ndarray:
    return np.concatenate([[0], (np.arange(length // 2) + 0.5) / length, [0.5]])


def _grid_edges() -> np.ndarray:
    return np.linspace(0, 1, GRID + 1) ** 2 / 2


def _rebin(density: Array, edges: np.ndarray, wanted: np.ndarray) -> Array:
    """Average over other intervals. Sampling would miss a peak, or blow it up to a bin's width."""
    cuts = np.union1d(edges, wanted)
    source, target = (np.searchsorted(e, cuts[:-1], "right") - 1 for e in (edges, wanted))
    share = (np.diff(cuts) / np.diff(wanted)[target]).astype(density.dtype)
    parts = xp.pad(density[source.astype(np.int32)] * share, (0, 1))
    # Gathered, since a GPU adds scattered values in no fixed order. Few cells have many parts.
    counts = np.bincount(target, minlength=len(wanted) - 1)
    firsts, sums, order = counts.cumsum() - counts, [], []
    for cells in (np.flatnonzero(counts <= _FEW), np.flatnonzero(counts > _FEW)):
        k = np.arange(counts[cells].max(initial=0))[None]
        index = np.where(k < counts[cells, None], firsts[cells, None] + k, len(source))
        sums.append(parts[index.astype(np.int32)].sum(1))
        order.append(cells)
    return xp.concatenate(sums)[np.argsort(np.concatenate(order)).astype(np.int32)]
