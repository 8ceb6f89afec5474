"""Each case's warm time beside the paper's NumPy method, tuned SciPy and the bare FFT pair.

All take the same steps on simulated speeds with half of the cells hidden. Each case runs in a
process of its own, and its peak memory is read before any other method has run.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lcrjax
from benchmarks import common
from benchmarks.references import paper_method, tuned_scipy

# The shape, the coupled axes, the flip, the steps, and the least ratio to the paper's method.
CASES = {
    "field": ((3, 142, 595), 2, True, 100, 25),
    "many_short": ((2048, 288), 1, False, 50, 40),
    "bank": ((512, 8064), 1, False, 30, 8),
    "bank_parallel": ((512, 8064), 1, False, 30, 14),
    "matrix": ((1024, 4032), 2, False, 20, 8),
    "long": ((2**20,), 1, False, 50, 5),
}
# At most this many bare FFT pairs a step, and this many batched calls for a vmap.
PAIRS, VMAP = 1.3, 1.5


def _bare_pair(ndim: int, steps: int) -> Callable[[np.ndarray], Any]:
    axes = tuple(range(-ndim, 0))

    def pair(_: int, a: jax.Array) -> jax.Array:
        return jnp.fft.irfftn(jnp.fft.rfftn(a, axes=axes), a.shape[-ndim:], axes)

    return jax.jit(partial(jax.lax.fori_loop, 0, steps, pair))


def measure(name: str) -> list[str]:
    """Return a row of the table."""
    shape, ndim, flip, steps, floor = CASES[name]
    y = common.hide_at_random(np.resize(lcrjax.datasets.simulate(40, 4032)[0], shape), 0.5, 0)
    lam = 1e-3 * np.prod(shape[-ndim:])
    options = {"lam": lam, "gamma": lam, "eta": 100 * lam, "tau": 2, "iterations": steps}
    options |= {"ndim": ndim, "flip": flip}

    def solver(y: np.ndarray) -> jax.Array:
        return lcrjax.lcr_nd(y, accelerate=False, **options).x

    solve = partial((lcrjax.parallel if name == "bank_parallel" else jax.jit)(solver), y)
    cold, (warm, x) = common.timed(solve)[0], common.timed(solve, 4)
    memory = common.peak_gigabytes()
    numpy, expected = common.timed(partial(paper_method, y, **options))
    scipy, second = common.timed(partial(tuned_scipy, y, **options), 2)
    for got in (x, second):
        np.testing.assert_allclose(got, expected, atol=0.05)
    pair = common.timed(partial(_bare_pair(ndim, steps), np.nan_to_num(y)), 3)[0]
    mapped = ""
    if y.ndim > ndim and name != "bank_parallel":
        mapped = f"{common.timed(partial(jax.jit(jax.vmap(solver)), y), 4)[0] / warm:.2f}"
    return [
        f"{name} ({' × '.join(map(str, shape))})",
        f"{warm:.2f}",
        f"{numpy / warm:.1f} ({floor})",
        f"{scipy / warm:.1f}",
        f"{warm / pair:.2f}",
        mapped,
        f"{cold - warm:.1f}",
        f"{memory:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    names = parser.parse_args().cases
    header = ["case", "seconds", "× NumPy (floor)", "× SciPy", f"FFT pairs a step (≤ {PAIRS})"]
    print(common.table([*header, f"vmap/batch (≤ {VMAP})", "compile (s)", "peak GB"]))
    for name in names:
        print(common.row(common.in_fresh_process("benchmarks.speed", "measure", name)), flush=True)


if __name__ == "__main__":
    main()
