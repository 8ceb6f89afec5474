"""Learn the bases and the power by alternating with the solve.

A fill is smoother than the truth, so a model that learns from its own fills shrinks. Each round
therefore also draws series from the model, hides the same cells in them, and solves. What these
probes lose is what the real fill is taken to have lost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core import Splitting, State, step
from lcrjax.core.interpolation import interpolate, neighbours
from lcrjax.core.loop import Watch, after, iterate_watched
from lcrjax.models.learned import power as estimate
from lcrjax.models.learned.basis import (
    BANDS,
    bands,
    filtered,
    fit_bases,
    matmul,
    rotate,
    series,
    spectrum,
)
from lcrjax.models.solve import RELAXATION

_ROUNDS, _STEPS = 5, 12
#: The steps of all rounds together. The last one only refits.
STEPS = (_ROUNDS - 1) * _STEPS
# Small problems can afford several probes, and need them most.
_PROBE_CELLS, _MOST_PROBES = 2**17, 32
# Real data has heavier tails than the model, which a flatter spectrum forgives.
_SHARPNESS, _FLOOR = 0.9, 1e-4
# How much of the common spectrum's slope is taken out before sensors are compared.
_WHITENING = 0.75
# Deep in a gap, the start fades from a straight line to the mean over about this many steps.
_FADE = 8.0
_PENALTY = 0.5


class Model(NamedTuple):
    """What has been learned about a group of sensors, and where its solve stands."""

    bases: Array
    power: Array
    v: Array


def blank(sensors: int, steps: int, dtype: jnp.dtype) -> Model:
    """Return a model of the right shapes that knows nothing."""
    bases = jnp.tile(jnp.eye(sensors, dtype=dtype), (BANDS, 1, 1))
    return Model(
        bases, jnp.ones((sensors, steps // 2 + 1), dtype), jnp.zeros((1, sensors, steps), dtype)
    )


def penalty(power: Array) -> Array:
    """Return a λ between the weights of the weakest and of the typical coefficient."""
    return _PENALTY * jnp.exp(-jnp.log(power).mean() / 2)


def learn(y: Array, seen: Array, alive: Array, watch: Watch | None) -> Model:
    """Fit standardised series ``(sensors, time)``. Rows that are not ``alive`` hold nothing."""
    probes = min(max(_PROBE_CELLS // y.size, 1), _MOST_PROBES)
    steps, sensors = y.shape[1], jnp.maximum(alive.sum(dtype=y.dtype), 1)

    def solve(model: Model, index: Array) -> tuple[Model, Array, Array]:
        key = jax.random.fold_in(jax.random.key(0), index)
        shape = (len(y), probes, 2, steps // 2 + 1)
        # A probe needs only the right covariance, and signs are cheaper than Gaussians. They are
        # drawn per sensor, so that an eigenvector's arbitrary sign cannot change them.
        noise = rotate(model.bases, _signs(key, shape).astype(y.dtype))
        noise = noise * jnp.sqrt(model.power / 2)[:, None, None]
        draws = series(rotate(model.bases.mT, noise), steps) * alive[None, :, None]
        data = jnp.concatenate([y[None], jnp.where(seen[None], draws, 0)])
        weighted = penalty(model.power) * model.power
        gain = weighted / (1 + weighted)
        problem = Splitting(
            data, seen[None], lambda u: filtered(model.bases, gain, u), 0.0, RELAXATION
        )
        start = State(jnp.concatenate([model.v, data[1:]]), jnp.ones((), jnp.int32))
        own = after(watch, index * _STEPS)
        v = iterate_watched(lambda state: (step(problem, state)[0], None), start, _STEPS, own)[0].v
        x = jnp.where(seen[None], data, v)
        return model._replace(v=v[:1]), x, draws - x[1:]

    def one_round(carry: tuple[Array, Model, Array, Array]) -> tuple[tuple, None]:
        index, old, x, lost = carry
        model = _update(old, x, lost, index > 0, sensors)
        # v - z is the multiplier over λ, so it follows a change of λ.
        ratio = penalty(old.power) / penalty(model.power)
        model = model._replace(v=jnp.where(seen, y + (old.v[0] - y) * ratio, old.v[0])[None])
        solved = lax.cond(index < _ROUNDS - 1, solve, lambda m, _: (m, x, lost), model, index)
        return (index + 1, *solved), None

    start, nothing = _start(y, seen)[None], jnp.zeros((probes, *y.shape), y.dtype)
    carry = (
        jnp.zeros((), jnp.int32),
        blank(len(y), steps, y.dtype)._replace(v=start),
        jnp.concatenate([start, nothing]),
        nothing,
    )
    by_round = watch and (lambda done: watch(jnp.minimum(done * _STEPS, STEPS)))
    return iterate_watched(one_round, carry, _ROUNDS, by_round)[0][1]


def _signs(key: Array, shape: tuple[int, ...]) -> Array:
    words = jax.random.bits(key, (*shape[:-1], -(-shape[-1] // 32), 1), jnp.uint32)
    bits = words >> jnp.arange(32, dtype=jnp.uint32).reshape((1,) * len(shape) + (32,)) & 1
    return 2 * bits.reshape(*shape[:-1], -1)[..., : shape[-1]].astype(jnp.int8) - 1


def _start(y: Array, seen: Array) -> Array:
    last, following = neighbours(seen)
    t, far = lax.broadcasted_iota(jnp.int32, y.shape, 1), y.shape[1]
    depth = jnp.minimum(
        jnp.where(last < 0, far, t - last), jnp.where(following == far, far, following - t)
    )
    return interpolate(y, seen) * jnp.exp(-jnp.maximum(depth - 2, 0).astype(y.dtype) / _FADE)


def _update(old: Model, x: Array, lost: Array, probed: Array, sensors: Array) -> Model:
    """Refit to the fill ``x[0]``, given the probes' fills ``x[1:]`` and what those lost."""
    probes = len(lost)
    fills = spectrum(x)
    completed = jnp.concatenate([fills[:, :1], spectrum(lost) * probes**-0.5], 1)
    common = (completed**2).sum((0, 1, 2))[None] / sensors + 1e-8
    shape = estimate.smooth(common, estimate.along_frequency(common.shape[1], x.dtype))
    if x.shape[1] == 1:
        bases, level = old.bases, jnp.ones_like(shape)
    else:
        common = (sensors * common + 2 * shape) / (sensors + 2)
        bases, level = fit_bases(completed * common[None, None] ** (-_WHITENING / 2), sensors)

    found = (rotate(bases, fills) ** 2).sum(2)
    overlaps = zip(matmul(bases.mT, old.bases) ** 2, bands(shape.shape[1]), strict=True)
    drawn = jnp.concatenate([matmul(overlap, old.power[:, band]) for overlap, band in overlaps], 1)
    has_data = (jnp.arange(len(level)) < sensors)[:, None]
    seen_share = jnp.where(probed, found[:, 1:].mean(1) / drawn, has_data)
    power = estimate.refine(level * shape, found[:, 0], seen_share, sensors)
    return Model(bases, power**_SHARPNESS + _FLOOR, old.v)
