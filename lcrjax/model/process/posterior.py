"""The mean of a Gaussian process given the observed cells, by ADMM, and draws from its prior."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.backends import sweep as in_place
from lcrjax.core import Splitting, State, control, iterate, step, xp
from lcrjax.core.admm import RELAXATION
from lcrjax.core.algebra import dft, inverse_dft
from lcrjax.core.chance import hashed, signs
from lcrjax.core.loop import Method
from lcrjax.core.transforms import Layout
from lcrjax.core.xp import Array, Either, Scalar
from lcrjax.model.process.basis import bands, filtered, rotate

# A step settles the coefficients whose power is near 1/λ. So λ rises from _FIRST over the largest
# power to _LAST over the typical one. It rises fastest at first, by the exponent _CURVE.
_FIRST, _LAST, _CURVE = 20.0, 1.5, 0.7
# Early in a sweep little of the fast band passes, so its components need not be told apart. In a
# large group that saves most of the rotations for so many tenths of the steps.
_EARLY = 6
# The logarithms of the range of λ at which the fewest steps are enough, and the most are needed.
_EASY, _HARD = 5.0, 8.0
# From a start that is near, the logarithm of λ rises by at most this much for each step.
_PACE = 1.2


class Shared(NamedTuple):
    """What all groups have in common in one draw: a ``share`` of their drift, over so many days."""

    seed: Array
    share: Array
    days: int

    def exchange(self, noise: Array) -> Array:
        """Put the network's noise for that share of the members' mean. The noise stays white."""
        size, share = math.sqrt(len(noise)), xp.stop_gradient(self.share)
        own = noise.sum(0, keepdims=True) / size
        common = signs(hashed(self.seed, 7), (*own.shape, 4), noise.dtype).sum(-1) / 2
        return noise + (xp.sqrt(share) * common + (xp.sqrt(1 - share) - 1) * own) / size


class Prior(NamedTuple):
    """Independent coefficients in these bases, with ``power``, ``(components, bins)``.

    Only the first ``rank`` components hold data.
    """

    bases: Array
    power: Array
    rank: Array

    def white(self, seed: Array, count: int, length: int, shared: Shared | None = None) -> Array:
        """Return the DFT of white noise, ``(sensors, count, 2, bins)``.

        Signs are cheaper than Gaussians. They are drawn per sensor, so that an eigenvector's
        arbitrary sign cannot change them.
        """
        c = signs(seed, (len(self.power), count, 2, length // 2 + 1), self.power.dtype)
        if shared is None:
            return c
        slow = 3 * shared.days // 2 + 1
        return xp.concatenate([shared.exchange(c[..., :slow]), c[..., slow:]], -1)

    def draw(self, c: Array, length: int) -> Array:
        """Turn ``white`` noise into ``(sensors, count, length)`` with this covariance."""
        # The first and the last bin are real. A GPU would let an imaginary part leak into the rest.
        real = 2 * np.arange(c.shape[-1]) % length == 0
        shares = np.sqrt([np.where(real, 1, 0.5), np.where(real, 0, 0.5)]).astype(c.dtype)
        c = rotate(self.bases, c) * xp.sqrt(self.power)[:, None, None] * shares[None, None]
        return inverse_dft(rotate(self.bases.mT, c), length)

    def given(self, known: Array) -> "Prior":
        """Return that of the rows ``xp.among`` the others, if these are known at every step.

        Their precision is a block of the whole one. Each band gets the basis that suits it best.
        """
        rows, bases, powers = xp.among(~known), [], []
        spare, rank = known[rows], self.rank - known.sum(dtype=self.rank.dtype)
        for basis, band in zip(
            self.bases, bands(self.power.shape[1], len(self.bases)), strict=True
        ):
            u, precision = xp.where(spare[:, None], 0, basis[rows]), 1 / self.power[:, band]
            usual = xp.stop_gradient(precision / precision.mean(0, keepdims=True)).mean(1)
            last = xp.where(np.eye(len(u), dtype=bool) & spare[None], 2 * usual.max(), 0)
            bases.append(xp.eigh(xp.matmul(u * usual[None], u.T) + last)[1])
            shares = xp.matmul(bases[-1].T, u) ** 2
            shares = shares + (1 - shares.sum(1, keepdims=True)) / len(basis)
            powers.append(1 / xp.matmul(shares, precision))
        return Prior(xp.stack(bases), xp.hstack(powers), rank)

    def fast_power(self) -> Array:
        """Return the components' greatest power at each bin of the last band.

        Any less would damp the strongest one, and leave a lost day with errors that last.
        """
        used = (np.arange(len(self.power), dtype=self.rank.dtype) < self.rank)[:, None]
        power = self.power[:, bands(self.power.shape[1], len(self.bases))[-1]]
        return xp.where(used, power, 0).max(0)

    def like_the_drift(self, noise: Array, shared: Shared) -> Array:
        """Correlate noise ``(sensors, n)`` as the slowest changes are. Its variance stays 1."""
        basis, power = self.bases[0], self.power[:, 1 : shared.days // 2 + 2].mean(1)
        root = xp.matmul(basis * xp.sqrt(power)[None], basis.T)
        size = xp.sqrt((root**2).sum(1, keepdims=True) + 1e-20)
        return xp.matmul(root / size, shared.exchange(noise))

    def filter(self, gain: Array, x: Array) -> Array:
        """Scale the coefficients of ``(sensors, batch, time)``."""
        return filtered(self.bases, gain, x)

    def energy(self, x: Either) -> Array:
        """Return ``½·Σ|c|²/p`` over the full DFT of ``(sensors, time)``."""
        power = (rotate(self.bases, dft(x)) ** 2).sum(1) / self.power
        k = xp.iota(power.shape)
        return xp.where((k == 0) | (2 * k == x.shape[-1]), power / 2, power).sum()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior(Method):
    """ADMM for ``prior.energy(x) + ½·Σ (x - y)²/noise`` on ``(sensors, batch, time)``.

    λ reaches its last value once the state has taken ``sweep`` steps.
    """

    prior: Prior
    y: Either
    seen: Either
    noise: Either
    # The logarithms of the first and the last λ.
    first: Either
    last: Either
    sweep: Scalar

    @classmethod
    def of(cls, prior: Prior, y: Either, seen: Either, noise: Either, sweep: Scalar) -> "Posterior":
        """Choose the penalties."""
        logs = xp.log(prior.power)
        used = np.arange(len(logs), dtype=y.dtype) < prior.rank
        last = math.log(_LAST) - xp.where(used, logs.mean(1), 0).sum() / xp.maximum(prior.rank, 1)
        sweep = xp.asarray(sweep, np.int32)
        first = xp.minimum(math.log(_FIRST) - logs.max(), last)
        return cls(prior, y, seen, noise, first, last, sweep)

    @property
    def layout(self) -> Layout:
        return Layout(self.y.shape[::2], batch_axis=1)

    def mean(self, start: Either, most: int, steps: Either | None = None) -> Either:
        """Return the estimate after ``most`` steps, or after fewer traced ``steps``."""
        taken: Scalar = np.zeros((), np.int32)
        state = State(start, taken)

        def advance(old: State) -> State:
            if steps is None:
                return self._advance(old)[0]
            return control.cond(old.steps < steps, lambda: self._advance(old)[0], lambda: old)

        if not in_place.suits(start):
            return self.estimate(iterate(lambda old: (advance(old), None), state, most)[0])
        if not isinstance(self.prior, Prior):
            return self.estimate(control.fori_loop(most, lambda _, old: advance(old), state))
        penalties = self._penalty(np.arange((most if steps is None else steps) + 1))
        data = self.y, self.seen, self.noise
        bases, power = self.prior.bases, self.prior.power
        parts = bands(power.shape[1], len(bases))
        early = self._early(), self.prior.fast_power()
        return in_place.sweep(bases, parts, power, data, start, penalties, self.sweep - 1, early)

    def hardness(self) -> Array:
        """Return how far its uneven spectrum needs more than the fewest steps, from 0 to 1."""
        return xp.clip((self.last - self.first - _EASY) / (_HARD - _EASY), 0, 1)

    def mean_by_need(self, start: Either, fewest: int, most: int, need: Array) -> Either:
        """Return the ``mean`` after more steps, the nearer the ``need`` is to 1."""
        steps = xp.round(fewest + (most - fewest) * xp.stop_gradient(need)).astype(np.int32)
        return dataclasses.replace(self, sweep=steps).mean(start, most, steps)

    def estimate(self, state: State) -> Either:
        share = self._slack(self._penalty(state.steps))
        return xp.where(self.seen, self.y + (state.v - self.y) * share, state.v)

    def step(self, state: State) -> tuple[State, Either, Either]:
        new, x, z = self._advance(state)
        return new, self.estimate(new), self.layout.rms(x - z)

    def _advance(self, state: State) -> tuple[State, Either, Either]:
        y, done = self.y, state.steps.reshape(())
        lam, following = self._penalty(done), self._penalty(done + 1)
        prox = self._prox(lam, done)
        # The sweep's last step is a plain one, since over-relaxation overshoots.
        relaxation: Either = xp.where(done == self.sweep - 1, 1, RELAXATION).astype(y.dtype)
        new, x, z = step(Splitting(y, self.seen, prox, self._slack(lam), relaxation), state)
        # v - y is the multiplier times (1/λ + noise), so it follows a change of λ.
        ratio = (1 / following + self.noise) / (1 / lam + self.noise)
        v: Either = xp.where(self.seen, y + (new.v - y) * ratio, new.v)
        return new._replace(v=v), x, z

    def _prox(self, lam: Either, done: Scalar) -> Callable[[Either], Either]:
        power, apply = self.prior.power, self.prior.filter
        if isinstance(self.prior, Prior) and not xp.surely(self._early() == 0):
            early, fast = done < self._early(), self.prior.fast_power()[None]
            slow, own = xp.split(power, [power.shape[1] - fast.size], 1)
            power = xp.hstack([slow, xp.where(early, fast, own)])
            apply = partial(filtered, self.prior.bases, alike=early)
        return partial(apply, lam * power / (1 + lam * power))

    def _early(self) -> Scalar:
        """Return the steps that rotate the slow band alone. A small group has more bands."""
        large = len(self.prior.power) > 1 and len(self.prior.bases) == 2
        return (self.sweep - 1) * _EARLY // 10 if large else 0

    def optimality(self, state: State, v: Either) -> tuple[Either, Either]:
        steps: Scalar = xp.maximum(state.steps, self.sweep)
        return super().optimality(state._replace(steps=steps), v)

    def _penalty(self, done: Scalar) -> Either:
        progress = xp.minimum(
            done.astype(self.y.dtype) / xp.maximum(self.sweep - 1, 1).astype(self.y.dtype), 1
        )
        return xp.exp(self.first + (self.last - self.first) * progress**_CURVE)

    def _slack(self, lam: Either) -> Either:
        return lam * self.noise / (lam * self.noise + 1)


def condition(prior: Any, y: Array, seen: Array, start: Array, steps: int, most: int = 0) -> Array:
    """Return the mean, given exact readings. ``prior`` needs a power, a rank and a filter.

    A hard problem with few readings gets more than these steps, up to the ``most``. Its ``start``
    is taken to be near, so λ begins no lower than the steps can make up.
    """
    posterior = Posterior.of(prior, y, seen, xp.zeros_like(y, shape=()), steps)
    if most <= steps:
        return posterior.mean(start, steps)
    need = posterior.hardness() * (1 - seen.mean(dtype=y.dtype)) ** 3
    first = xp.maximum(posterior.first, posterior.last - _PACE * (steps + (most - steps) * need))
    return dataclasses.replace(posterior, first=first).mean_by_need(start, steps, most, need)
