"""Make fills obey sums such as ``total = east + west``."""

import collections
import functools

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.xp import Array, matmul

Sums = tuple[tuple[int, ...], ...]


def reconcile(sums: Sums, x: Array, y: Array, low: Array, high: Array, unit: Array) -> Array:
    """Move the fills as little as will do. Noisier series move more.

    ``low`` and ``high`` are each series' bounds, and ``unit`` is as for ``rounded``.
    """
    for rows, matrices in _systems(sums):
        own, free = x[rows].swapaxes(1, 2), xp.isnan(y[rows]).swapaxes(1, 2)
        changes = xp.nan_to_num(abs(xp.diff(xp.stop_gradient(own), axis=1))).sum(1, keepdims=True)
        variance = xp.maximum((changes / (changes.max(2, keepdims=True) + 1e-30)) ** 2, 1e-4)
        wide = xp.widest(x)
        limits = [a[rows].swapaxes(1, 2).astype(wide) for a in (low, high, unit)]
        matrices = matrices.astype(wide)
        own = _follow(matrices, own.astype(wide))
        own = _settle(matrices, own, free & (own == own), variance.astype(wide), *limits)
        own = _exact(matrices, own.astype(x.dtype), free)
        x = xp.scatter(x, rows, own.swapaxes(1, 2))
    return x


def determined(sums: Sums, gap: Array) -> Array:
    """Mark the gaps that readings settle."""
    found = xp.zeros_like(gap)
    for rows, matrices in _systems(sums):
        members = abs(matrices).astype(np.float32)
        alone = matmul(members, gap[rows].astype(np.float32)) == 1
        found = xp.scatter(found, rows, matmul(members.mT, alone.astype(np.float32)) > 0)
    return found & gap


def rounded(x: Array, unit: Array) -> Array:
    """Round to multiples of ``1/unit``, where that is not NaN."""
    scale = xp.nan_to_num(unit, nan=1)
    return xp.where(xp.isnan(unit), x, xp.round(x * scale) / scale + 0.0)  # no negative zero


@functools.lru_cache(8)
def _systems(sums: Sums) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the rows and the matrices of the sets of sums that share series, by their shape."""
    if not sums:
        return []
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    identity = np.repeat(np.arange(len(sums)), list(map(len, sums)))
    signs = np.concatenate([[-1] + [1] * (len(own) - 1) for own in sums])
    matrix = sparse.csr_array((signs, (identity, np.concatenate(sums))))
    count, system = connected_components(abs(matrix) @ abs(matrix).T)
    by_shape = collections.defaultdict(list)
    for own in (matrix[np.flatnonzero(system == i)] for i in range(count)):
        rows = np.unique(own.indices).astype(np.int32)
        by_shape[own.shape[0], len(rows)].append((rows, own[:, rows].toarray()))
    return [tuple(map(np.stack, zip(*same, strict=True))) for same in by_shape.values()]  # type: ignore[misc]


def _follow(matrices: Array, x: Array) -> Array:
    """Give a series without any data the value that the others imply."""
    count = matrices.shape[1]

    def one(i: Array, x: Array) -> Array:
        identity = xp.take(matrices, i % count, 1)[:, None]
        empty = xp.isnan(x) & (identity != 0)
        rest = (xp.nan_to_num(x) * identity).sum(2, keepdims=True)
        return xp.where(empty & (empty.sum(2, np.int32, keepdims=True) == 1), -rest * identity, x)

    return control.cond(
        control.anywhere(xp.isnan(x).any()), lambda: control.fori_loop(count**2, one, x), lambda: x
    )


def _settle(
    matrices: Array, x: Array, free: Array, variance: Array, low: Array, high: Array, unit: Array
) -> Array:
    """Project ``(system, time, series)``, and fix one value at a time: at its bound, or rounded."""
    empty, unit = xp.isnan(x), unit.max(2, keepdims=True)
    usable = matmul(empty.astype(x.dtype), abs(matrices).mT) == 0
    system = xp.where(usable[..., None], matrices[:, None], 0)

    def fix(x: Array, free: Array) -> tuple[Array, Array]:
        weighted = system * xp.where(free, variance, 0)[:, :, None]
        normal, miss = matmul(weighted, system.mT), matmul(system, x[..., None])
        if normal.shape[-1] == 1:
            pull = miss / xp.where(normal > 0, normal, 1)
        else:
            pull = matmul(xp.pinv(normal, rtol=10 * np.finfo(x.dtype).eps, hermitian=True), miss)
        x = x - (weighted * pull).sum(2)
        inside = xp.clip(x, low, high)
        first = xp.where(free, abs(inside - x) + 1e-9 / variance, -1).argmax(2, keepdims=True)
        chosen = free & (first.astype(np.int32) == xp.iota(x.shape))
        return xp.where(chosen, rounded(inside, unit), x), free & ~chosen

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return control.cond(control.anywhere(carry[1].any()), lambda: fix(*carry), lambda: carry)

    return xp.where(empty, np.nan, control.fori_loop(x.shape[2], step, (xp.nan_to_num(x), free))[0])


def _exact(matrices: Array, x: Array, free: Array) -> Array:
    """Add up each filled total from its parts, so that floating point agrees too."""
    for identity in matrices.swapaxes(0, 1)[:, :, None]:
        added = xp.cumsum(xp.where(identity > 0, x, 0), 2)[..., -1:]
        x = xp.where(free & (identity < 0) & (abs(added - x) <= 1e-6 * abs(x)), added, x)
    return x
