"""A fitted model as a layer: a training step on short windows, and one step of a stream.

Each is timed warm with no context and with all, beside 30 steps of ``lcr`` on the same windows.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import lcrjax
from benchmarks import common

_SENSORS, _FITTED, _LENGTH, _WINDOWS = 24, 2016, 24, 16


def _milliseconds(function: Callable[..., jax.Array], *arguments: object) -> str:
    run = partial(jax.jit(function), *arguments)
    first, warm = common.timed(run)[0], common.timed(run, 10)[0]
    milliseconds = np.format_float_positional(1000 * warm, 3, fractional=False, trim="-")
    return f"{milliseconds} ({first:.1f} s)"


def main() -> None:
    y = lcrjax.datasets.simulate(_SENSORS, _FITTED + _WINDOWS * _LENGTH)[1].astype(np.float32)
    model = lcrjax.fit(y[:, :_FITTED], period=288, calibrate=False)
    starts = _FITTED + _LENGTH * np.arange(_WINDOWS)
    windows = np.stack([y[:, s : s + _LENGTH] for s in starts])

    def filled(context: int | None, params: dict, y: jax.Array, start: jax.Array) -> jax.Array:
        return lcrjax.fill(model.with_params(params), y, start=start, context=context)

    layers = {
        "`context=0`": (partial(filled, 0), model.params),
        "All the context": (partial(filled, None), model.params),
        "`lcr`": (lambda gamma, y, _: lcrjax.lcr(y, gamma=gamma, iterations=30).x, 1.0),
    }
    print(common.table(["ms (first call)", "a batch", "with its gradient", "a streamed step"]))
    for name, (layer, params) in layers.items():
        gradient = jax.grad(lambda *a, layer=layer: jnp.mean(layer(*a) ** 2))
        times = (
            _milliseconds(partial(layer, params), windows, starts),
            _milliseconds(gradient, params, windows, starts),
            _milliseconds(partial(layer, params), windows[0], starts[0]),
        )
        print(common.row([name, *times]), flush=True)


if __name__ == "__main__":
    main()
