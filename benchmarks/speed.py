"""Each case's warm time beside the paper's NumPy method, tuned SciPy and the bare FFT pair.

All take the same steps on simulated speeds with half of the cells hidden. Each case runs in a
process of its own, and its peak memory is read before any other method has run.
"""

import argparse
from functools import partial

import jax
import numpy as np

import lcrjax
from benchmarks import common
from benchmarks.references import paper_method, tuned_scipy

# The shape, the coupled axes, the flip and the steps.
CASES = {
    "field": ((3, 142, 595), 2, True, 100),
    "many_short": ((2048, 288), 1, False, 50),
    "bank": ((512, 8064), 1, False, 30),
    "bank_threads": ((512, 8064), 1, False, 30),
    "matrix": ((1024, 4032), 2, False, 20),
    "large_matrix": ((4096, 8064), 2, False, 6),
    "long": ((2**20,), 1, False, 50),
}
# These are called outside ``jit``, where the host's threads share the work.
DIRECT = ("bank_threads", "large_matrix")


def measure(name: str) -> list[str]:
    """Return a row of the table."""
    shape, ndim, flip, steps = CASES[name]
    y = common.hide_at_random(np.resize(lcrjax.datasets.simulate(40, 4032)[0], shape), 0.5, 0)
    lam = 1e-3 * np.prod(shape[-ndim:])
    options = {"lam": lam, "gamma": lam, "eta": 100 * lam, "tau": 2, "iterations": steps}
    options |= {"ndim": ndim, "flip": flip}

    def solver(y: np.ndarray) -> jax.Array:
        return lcrjax.lcr_nd(y, accelerate=False, **options).x

    solve = partial(solver if name in DIRECT else jax.jit(solver), y)
    cold, (warm, x) = common.timed(solve)[0], common.timed(solve, 4)
    memory = common.peak_gigabytes()
    numpy, expected = common.timed(partial(paper_method, y, **options))
    scipy, second = common.timed(partial(tuned_scipy, y, **options), 2)
    for got in (x, second):
        np.testing.assert_allclose(got, expected, atol=0.05)
    pair = common.timed(partial(common.bare_pair(ndim, steps), np.nan_to_num(y)), 3)[0]
    mapped = ""
    if y.ndim > ndim and name not in DIRECT:
        mapped = f"{common.timed(partial(jax.jit(jax.vmap(solver)), y), 4)[0] / warm:.2f}"
    return [
        f"{name} ({' × '.join(map(str, shape))})",
        f"{warm:.2f}",
        f"{numpy / warm:.1f}",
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
    header = ["case", "seconds", "× NumPy", "× SciPy", "FFT pairs a step"]
    print(common.table([*header, "vmap/batch", "compile (s)", "peak GB"]))
    for name in names:
        print(common.row(common.in_fresh_process("benchmarks.speed", "measure", name)), flush=True)


if __name__ == "__main__":
    main()
