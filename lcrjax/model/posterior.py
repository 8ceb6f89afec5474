"""The mean of a Gaussian process given the observed cells, by ADMM, and draws from its prior."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcrjax.core import Splitting, State, iterate, step
from lcrjax.model.basis import dft, filtered, inverse_dft, rotate
from lcrjax.solvers.solve import RELAXATION

# A step settles the coefficients whose power is near 1/λ. So λ rises from _FIRST over the largest
# power to _LAST over the typical one. It rises fastest at first, by the exponent _CURVE.
_FIRST, _LAST, _CURVE = 5.0, 1.5, 0.8
# Steps between two tests of convergence.
_BLOCK = 10


class Prior(NamedTuple):
    """Independent coefficients in these bases, with ``power``, ``(components, bins)``.

    Only the first ``rank`` components hold data.
    """

    bases: Array
    power: Array
    rank: Array

    def draw(self, seed: Array, count: int, length: int) -> Array:
        """Return ``(sensors, count, length)`` with this covariance.

        Signs are cheaper than Gaussians. They are drawn per sensor, so that an eigenvector's
        arbitrary sign cannot change them.
        """
        signs = _signs(seed, (len(self.power), count, 2, length // 2 + 1), self.power.dtype)
        c = rotate(self.bases, signs) * jnp.sqrt(self.power / 2)[:, None, None]
        return inverse_dft(rotate(self.bases.mT, c), length)

    def energy(self, x: Array) -> Array:
        """Return ``½·Σ|c|²/p`` over the full DFT of ``(sensors, time)``."""
        power = (rotate(self.bases, dft(x)) ** 2).sum(1) / self.power
        k = lax.broadcasted_iota(jnp.int32, power.shape, 1)
        return jnp.where((k == 0) | (2 * k == x.shape[-1]), power / 2, power).sum()


def condition(
    prior: Prior,
    y: Array,
    seen: Array,
    eta: Array,
    state: State,
    sweep: int,
    steps: int,
    tol: float | None = None,
) -> tuple[State, Array, Array]:
    """Minimise ``prior.energy(x) + η/2·‖P(x - y)‖²`` for ``(sensors, batch, time)``.

    λ reaches its last value once ``state`` has taken ``sweep`` steps. Return the state, x, and the
    root mean square of the last ``x - z``.
    """
    logs, dtype = jnp.log(prior.power), y.dtype
    used = lax.iota(dtype, len(logs)) < prior.rank
    last = jnp.log(_LAST) - jnp.where(used, logs.mean(1), 0).sum() / jnp.maximum(prior.rank, 1)
    first = jnp.minimum(jnp.log(_FIRST) - logs.max(), last)

    def penalty(done: Array) -> Array:
        progress = jnp.minimum(done.astype(dtype) / max(sweep - 1, 1), 1)
        return jnp.exp(first + (last - first) * progress**_CURVE)

    def advance(state: State) -> tuple[State, Array]:
        lam, following = penalty(state.steps), penalty(state.steps + 1)
        gain = lam * prior.power / (1 + lam * prior.power)
        # The sweep's last step is a plain one, since over-relaxation overshoots.
        relaxation = jnp.where(state.steps == sweep - 1, 1, RELAXATION).astype(dtype)
        problem = Splitting(
            y, seen, lambda u: filtered(prior.bases, gain, u), lam / (lam + eta), relaxation
        )
        new, x, z = step(problem, state)
        # v - y is the multiplier times (1/λ + 1/η), so it follows a change of λ.
        ratio = (1 / following + 1 / eta) / (1 / lam + 1 / eta)
        return new._replace(v=jnp.where(seen, y + (new.v - y) * ratio, new.v)), (
            (x - z) ** 2
        ).mean()

    if tol is None:
        state, squares = iterate(advance, state, steps)
        square = squares[-1]
    else:
        limit = state.steps + steps

        def block(carry: tuple[State, Array]) -> tuple[State, Array]:
            size = jnp.minimum(_BLOCK, limit - carry[0].steps)
            return lax.fori_loop(0, size, lambda _, c: advance(c[0]), carry)

        def unfinished(carry: tuple[State, Array]) -> Array:
            done = carry[0].steps
            return (done < limit) & ((carry[1] > tol**2) | (done < sweep))

        state, square = lax.while_loop(unfinished, block, (state, jnp.full((), jnp.inf, dtype)))
    lam = penalty(state.steps)
    return state, jnp.where(seen, y + (state.v - y) * (lam / (lam + eta)), state.v), square


def _signs(seed: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Hash each entry's place to ±1. ``jax.random`` would take a tenth of the learning's time."""
    word = (seed + 1).astype(jnp.uint32)
    for axis in range(len(shape)):
        sizes = [n if i == axis else 1 for i, n in enumerate(shape)]
        word = word * np.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, sizes, axis)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            word = (word ^ word >> 15) * np.uint32(multiplier)
    return 2 * (word >> 31).astype(dtype) - 1
