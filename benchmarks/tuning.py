"""What only a gradient can learn, beside the best grid search on γ and η.

Each method learns on the gappy data of half of the sensors, and is scored on the truth of the other
half. The grid gets the same kind of hold-out, and covers γ and η from 100 times below the default
to 100 times above it.
"""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lcrjax
from benchmarks import accuracy, common

SENSORS, STEPS, ITERATIONS = 24, 1152, 30
DAYS = {"los_angeles": 288, "guangzhou": 144, "portland_volume": 96}
_LCR = partial(lcrjax.lcr, iterations=ITERATIONS)


def _free(k: jax.Array, l1: jax.Array, stiffness: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Give each frequency its own two weights, as logarithms of factors on those of ``lcr``."""
    roughness = lcrjax.core.kernel_spectrum(lcrjax.core.laplacian_kernel(2), STEPS)
    return jnp.exp(l1), 2 * roughness * jnp.exp(stiffness)


_START = np.zeros(STEPS // 2 + 1)
_FREE = partial(
    lcrjax.make_solver(_free, {"l1": _START, "stiffness": _START}), iterations=ITERATIONS
)


def _grid(y: np.ndarray) -> dict[str, Any]:
    hidden = np.array([lcrjax.hold_out(key, y) for key in jax.random.split(jax.random.key(0), 4)])
    train, start = np.where(hidden, np.nan, y), _LCR(y).params
    gamma, eta = (float(np.median(start[name])) for name in ("gamma", "eta"))
    factors = np.logspace(-2, 2, 13)
    points = [{"gamma": gamma * a, "eta": eta * b} for a, b in itertools.product(factors, factors)]
    truth = np.broadcast_to(y, train.shape)
    return min(points, key=lambda point: common.errors(truth, train, _LCR(train, **point).x)[1])


def _compare(truth: np.ndarray, y: np.ndarray) -> list[str]:
    learn, rest = y[::2], y[1::2]
    settings = [(_LCR, {}), (_LCR, _grid(learn))]
    settings += [(model, lcrjax.tune(learn, model=model).params) for model in (_LCR, _FREE)]
    fills = (model(rest, **params).x for model, params in settings)
    return [f"{common.errors(truth[1::2], rest, x)[1]:.4g}" for x in fills]


def main() -> None:
    methods = ["defaults", "grid on γ and η", "tune: γ, η and taps", "tune: each frequency"]
    print(common.table(["true RMSE on other sensors", *methods]))
    for (name, day), pattern in itertools.product(DAYS.items(), ("30% points", "faults")):
        truth = accuracy.load(name)[:SENSORS, :STEPS]
        y = accuracy.hide(truth, pattern, day).astype(np.float32)
        print(common.row([f"{name}, {pattern}", *_compare(truth, y)]), flush=True)


if __name__ == "__main__":
    main()
