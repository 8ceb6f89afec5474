"""What its place says of a series, before any reading: ordinary kriging from its neighbours.

The covariance falls exponentially with distance. Its rate and its nugget are those that best
predict each known series from the others, and a series that its own neighbours predict badly
counts less.
"""

from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.xp import Array, matmul
from lcrjax.model.state.parts import Axes, part

_RATES, _NUGGETS = (0.02, 0.1, 0.3, 0.7, 1.2, 2.0, 3.5), (0.004, 0.03, 0.1, 0.25, 0.6, 1.5)
# The steps that show how series agree, and the series that choose the rate and the nugget.
_STEPS, _JUDGES = 1024, 256


class Neighbours(NamedTuple):
    """The series that may inform each one.

    Attributes:
        rows: Their rows, ``(series, neighbours)``; its own row where there are no more.
        apart: The distances among a series, which comes first, and those. Near 1 is usual.
    """

    rows: Array
    apart: Array


@part
class Kriging(NamedTuple):
    """Each series as a weighted sum of others.

    Attributes:
        rows: Those others.
        weights: Theirs. They add up to 1, or are all 0 if a series has none.
        doubt: The standard deviations of the error's mean and of the rest.
    """

    rows: Annotated[Array, Axes("series neighbour", np.int32)]
    weights: Annotated[Array, Axes("series neighbour")]
    doubt: Annotated[Array, Axes("series 2")]

    def __call__(self, x: Array) -> Array:
        """Return the estimates from ``(series, time)``, which has no gap in a known series."""
        total = weighted_rows(x, self.rows, self.weights)
        return xp.where(self.weights.any(1, keepdims=True), total, np.nan)

    @property
    def placed(self) -> Array:
        """Whether each series has neighbours, which have shown how far it may err."""
        return self.weights.any(1) & xp.isfinite(self.doubt[:, 0])

    def for_rows(self, count: int) -> "Kriging":
        """Return the same for so many rows. The cosine of an angle has no neighbours."""
        return Kriging(*(xp.pad(a, [(0, count - len(a)), (0, 0)]) for a in self))


def weighted_rows(x: Array, rows: Array, weights: Array) -> Array:
    """Return sums of some ``rows`` of ``x``, in which an empty one counts as 0."""

    def add(j: Array, total: Array) -> Array:
        row = xp.take(x, xp.take(rows, j, 1), 0)
        return total + xp.take(weights, j, 1)[:, None].astype(x.dtype) * xp.where(
            xp.isfinite(row), row, 0
        )

    return control.fori_loop(rows.shape[1], add, xp.zeros_like(x, shape=(len(rows), x.shape[1])))


def fit_kriging(x: Array, near: Neighbours) -> Kriging:
    """Fit to filled series, of which the unknown ones are NaN."""
    count, dtype = len(x), x.dtype
    # Unevenly spaced, so that the sample does not keep to one time of day.
    x = x[:, np.unique((np.arange(_STEPS) * 0.618034 % 1 * x.shape[1]).astype(np.int32))]
    known = xp.asarray(xp.isfinite(x).all(1))
    x = xp.where(known[:, None], x, 0)
    unit = abs(x).max() + 1e-30
    usable = xp.take(known, near.rows) & (near.rows != xp.iota(near.rows.shape, 0))
    tested = (known & usable.any(1)).astype(dtype)

    def products(own: tuple[Array, Array]) -> tuple[Array, Array]:
        differences = (xp.take(x, own[1], 0) - own[0][None]) / unit
        return matmul(differences, differences.T) / x.shape[1], differences.mean(1)

    gram, offset = control.in_turn(products, (x, near.rows))
    judges = np.s_[:: -(-count // _JUDGES)]
    choices = np.array([(rate, nugget) for rate in _RATES for nugget in _NUGGETS], dtype)

    def solve(choice: Any, noise: Array, rows: slice) -> tuple[Array, Array, Array]:
        own = choice[1] * xp.take(noise, near.rows[rows])
        weights, spread = _weights(near.apart[rows], usable[rows], choice[0], own)
        error = (matmul(weights[:, None], gram[rows])[:, 0] * weights).sum(1)
        return weights, spread + choice[1], xp.maximum(error, 0) * tested[rows]

    def loss(noise: Array, choice: Array) -> Array:
        return solve(choice, noise, judges)[2].sum()

    def local(a: Array) -> Array:  # the mean over a series' tested neighbours
        share = xp.take(tested, near.rows) * usable.astype(dtype)
        return (xp.take(a, near.rows) * share).sum(1) / (share.sum(1) + 1e-9)

    best: Array = np.array([1, 0.25], dtype)
    noise = xp.ones_like(tested)
    for _ in range(2):
        error = solve(best, noise, np.s_[:])[2]
        noise = xp.clip(error / (_typical(error, tested) + 1e-30), 0.03, 100)
        losses = control.in_turn(partial(loss, noise), choices + 0 * unit)
        best = xp.take(choices, xp.argmin(losses), 0)

    weights, spread, error = solve(best, noise, np.s_[:])
    level = (weights * offset).sum(1) ** 2 * tested
    # The neighbours' own errors give the size, and the distances say how it differs here.
    parts = xp.stack([local(a / spread) for a in (level, xp.maximum(error - level, 0))], 1)
    doubt = xp.sqrt(parts * spread[:, None]) * unit
    return Kriging(near.rows, weights, xp.where(local(tested)[:, None] > 0, doubt, np.inf))


def _weights(apart: Array, usable: Array, rate: Array, nugget: Array) -> tuple[Array, Array]:
    """Return the weights, and the variance that they leave."""
    mask = usable.astype(apart.dtype)
    variogram = -xp.expm1(-rate * apart) / xp.minimum(rate, 1)
    to_own = variogram[:, 0, 1:]
    # The covariance of the neighbours' differences from the series itself.
    covariance = to_own[:, :, None] + to_own[:, None] - variogram[:, 1:, 1:]
    diagonal = np.eye(mask.shape[1], dtype=mask.dtype)[None] * (nugget + 1 - mask)[:, None]
    system = covariance * mask[:, :, None] * mask[:, None] + diagonal
    weights = xp.solve(system, mask[..., None])[..., 0]
    total = xp.where(usable.any(1), weights.sum(1), 1)
    return weights / total[:, None], 1 / abs(total)


def _typical(error: Array, tested: Array) -> Array:
    return xp.exp((xp.log(error + 1e-12) * tested).sum() / (tested.sum() + 1e-9))
