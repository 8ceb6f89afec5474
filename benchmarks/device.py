"""The default model and ``lcr`` on whatever device JAX finds, beside the bare FFT pair and CuPy."""

import argparse
import importlib.util
from functools import partial
from typing import Any

import jax
import numpy as np

import lcrjax
from benchmarks import common

STEPS, LAM, TAU = 100, 8.0, 2


def first_call() -> float:
    """Return the seconds of a process's first ``impute``, on a week of 207 sensors."""
    return common.timed(partial(lcrjax.impute, lcrjax.datasets.simulate(207, 2016)[1]))[0]


def _cupy(y: np.ndarray) -> tuple[float, np.ndarray]:
    """Time the paper's steps with each pointwise part fused into one kernel."""
    import cupy

    n, seen, data = y.shape[1], cupy.asarray(~np.isnan(y)), cupy.asarray(np.nan_to_num(y))
    spectrum = lcrjax.core.kernel_spectrum(lcrjax.core.laplacian_kernel(TAU), n)
    damping, share = cupy.asarray(1 / (1 + np.asarray(spectrum))), np.float32(1 / 101)

    @cupy.fuse()
    def shrink(c: Any, damping: Any) -> Any:
        return c * (cupy.maximum(1 - n / LAM / cupy.maximum(cupy.abs(c), 1e-20), 0) * damping)

    @cupy.fuse()
    def update(x: Any, v: Any, z: Any, data: Any, seen: Any) -> Any:
        v = v + x - z
        z = cupy.where(seen, data + share * (v - data), v)
        return v, z, 2 * z - v

    def solve() -> Any:
        v, z, u = data + data / LAM, data, data - data / LAM
        for _ in range(STEPS):
            x = cupy.fft.irfft(shrink(cupy.fft.rfft(u), damping), n)
            v, z, u = update(x, v, z, data, seen)
        cupy.cuda.Device().synchronize()
        return x

    seconds, x = common.timed(solve, 3)
    return seconds, x.get()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=(11160, 8064))
    shape = parser.parse_args().shape
    # First, while this process holds none of the device's memory.
    first = common.in_fresh_process("benchmarks.device", "first_call")
    y = lcrjax.datasets.simulate(*shape)[1]
    placed = jax.device_put(y)
    print(f"{jax.devices()[0].device_kind}, {shape[0]:,} × {shape[1]:,} simulated speeds\n")
    print(common.table(["job", "seconds", "beside it"]))

    def show(job: str, seconds: float, beside: str = "") -> None:
        print(common.row([job, f"{seconds:.3g}", beside]), flush=True)

    both = jax.jit(lambda y: lcrjax.fill(lcrjax.fit(y, period=288, calibrate=False), y, start=0))
    show("`jit` of `fit` and `fill`, warm", common.timed(partial(both, placed), 2)[0])
    model = lcrjax.fit(placed, period=288, calibrate=False)
    filling = partial(jax.jit(partial(lcrjax.fill, start=0)), model, placed)
    show("`fill`, warm", common.timed(filling, 2)[0])
    show("`impute`, from and to NumPy, warm", common.timed(partial(lcrjax.impute, y), 2)[0])
    options = {"lam": LAM, "gamma": LAM, "eta": 100 * LAM, "tau": TAU, "iterations": STEPS}
    solver = jax.jit(lambda y: lcrjax.lcr(y, accelerate=False, **options).x)
    seconds, x = common.timed(partial(solver, placed), 3)
    pairs = common.timed(partial(common.bare_pair(1, STEPS), jax.numpy.nan_to_num(placed)), 3)[0]
    show(f"`lcr`, {STEPS} steps, warm", seconds, f"{seconds / pairs:.2f} bare FFT pairs a step")
    if importlib.util.find_spec("cupy"):
        by_hand, other = _cupy(y)
        np.testing.assert_allclose(other, x, atol=0.05)
        show("The same in CuPy", by_hand, f"{by_hand / pairs:.2f} bare FFT pairs a step")
    show("First call of `impute` on 207 × 2,016", first)


if __name__ == "__main__":
    main()
