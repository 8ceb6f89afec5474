"""Learn the waves of a field along a road, by maximum likelihood on small patches of it.

The covariance is a sum of three Matérn kernels, each tilted in space and time. In traffic they
become the jams' waves, what single vehicles add, and the slow change of the whole.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lcrjax.backends import programs
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.state.parts import Axes, part

# The patches, the readings in each, the cells drawn to find those, and the patches in a step.
_PATCHES, _READINGS, _DRAWN, _BATCH = 256, 48, 768, 16
_STEPS, _RATE = 200, 0.2
_SLOPES = np.concatenate([[0], 2.0 ** np.arange(-4, 4), -(2.0 ** np.arange(-4, 4))])
#: The least variance of a reading's own noise, as a share of the field's.
FLOOR = 1e-4


@part
class Waves(NamedTuple):
    """For each kernel, the logarithms of its ``variance``, its ``reach`` along the road and its
    ``duration``, and its ``slope`` in steps per unit of distance. ``noise`` is a logarithm too.
    """

    variance: Annotated[Array, Axes("3")]
    reach: Annotated[Array, Axes("3")]
    duration: Annotated[Array, Axes("3")]
    slope: Annotated[Array, Axes("3")]
    noise: Annotated[Array, Axes("")]

    def covariance(self, dx: Array, dt: Any) -> Array:
        """Return each kernel at these lags, along a new first axis."""
        variance, reach, duration, slope = (a.reshape(-1, *[1] * dx.ndim) for a in self[:4])
        along, across = dx[None] / xp.exp(reach), (dt[None] - slope * dx[None]) / xp.exp(duration)
        r = xp.sqrt(along**2 + across**2 + 1e-12)
        return (1 + r) * xp.exp(variance - r)


class Patches(NamedTuple):
    """The places, steps and values of readings near each other. ``seen`` is 0 in spare entries."""

    x: Array
    t: Array
    z: Array
    seen: Array


def cut_patches(z: Array, x: Array) -> Patches:
    """Sample ``(rows, time)`` at places ``x``, which rise. Patches differ in size and shape."""
    (rows, steps), rng, seen = z.shape, np.random.default_rng(0), xp.isfinite(z)
    per_row = seen.sum(1, np.int32)

    def drawn(*shape: int) -> np.ndarray:
        return rng.random(shape).astype(z.dtype)

    def among(counts: Array, chance: np.ndarray) -> Array:  # an index, in proportion to its count
        total = xp.cumsum(counts.astype(z.dtype), -1)
        return (total <= chance * total[..., -1:]).sum(-1, np.int32, keepdims=True)

    row = among(per_row[None], drawn(_PATCHES, 1))
    step = among(xp.take(seen, row[:, 0], 0), drawn(_PATCHES, 1))
    # Empty rows are passed over, so that a patch spans readings however far apart they lie.
    order, alive = xp.argsort(per_row == 0, stable=True), (per_row > 0).sum(dtype=np.int32)
    density = per_row.sum(dtype=z.dtype) / (alive.astype(z.dtype) * steps + 1)
    area = _READINGS * 2 ** (1 + 6 * drawn(_PATCHES, 1)) / (density + 1e-3)
    height = xp.minimum(xp.sqrt(area * 8 ** drawn(_PATCHES, 1)), 2 * alive.astype(z.dtype))
    i, j = (
        centre + xp.round(size * (drawn(_PATCHES, _DRAWN) - 0.5)).astype(np.int32)
        for centre, size in (
            (xp.take(xp.argsort(order).astype(np.int32), row), height),
            (step, area / xp.maximum(height, 1)),
        )
    )
    inside = (i >= 0) & (i < alive) & (j >= 0) & (j < steps)
    cell = xp.sort(xp.where(inside, xp.take(order, i).astype(np.int32) * steps + j, -1), 1)
    good = (cell >= 0) & (cell != xp.roll(cell, 1, 1)) & xp.take(seen.ravel(), cell)
    chosen = xp.argsort(xp.where(good, drawn(_PATCHES, _DRAWN), 2), 1)[:, :_READINGS]
    cell, good = xp.pick(cell, chosen), xp.pick(good, chosen)
    return Patches(
        xp.take(x, cell // steps) - xp.take(x, xp.minimum(row, rows - 1)),
        (cell % steps - step).astype(z.dtype),
        xp.where(good, xp.take(z.ravel(), cell), 0),
        good.astype(z.dtype),
    )


def fit_waves(patches: Patches) -> Waves:
    """Learn the kernels, as NumPy arrays if the patches are."""
    return programs.in_jax(_fit, patches)


@jax.jit
def _fit(patches: Patches) -> Waves:
    """Try slopes for the first kernel, and go on from the best by Adam."""
    import optax  # it takes long to load, and only roads need it

    dtype = patches.z.dtype
    one: xp.Either = jnp.ones(1, dtype)
    batches = jax.tree.map(lambda a: a.reshape(-1, _BATCH, _READINGS), patches)

    def start(slope: xp.Either) -> Waves:
        variance, reach, duration = jnp.array([[-1, -2, -1], [3, 3, 4], [1, 0, 3.5]], dtype)
        return Waves(variance, reach, duration, slope * np.array([1, -1, 0], dtype), -4 * one[0])

    def alone(slope: xp.Either) -> xp.Either:
        single = Waves(0 * one, 3 * one, one, slope * one, -3 * one[0])
        return lax.map(lambda part: _loss(single, part), batches).sum()

    adam = optax.scale_by_adam(0.8, 0.95)

    def descend(carry: tuple[Waves, Any], k: xp.Either) -> tuple[tuple, None]:
        waves, state = carry
        grads = jax.grad(_loss)(waves, jax.tree.map(lambda a: a[k % len(a)], batches))
        move, state = adam.update(jax.tree.map(jnp.nan_to_num, grads), state)
        rate = _RATE * jnp.cos(np.pi / 2 * (k.astype(dtype) + 1) / _STEPS) ** 2
        move = jax.tree.map(lambda a: rate * a, move)
        # A long, thin kernel is sensitive to its slope.
        thin = 0.3 * jnp.exp(jnp.minimum(waves.duration - waves.reach, 0))
        waves = jax.tree.map(jnp.subtract, waves, move._replace(slope=move.slope * thin))
        return (waves._replace(variance=jnp.minimum(waves.variance, 1)), state), None

    slopes = jnp.asarray(_SLOPES, dtype)
    first = start(slopes[jnp.nanargmin(lax.map(alone, slopes))])
    return lax.scan(descend, (first, adam.init(first)), lax.iota(np.int32, _STEPS))[0][0]


def _loss(waves: Waves, patches: Patches) -> xp.Either:
    """Return the negative log-likelihood, with the patches taken as independent."""
    dx, dt = (a[:, :, None] - a[:, None] for a in patches[:2])
    seen, eye = patches.seen, np.eye(_READINGS, dtype=dx.dtype)[None]
    own = seen * (jnp.exp(waves.noise) + FLOOR) + 1 - seen
    covariance = waves.covariance(dx, dt).sum(0) * seen[:, :, None] * seen[:, None]
    root = jnp.linalg.cholesky(covariance + eye * own[:, None])
    white = lax.linalg.triangular_solve(root, patches.z[..., None], left_side=True, lower=True)
    return (white**2).mean() / 2 + jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).mean()
