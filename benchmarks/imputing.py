"""The default model's warm time beside the paper's NumPy method, and the cost of a night."""

from functools import partial

import numpy as np
import pandas as pd

import lcrjax
from benchmarks import common
from benchmarks.references import paper_method

DAY = 288


def _paper_seconds(y: np.ndarray, steps: int) -> float:
    """Return those of 100 steps of LCR-2D, from this many."""
    lam = 1e-5 * y.size
    options = {"lam": lam, "gamma": 10 * lam, "eta": 100 * lam, "tau": 3, "iterations": steps}
    return common.timed(partial(paper_method, y, ndim=2, **options))[0] * 100 / steps


def _whole_job(table: pd.DataFrame) -> object:
    return lcrjax.impute(table, screen=True, coverage=0.9).totals("1D", "mean")


def main() -> None:
    print(common.table(["call", "first (s)", "warm (s)", "× NumPy"]))

    def show(name: str, call: partial, slow: float, repeats: int) -> None:
        first, warm = (common.timed(call, n)[0] for n in (1, repeats))
        print(common.row([name, f"{first:.1f}", f"{warm:.2f}", f"{slow / warm:.1f}"]), flush=True)

    y = lcrjax.datasets.simulate(207, 7 * DAY)[1]
    slow = _paper_seconds(y, 100)
    show("`impute`, 207 × 2,016", partial(lcrjax.impute, y), slow, 3)
    model = lcrjax.fit(y, period=DAY)
    show("`fill`, 207 × 2,016", partial(lcrjax.fill, model, y, start=0), slow, 3)
    table = pd.DataFrame(y.T, pd.date_range("2024", periods=y.shape[1], freq="5min"))
    show("The whole job, 207 × 2,016", partial(_whole_job, table), slow, 2)
    y = lcrjax.datasets.simulate(1024, 28 * DAY)[1]
    show("`impute`, 1,024 × 8,064", partial(lcrjax.impute, y), _paper_seconds(y, 10), 1)

    print("\n" + common.table(["a day of 24 sensors, after", "`fill` (ms)", "`update` (ms)"]))
    y = lcrjax.datasets.simulate(24, 366 * DAY)[1]
    for days in (28, 365):
        model, today = lcrjax.fit(y[:, : days * DAY], period=DAY), y[:, days * DAY :][:, :DAY]
        times = (common.timed(partial(f, model, today), 6)[0] for f in (lcrjax.fill, lcrjax.update))
        print(common.row([f"{days} days", *(f"{1000 * s:.0f}" for s in times)]), flush=True)


if __name__ == "__main__":
    main()
