"""Low counts: where most slots hold 0 or 1, neither rounding nor a normal law will do."""

import functools

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array

#: A cell is a low count below this mean. So is a series with nine tenths of its readings below it.
LOW = 4.0
# The largest count that is drawn, and the least mean: no slot is certain to stay empty.
MOST, _LEAST = 40, 0.003


def round_counts(x: Array, row: Array, counts: Array) -> Array:
    """Round the low fills of ``counts``, each with what those before it in its row left over."""
    low = counts & (x < LOW)
    own, row = np.maximum(x[low], 0).astype(float), row[low]
    running, first = own.cumsum(), np.searchsorted(row, row)
    running -= (running - own)[first]
    return xp.scatter(x, low, np.floor(running + 0.5) - np.floor(running - own + 0.5))


def as_counts(x: Array, mean: Array, normal: Array, alpha: Array, wanted: Array) -> Array:
    """Replace the ``wanted`` cells by counts around ``mean``, as rare as ``normal``."""
    wanted = wanted & (mean < MOST / 3)
    if xp.is_jax(x, mean, normal):
        counted = functools.partial(
            count_at, normal.astype(x.dtype), xp.where(wanted, mean, 0), alpha
        )
        return xp.cond(xp.anywhere(wanted.any()), lambda: xp.where(wanted, counted(), x), lambda: x)
    cells = np.nonzero(wanted)
    own = (np.broadcast_to(a, x.shape)[cells].astype(np.float32) for a in (normal, mean, alpha))
    x[cells] = count_at(*own)
    return x


def dispersion(y: Array, mean: Array, seen: Array) -> Array:
    """Return each row's α in ``variance = mean + α·mean²``. It is 0 for Poisson's law."""
    excess, size = (
        xp.where(seen, a, 0).sum(1, keepdims=True) for a in ((y - mean) ** 2 - y, mean**2)
    )
    return xp.clip(excess / (size + 10), -1, 4)


def count_at(normal: Array, mean: Array, alpha: Array) -> Array:
    """Return the count that is as rare as a standard normal's value.

    Its law is negative binomial, or binomial if ``alpha`` is negative.
    """
    mean = xp.clip(xp.stop_gradient(mean), _LEAST, MOST / 3)
    growth = xp.maximum(xp.stop_gradient(alpha) * mean, -0.95)
    growth = xp.where(abs(growth) < 1e-3, 1e-3, growth)
    first = xp.exp(-mean * xp.log1p(growth) / growth)
    # The normal's distribution function, to within 2e-4.
    share = xp.minimum(1 / (1 + xp.exp(-1.5976 * normal - 0.070566 * normal**3)), 0.9999)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < MOST) & (carry[2] > 0).any()

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, chance, left, count = carry
        chance = chance * (mean + growth * k) / ((k + 1) * (1 + growth))
        more = (left > 0) & (chance > 0)
        return k + 1, chance, xp.where(more, left - chance, 0), count + more.astype(count.dtype)

    left = xp.stop_gradient(share) - first
    start = xp.zeros_like(left, shape=()), first + 0 * left, left, xp.zeros_like(left)
    return xp.while_loop(unfinished, step, start)[3]
