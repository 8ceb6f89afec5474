"""Time and peak memory at the size of PeMS-4W, beside the paper's NumPy method.

Each job runs once in a process of its own. Its time includes compilation, and its memory the input.
"""

import argparse
import tempfile
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import lcrjax
from benchmarks import common
from benchmarks.references import paper_method

SOLVERS = {"lcr": lcrjax.lcr, "lcr_2d": lcrjax.lcr_2d, "lcr_vec": lcrjax.lcr_vec}
JOBS = [*SOLVERS, "impute", "growth", "intervals", "evaluate", "tune"]
SLICE = 500


def _weights(name: str, y: np.ndarray) -> dict[str, Any]:
    lam = 1e-3 * y.shape[1] if name == "lcr" else 1e-5 * y.size
    return {"lam": lam, "gamma": 10 * lam, "eta": 100 * lam, "tau": 3}


def numpy_step(folder: str, name: str, share: float) -> float:
    """Return the seconds of one step of the paper's method, from this share of the sensors.

    The first step is left out, since it pays for the memory. On separate series the cost is
    linear, so a few hundred of them take all their steps.
    """
    y = np.load(Path(folder, "y.npy"))
    part, steps = (y[:400], 100) if name == "lcr" else (y[: max(int(len(y) * share), 1)], 4)
    ends: list[float] = []
    paper_method(
        part.ravel() if name == "lcr_vec" else part,
        ndim=2 if name == "lcr_2d" else 1,
        iterations=steps,
        after_step=lambda: ends.append(time.perf_counter()),
        **_weights(name, part),
    )
    return float(np.diff(ends).mean()) * len(y) / (1 if name == "lcr" else len(part))


def solve(folder: str, name: str, iterations: int) -> tuple[float, float]:
    """Return the seconds and gigabytes of a solve."""
    y = np.load(Path(folder, "y.npy"))
    solver = partial(SOLVERS[name], y, iterations=iterations)
    return common.timed(partial(solver, **_weights(name, y)))[0], common.peak_gigabytes()


def fill(folder: str, job: str, sensors: int | None = None) -> tuple[float, float, str]:
    """Return the seconds and gigabytes of a call, and how good its result is."""
    y = np.load(Path(folder, "y.npy"))[:sensors]
    call = {
        "impute": lcrjax.impute,
        "intervals": partial(lcrjax.impute, coverage=0.9),
        "evaluate": lcrjax.evaluate,
        "tune": partial(lcrjax.tune, model=partial(lcrjax.lcr, iterations=20), steps=10),
    }[job]
    seconds, result = common.timed(partial(call, y))
    memory, truth = common.peak_gigabytes(), np.load(Path(folder, "truth.npy"), "r")[: len(y)]
    if job == "tune":
        said = f"loss {result.losses[0]:.3f} to {result.losses.min():.3f}"
    elif job == "evaluate":
        said = f"RMSE {result.overall.loc['lcrjax', 'rmse']:.3f}"
    elif job == "intervals":
        inside = ((result.lower <= truth) & (truth <= result.upper))[np.isnan(y) & (truth == truth)]
        said = f"coverage {inside.mean():.3f}"
    else:
        first, whole = (
            common.errors(truth[:n], y[:n], result.filled[:n])[1] for n in (SLICE, None)
        )
        said = f"RMSE {whole:.4f}; {first:.4f} on the first {SLICE}"
    return seconds, memory, said


def growth(y: np.ndarray, impute_seconds: float | None) -> str:
    """Return a table of the time per cell as either axis grows, and at awkward lengths.

    The solvers are timed warm, except at full size. ``impute`` is timed on its first call,
    and at full size is not run twice.
    """
    sensors, steps = y.shape
    shapes = [(sensors // 10, steps), (sensors, steps // 10), (sensors, steps)]
    shapes += [(sensors // 10, steps + 1), (sensors // 10, steps + 5)]
    runs = [partial(solver, iterations=20) for solver in SOLVERS.values()]
    rows = []
    for shape in shapes:
        part = np.pad(y[: shape[0], : shape[1]], [(0, 0), (0, max(shape[1] - steps, 0))], "edge")
        rows.append([f"{shape[0]:,} × {shape[1]:,}"])
        full = shape == y.shape
        seconds = [common.timed(partial(run, part), 1 if full else 2)[0] for run in runs]
        seconds.append((full and impute_seconds) or common.timed(partial(lcrjax.impute, part))[0])
        rows[-1] += [f"{s / part.size * 1e9:.0f}" for s in seconds]
    return common.table(["ns per cell", *(f"{name}, 20 steps" for name in SOLVERS), "impute"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS[:5])
    parser.add_argument("--pems", type=Path, help="a folder with pems-w1.npz to pems-w4.npz")
    parser.add_argument("--shape", type=int, nargs=2, default=(11160, 8064), help="if simulated")
    parser.add_argument("--hide", type=float, default=0, help="also hide this share at random")
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument(
        "--numpy-share",
        type=float,
        default=1.0,
        help="time NumPy on this share of the sensors, which favours it; all of them need 14 GB",
    )
    options = parser.parse_args()
    if options.pems:
        truth = common.read_pems(options.pems)
        y = common.hide_at_random(truth, 0.3, 1000)
    else:
        truth, y = lcrjax.datasets.simulate(*options.shape)
    if options.hide:
        y = common.hide_at_random(y, options.hide, 0)
    print(f"{'PeMS' if options.pems else 'Simulated'} speeds, {len(y):,} × {y.shape[1]:,}\n")
    print(common.table(["job", "seconds", "times faster than NumPy", "peak GB", "result"]))
    impute_seconds = None
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "y.npy"), y)
        np.save(Path(folder, "truth.npy"), truth)
        apart = partial(common.in_fresh_process, "benchmarks.scale")
        step = cache(lambda name: apart("numpy_step", folder, name, options.numpy_share))
        for job in (job for job in options.jobs if job != "growth"):
            if job in SOLVERS:
                seconds, memory = apart("solve", folder, job, options.iterations)
                slow, said = options.iterations * step(job), f"{options.iterations} steps"
            else:
                seconds, memory, said = apart("fill", folder, job)
                slow = 100 * step("lcr_2d") if job == "impute" else 0
            if job == "impute":
                impute_seconds = seconds
                said += f"; those alone: {apart('fill', folder, job, SLICE)[2].partition(';')[0]}"
            ratio = f"{slow / seconds:.1f}" if slow else ""
            print(common.row([job, f"{seconds:.0f}", ratio, f"{memory:.2f}", said]), flush=True)
    if "growth" in options.jobs:
        print(f"\n{growth(y, impute_seconds)}")


if __name__ == "__main__":
    main()
