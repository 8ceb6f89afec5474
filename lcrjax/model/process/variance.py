"""Each cell's variance given the readings of all others, in closed form.

An exact answer would need a solve for each cell. Two cases have nearly exact ones: a series alone,
and a series whose partners are all in view. In both it is a stationary process, whose forecast
errors follow from its spectrum by Kolmogorov's factorisation. A cell lies between the two by the
share of its partners that is in view.
"""

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.interpolation import neighbours, others
from lcrjax.core.xp import Array, matmul
from lcrjax.model.process.basis import bands
from lcrjax.model.process.posterior import Prior

# Partners overlap, so the first that are in view tell most. This fitted the variance of many draws
# best, on five networks with five kinds of gap; 3 to 8 do nearly as well.
_OVERLAP = 5.0


def distances(seen: Array) -> tuple[Array, Array]:
    """Return the steps from each cell to the last and to the next other reading of its series.

    Where there is none, that is the series' length.
    """
    before, after = others(*neighbours(seen))
    step, steps = xp.iota(seen.shape), seen.shape[1]
    return xp.where(before < 0, steps, step - before), xp.where(after == steps, steps, after - step)


def conditional_variance(
    prior: Prior, seen: Array, reach: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return each cell's variance, and the share of its partners in view.

    ``reach`` holds the ``distances`` of ``seen``.
    """
    parts = list(zip(prior.bases, bands(prior.power.shape[1], len(prior.bases)), strict=True))
    alone, precision = (
        xp.hstack([matmul(u**2, a[:, band]) for u, band in parts])
        for a in (prior.power, 1 / prior.power)
    )
    spectra = xp.stack([alone + 1e-12, 1 / (precision + 1e-12)])
    far, near = control.in_turn(lambda spectrum: _between(spectrum, *reach), spectra)

    coupling = sum(matmul(u * (1 / prior.power[:, band]).sum(1)[None], u.T) for u, band in parts)
    own = xp.diagonal(coupling) + 1e-12
    partial = xp.where(
        np.eye(len(own), dtype=bool), 0, coupling / own[None] * coupling / own[:, None]
    )
    weights = (partial + 1e-9) / (partial + 1e-9).sum(1, keepdims=True)
    visible = xp.minimum(matmul(weights, seen.astype(weights.dtype)), 1)
    return near + xp.maximum(far - near, 0) * (1 - visible) / (1 + _OVERLAP * visible), visible


def _between(spectrum: Array, since: Array, until: Array) -> Array:
    """Return the variance of a stationary process between readings so many steps away."""
    length = since.shape[1]
    lag = np.arange(length)
    causal = np.where((lag == 0) | (2 * lag == length), 0.5, 2 * lag < length).astype(
        spectrum.dtype
    )
    cepstrum = xp.irfft(xp.as_complex(xp.log(spectrum), xp.zeros_like(spectrum)), length)
    response = xp.irfft(xp.exp(xp.rfft(cepstrum * causal[None])), length)
    forecast = xp.cumsum(response**2, 1)
    floor = 1 / forecast[:, -1:]
    gain = xp.maximum(1 / forecast - floor, 0) + 1e-12 * floor
    # The two sides tell more or less together than their sum. Next to both, the answer is known.
    exact = (1 / spectrum).mean(1, keepdims=True)
    synergy = xp.maximum((exact - floor) / gain[:, :1] - 2, -1)
    left, right = xp.pick(gain, since - 1), xp.pick(gain, until - 1)
    return 1 / (floor + left + right + synergy * xp.sqrt(left) * xp.sqrt(right))
