"""``tune`` beside grid and random search, with the same held-out cells and the same seconds.

All times include compilation. The searches cover γ and η from 100 times below the start to 100
times above it, and τ from 1 to 4. The grid is refined until the time is up.
"""

import itertools
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import lcrjax
from benchmarks import accuracy, common
from lcrjax.core import laplacian_kernel
from lcrjax.tuning.holdout import hold_out

Point = tuple[float, float, int]


def _grid() -> Iterator[Point]:
    for size in itertools.count(2):
        powers = np.linspace(-2, 2, size)
        yield from itertools.product(powers, powers, range(1, 5))


def _random() -> Iterator[Point]:
    rng = np.random.default_rng(0)
    while True:
        yield rng.uniform(-2, 2), rng.uniform(-2, 2), int(rng.integers(1, 5))


def _compare(truth: np.ndarray, y: np.ndarray, model: Any) -> list[str]:
    hidden = hold_out(np.isnan(y).reshape(-1, y.shape[-1]), "gaps", None, 0).reshape(y.shape)
    train = np.where(hidden, np.nan, y)
    start = {k: float(np.median(a)) for k, a in model(y).params.items() if k != "kernel"}
    seconds, tuned = common.timed(partial(lcrjax.tune, y, model=model, hidden=hidden, steps=25))

    def keywords(point: Point) -> dict[str, Any]:
        taps = np.pad(laplacian_kernel(point[2]), 4 - point[2])  # one shape, so one compilation
        return {"kernel": taps} | {k: start[k] * 10**p for k, p in zip(start, point, strict=False)}

    def rmse(params: dict[str, Any]) -> str:
        return f"{common.errors(truth, y, model(y, **params).x)[1]:.4g}"

    cells = [f"{seconds:.0f}", rmse({}), rmse(tuned.params)]
    for points in (_grid(), _random()):
        end, losses = time.perf_counter() + seconds, {}
        while time.perf_counter() < end:
            point = next(points)
            losses[point] = common.errors(y, train, model(train, **keywords(point)).x)[1]
        cells.append(f"{rmse(keywords(min(losses, key=losses.get)))} ({len(losses)} tries)")
    return cells


def main() -> None:
    print(common.table(["true RMSE", "seconds each", "defaults", "tune", "grid", "random"]))
    truth, y = (lcrjax.datasets.load(name)[0] for name in ("highd", "highd_70"))
    field = partial(lcrjax.lcr_2d, flip=True, iterations=30)
    print(common.row(["lcr_2d, HighD 70%, one lane", *_compare(truth, y, field)]), flush=True)
    truth = accuracy.load("guangzhou")[:40]
    y, bank = accuracy.hide(truth, "30% points", 144), partial(lcrjax.lcr, iterations=30)
    print(common.row(["lcr, 40 Guangzhou roads, 30% points", *_compare(truth, y, bank)]))


if __name__ == "__main__":
    main()
