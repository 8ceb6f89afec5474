"""The paper's algorithm without JAX: as it is printed, and as fast as SciPy allows."""

from collections.abc import Callable

import numpy as np
import scipy.fft


def _laplacian_power(tau: int, period: int, bins: int) -> np.ndarray:
    angle = 2 * np.pi * np.outer(np.arange(1, tau + 1), np.arange(bins)) / period
    return (2 - 2 * np.cos(angle)).sum(0) ** 2


def paper_method(
    y: np.ndarray,
    *,
    lam: float,
    gamma: float,
    eta: float,
    tau: int,
    iterations: int,
    ndim: int = 1,
    flip: bool = False,
    after_step: Callable[[], object] = tuple,
) -> np.ndarray:
    """Algorithms 1 and 2 in NumPy: problem by problem, float64, complex FFTs, mirrored copies."""
    result = np.empty(y.shape)
    for index in np.ndindex(y.shape[:-ndim]):
        data = y[index].astype(float)
        for axis in range(ndim if flip else 0):
            data = np.concatenate([data, np.flip(data, axis)], axis)
        gap = np.isnan(data)
        data[gap] = 0
        curvature = lam + gamma * _laplacian_power(tau, data.shape[-1], data.shape[-1])
        threshold = data.size / curvature
        x = z = w = data
        for _ in range(iterations):
            h = np.fft.fftn(lam * z - w) / curvature
            x = np.fft.ifftn(h * (1 - threshold / np.maximum(abs(h), threshold))).real
            z = x + w / lam
            z = np.where(gap, z, (lam * z + eta * data) / (lam + eta))
            w = w + lam * (x - z)
            after_step()
        result[index] = x[tuple(map(slice, y.shape[-ndim:]))]
    return result


def tuned_scipy(
    y: np.ndarray,
    *,
    lam: float,
    gamma: float,
    eta: float,
    tau: int,
    iterations: int,
    ndim: int = 1,
    flip: bool = False,
) -> np.ndarray:
    """The same steps in float32 on all cores: real FFTs or DCTs, one state array, work in place."""
    shape, axes = y.shape[-ndim:], tuple(range(-ndim, 0))
    forward, inverse = (
        (scipy.fft.dctn, scipy.fft.idctn) if flip else (scipy.fft.rfftn, scipy.fft.irfftn)
    )
    bins = shape[-1] if flip else shape[-1] // 2 + 1
    gain = (lam / (lam + gamma * _laplacian_power(tau, shape[-1] * (1 + flip), bins))).astype("f4")
    threshold = np.float32(np.prod(shape) * (1 + flip) ** ndim / lam)
    data = np.nan_to_num(y).astype(np.float32)
    pull = np.where(np.isnan(y), 0, eta / (lam + eta)).astype(np.float32)
    x = v = data * np.float32(1 + 1 / lam)
    move = data - v  # z - v
    for _ in range(iterations):
        c = forward(v + 2 * move, axes=axes, workers=-1, overwrite_x=True)
        factor = np.maximum(abs(c), threshold)
        np.divide(-threshold, factor, out=factor)
        factor += 1
        factor *= gain
        c *= factor
        x = inverse(c, s=shape, axes=axes, workers=-1, overwrite_x=True)
        np.subtract(x, move, out=v)
        np.subtract(data, v, out=move)
        move *= pull
    return x
