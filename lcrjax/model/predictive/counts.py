"""Low counts: where most slots hold 0 or 1, neither rounding nor a normal law will do."""

import numpy as np

from lcrjax.backends.blocks import Selection
from lcrjax.core import control, xp
from lcrjax.core.chance import ndtr
from lcrjax.core.xp import Array
from lcrjax.model.state.days import Slots, look_up
from lcrjax.model.state.kinds import LOW, MOST

# The least mean: no slot is certain to stay empty.
_LEAST = 0.003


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
    cells = Selection.of(wanted, x, normal)

    def counted() -> Array:
        own = map(cells.take, (normal.astype(x.dtype), xp.where(wanted, mean, 0), alpha))
        return cells.put(count_at(*own), x)

    return control.cond(control.anywhere(wanted.any()), counted, lambda: x)


def dispersion(y: Array, clock: Array, period: int | None) -> Array:
    """Return each row's α in ``variance = mean + α·mean²``. It is 0 for Poisson's law."""
    seen = xp.isfinite(y)
    mean = look_up(Slots.of(y, seen, clock, period or 1).pooled(1).mean(1e-3), clock)
    excess, size = (
        xp.where(seen, a, 0).sum(1, keepdims=True) for a in ((y - mean) ** 2 - y, mean**2)
    )
    return xp.clip(excess / (size + 10), -1, 4)


def count_variance(mean: Array, alpha: Array) -> Array:
    """Return that of a count."""
    mean, growth = _parameters(mean, alpha)
    return mean * (1 + growth)


def count_log_prob(others: Array, y: Array, mean: Array, alpha: Array, wanted: Array) -> Array:
    """Return the log probability of the ``wanted`` counts, and ``others`` in the other cells."""
    wanted = wanted & (mean < MOST / 3)

    def counted() -> Array:
        own, growth = _parameters(xp.where(wanted, mean, 1), alpha)

        def add(i: Array, total: Array) -> Array:
            k = i.astype(y.dtype)
            ratio = xp.maximum(own + growth * k, _LEAST) / ((k + 1) * (1 + growth))
            # The last term stands for all that follow it.
            times = xp.clip(y - k, 0, xp.where(i == MOST - 1, np.inf, 1).astype(y.dtype))
            return total + times * xp.log(ratio)

        found = control.fori_loop(MOST, add, -own * xp.log1p(growth) / growth)
        return xp.where(wanted, found, others)

    return control.cond(control.anywhere(wanted.any()), counted, lambda: others)


def _parameters(mean: Array, alpha: Array) -> tuple[Array, Array]:
    """Return the mean, and the share by which the variance exceeds it."""
    mean = xp.clip(mean, _LEAST, MOST / 3)
    growth = xp.maximum(alpha * mean, -0.95)
    return mean, xp.where(abs(growth) < 1e-3, 1e-3, growth)


def count_at(normal: Array, mean: Array, alpha: Array) -> Array:
    """Return the count that is as rare as a standard normal's value.

    Its law is negative binomial, or binomial if ``alpha`` is negative.
    """
    mean, growth = _parameters(*xp.stop_gradient((mean, alpha)))
    first = xp.exp(-mean * xp.log1p(growth) / growth)
    share = xp.minimum(ndtr(normal), 0.9999)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < MOST) & (carry[2] > 0).any()

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, chance, left, count = carry
        chance = chance * (mean + growth * k) / ((k + 1) * (1 + growth))
        more = (left > 0) & (chance > 0)
        return k + 1, chance, xp.where(more, left - chance, 0), count + more.astype(count.dtype)

    left = xp.stop_gradient(share) - first
    start: tuple[Array, ...] = (
        xp.zeros_like(left, shape=()),
        first + 0 * left,
        left,
        xp.zeros_like(left),
    )
    return control.while_loop(unfinished, step, start)[3]
