"""Timing, scoring and tables, for all benchmarks."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcrjax.evaluation import baselines


def timed(run: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the least seconds that ``run`` took, and its result."""
    least = np.inf
    for _ in range(repeats):
        result = None  # so that two results never share the memory
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        least = min(least, time.perf_counter() - start)
    return least, result


def bare_pair(ndim: int, steps: int) -> Callable[[np.ndarray], Any]:
    """Return a program of this many of XLA's real FFTs and their inverses."""
    axes = tuple(range(-ndim, 0))

    def pair(_: int, a: jax.Array) -> jax.Array:
        return jnp.fft.irfftn(jnp.fft.rfftn(a, axes=axes), a.shape[-ndim:], axes)

    return jax.jit(partial(jax.lax.fori_loop, 0, steps, pair))


def peak_gigabytes() -> float:
    """Return this process's peak memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the peak of the parent process
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(module: str, function: str, *arguments: Any) -> Any:
    """Call a function with JSON arguments in a new process, whose peak memory is then its own."""
    code = f"import json, {module} as m; print(json.dumps(m.{function}(*{arguments!r})))"
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def errors(truth: np.ndarray, y: np.ndarray, estimate: Any) -> tuple[float, float]:
    """Return MAPE (%) and RMSE over the gaps of ``y`` that have a truth, in float64."""
    cells = np.isnan(y) & ~np.isnan(truth)
    actual = truth[cells].astype(float)
    miss = np.asarray(estimate)[cells] - actual
    shares = abs(miss[actual != 0] / actual[actual != 0])
    return 100 * float(shares.mean()), float(np.sqrt(np.mean(miss**2)))


def score(method: Callable[..., Any], truth: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the ``errors`` of a method."""
    return errors(truth, y, method(y))


def linear(y: np.ndarray) -> np.ndarray:
    """Interpolate along time. A series without any observation gets the mean of all."""
    filled = baselines.linear(y.reshape(-1, y.shape[-1])).reshape(y.shape)
    return np.nan_to_num(filled, nan=np.nanmean(y))


def by_days(method: Callable[..., Any], day: int, y: np.ndarray) -> np.ndarray:
    """Apply a method of tensors to (sensors, days, time of day)."""
    return np.asarray(method(y.reshape(len(y), -1, day))).reshape(y.shape)


def row(cells: Iterable[Any]) -> str:
    """Return one row of a Markdown table."""
    return "| " + " | ".join(map(str, cells)) + " |"


def table(header: Sequence[Any], rows: Iterable[Iterable[Any]] = ()) -> str:
    """Return a Markdown table."""
    return "\n".join(map(row, [header, ["---"] * len(header), *rows]))


def read_pems(folder: Path) -> np.ndarray:
    """Join ``pems-w1.npz`` to ``pems-w4.npz`` along time. Their zeros are gaps."""
    weeks = []
    for path in (folder / f"pems-w{week}.npz" for week in range(1, 5)):
        if not path.is_file():
            raise SystemExit(f"{path} does not exist. The folder needs pems-w1.npz to pems-w4.npz.")
        with np.load(path) as archive:
            weeks.append(archive["arr_0"].astype(np.float32))
    speeds = np.hstack(weeks)
    speeds[speeds == 0] = np.nan
    return speeds


def hide_at_random(truth: np.ndarray, rate: float, seed: int) -> np.ndarray:
    """Hide this share of the cells with the generator that the paper's authors used."""
    return np.where(np.random.RandomState(seed).rand(*truth.shape) > rate, truth, np.nan)
