"""A small network that corrects a linear model's fills from their local context.

The solver weighs a sensor's own neighbours in time against other sensors in one fixed way. The
best balance differs between free flow and congestion, and this is what the network learns.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcrjax.learning.gaps import distances

_FEATURES, _WIDTH, _MEMBERS = 32, 32, 3
_SHAPES = [(_FEATURES + 1, _WIDTH), (_WIDTH + 1, _WIDTH), (_WIDTH + 1, 1)]
SIZE = _MEMBERS * sum(rows * columns for rows, columns in _SHAPES)
_STEPS, _BATCH, _RATE, _DECAY, _CHECKS = 2000, 512, 4e-3, 0.1, 20
_PARTNERS = 3


def context(
    views: Sequence[np.ndarray], gap: np.ndarray, cells: np.ndarray, period: int | None
) -> np.ndarray:
    """Describe ``cells``, some of the gaps of a standardised group.

    ``views`` are the filled group, its fill without the solve by days, and a smoothed version.
    """
    x, plain, smooth = views
    row, t = np.nonzero(cells)
    since, until = (d[cells[gap]] for d in distances(gap))
    steps, here = x.shape[1], x[row, t]
    share = since / (since + until)

    def at(rows: np.ndarray, offset: np.ndarray | int, of: np.ndarray = x) -> np.ndarray:
        return of[rows, np.clip(t + offset, 0, steps - 1)]

    def bend(rows: np.ndarray) -> np.ndarray:
        return at(rows, -since) * (1 - share) + at(rows, until) * share - at(rows, 0)

    odd = x - smooth
    change = np.diff(x, prepend=x[:, :1])
    likeness = change @ change.T / (np.linalg.norm(change, axis=1) + 1e-9)
    np.fill_diagonal(likeness, -np.inf)
    partners = np.argsort(-likeness, 1)[:, np.arange(_PARTNERS) % len(x)][row].T
    usual = np.median(x, 1)[row]
    if period and steps >= 3 * period:
        usual = np.median(x[:, : steps - steps % period].reshape(len(x), -1, period), 1)[
            row, t % period
        ]
    left, right = at(row, -since) - here, at(row, until) - here
    # Differences, squeezed so that small ones are told apart and large ones do not dominate.
    differences = [
        bend(row),
        np.maximum(left, right),
        np.minimum(left, right),
        np.where(since < until, left, right),
        (at(row, -since - 1) + at(row, until + 1)) / 2 - here,
        *((at(row, -k) + at(row, k)) / 2 - here for k in (1, 2, 4, 12)),
        usual - here,
        4 * (at(row, 0, plain) - here),
        2 * (at(row, 0, smooth) - here),
        2 * (at(row, -since, odd) * (1 - share) + at(row, until, odd) * share),
        2 * at(partners[0], 0, odd),
        *(bend(other) for other in partners),
        *(at(other, 0) - here for other in partners),
    ]
    unrest = _local_mean(abs(change))
    levels = [
        here,
        np.quantile(x, 0.95, axis=1)[row] - here,
        np.quantile(x, 0.05, axis=1)[row] - here,
        np.log(np.minimum(since, until)) / 2,
        np.log(since + until) / 3,
        np.log(unrest[row, t] + 0.01) / 2 + 1,
        np.log(unrest.mean(0)[t] + 0.01) / 2 + 1,
        np.log(unrest.mean(1)[row] + 0.01) + 2,
        np.log(_local_mean(abs(odd), 24)[row, t] + 0.01) / 2 + 1,
        np.log(abs(odd).mean(1)[row] + 0.01) + 2,
        gap[partners[0], t],
        gap.mean(0)[t],
    ]
    return np.stack([*(np.arcsinh(3 * d) for d in differences), *levels], 1, dtype=np.float32)


def _local_mean(a: np.ndarray, reach: int = 5) -> np.ndarray:
    running = np.pad(a, [(0, 0), (reach + 1, reach)], "edge").cumsum(1, dtype=float)
    return (running[:, 2 * reach + 1 :] - running[:, : -2 * reach - 1]) / (2 * reach + 1)


def _members(weights: Array, features: Array) -> Array:
    def one(flat: Array) -> Array:
        a = features
        for i, (rows, columns) in enumerate(_SHAPES):
            layer, flat = flat[: rows * columns].reshape(rows, columns), flat[rows * columns :]
            a = jnp.matmul(a, layer[1:], precision=lax.Precision.HIGHEST) + layer[:1]
            a = jax.nn.silu(a) if i < len(_SHAPES) - 1 else a
        return a[:, 0]

    return jnp.stack([one(flat) for flat in weights.reshape(_MEMBERS, -1)])


@jax.jit
def _predict(weights: Array, features: Array) -> Array:
    return _members(weights, features).mean(0)


def predict(weights: Sequence[float] | np.ndarray, features: np.ndarray) -> np.ndarray:
    """Return the correction to each cell."""
    flat, size = np.asarray(weights, np.float32), 2**14  # one shape, so one compilation
    if flat.shape != (SIZE,):
        raise ValueError(
            f"correction must hold the {SIZE} numbers that tuning gave, got {flat.size}."
        )
    padded = np.pad(features, [(0, size - len(features) % size), (0, 0)])
    parts = [_predict(flat, part) for part in padded.reshape(-1, size, _FEATURES)]
    return np.concatenate(parts)[: len(features)]


def train(
    features: np.ndarray, errors: np.ndarray, weight: np.ndarray, check: np.ndarray
) -> np.ndarray | None:
    """Fit the errors, and return the weights that do best on the ``check`` cells, if any help."""
    import optax

    rng = np.random.default_rng(0)
    start = np.concatenate(
        [
            rng.normal(size=shape).ravel() * (shape[1] > 1) / shape[0] ** 0.5
            for _ in range(_MEMBERS)
            for shape in _SHAPES
        ]
    ).astype(np.float32)

    def sample(cells: np.ndarray, *shape: int) -> tuple[np.ndarray, np.ndarray]:
        chosen = rng.choice(np.flatnonzero(cells), shape, p=weight[cells] / weight[cells].sum())
        return features[chosen], errors[chosen].astype(np.float32)

    optimizer = optax.adamw(optax.cosine_decay_schedule(_RATE, _STEPS), weight_decay=_DECAY)
    scale = float(errors.std()) + 1e-9

    @jax.jit
    def stretch(carry: tuple, batches: tuple[Array, Array]) -> tuple:
        def one_step(carry: tuple, batch: tuple[Array, Array]) -> tuple[tuple, None]:
            def loss(w: Array) -> Array:  # Huber, so that a few wild cells do not set the course
                return optax.huber_loss(
                    (_members(w, batch[0]) - batch[1][None]) / scale, delta=4.0
                ).mean()

            updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
            return (carry[0] + updates, state), None

        return lax.scan(one_step, carry, batches)[0]

    def score(w: np.ndarray) -> float:
        return float(weight[check] @ (errors[check] - predict(w, features[check])) ** 2)

    best, least, carry = None, score(start), (jnp.asarray(start), optimizer.init(start))
    for _ in range(_CHECKS):
        carry = stretch(carry, sample(~check, _STEPS // _CHECKS, _BATCH))
        if (found := score(carry[0])) < least:
            best, least = np.asarray(carry[0]), found
    return best
