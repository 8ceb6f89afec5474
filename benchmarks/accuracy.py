"""The RMSE of ``impute`` with no options, beside peers that are given every advantage.

The peers know the length of a day, and each takes the best of its settings on the truth. The last
columns check ``evaluate`` and the 90% intervals against the same truth.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import lcrjax
from benchmarks import baselines, common
from benchmarks.paper.study import in_float64
from lcrjax.core.runs import paint
from lcrjax.evaluation.baselines import seasonal

DAY = {"los_angeles": 288, "guangzhou": 144, "portland_volume": 96, "etth1": 24}
PATTERNS = ("30% points", "80% points", "faults", "days")
PEERS = ("linear", "seasonal", "LCR", "LRTC-TNN")


def load(name: str) -> np.ndarray:
    """Return at most 365 days of the sensors that are mostly observed."""
    truth = lcrjax.datasets.load(name)[:, : 365 * DAY[name]]
    if name == "los_angeles":  # its publishers filled gaps with straight lines, which are no truth
        straight = abs(np.diff(truth, 2, prepend=np.nan, append=np.nan)) < 1e-6
        truth[straight & (np.roll(straight, 1) | np.roll(straight, -1))] = np.nan
    return truth[np.isnan(truth).mean(1) < 0.3]


def hide(truth: np.ndarray, pattern: str, day: int) -> np.ndarray:
    """Hide scattered points, a tenth of the cells in runs of 12 to 48 steps, or a fifth of days."""
    rng = np.random.default_rng(1)
    if pattern == "faults":
        row, start = np.nonzero(rng.random(truth.shape) < 0.1 / 30)
        hidden = paint(truth.shape, row, start, rng.integers(12, 49, len(row)))
    elif pattern == "days":
        hidden = (rng.random(truth[:, ::day].shape) < 0.2).repeat(day, 1)
    else:
        hidden = rng.random(truth.shape) < int(pattern[:2]) / 100
    return np.where(hidden, np.nan, truth)


def _peers(y: np.ndarray, day: int) -> dict[str, list[Callable[[np.ndarray], Any]]]:
    def around_profile(y: np.ndarray) -> np.ndarray:
        profile = seasonal(np.pad(y, [(0, 0), (0, day)], constant_values=np.nan), day)[:, -day:]
        profile = np.tile(profile, y.shape[1] // day)
        return profile + common.linear(y - profile)

    def lcr(y: np.ndarray, gamma: float) -> Any:
        return lcrjax.lcr_2d(y, gamma=gamma * y.size**0.5 / np.nanstd(y), tau=1).x

    tensor = partial(in_float64, baselines.lrtc_tnn, rho=1e-4 / np.nanstd(y))
    return {
        "linear": [common.linear],
        "seasonal": [partial(seasonal, period=day), around_profile],
        "LCR": [partial(lcr, gamma=gamma) for gamma in (0.3, 2, 10, 50)],
        "LRTC-TNN": [
            partial(common.by_days, partial(tensor, truncation=share), day) for share in (0.05, 0.2)
        ][: 2 * (len(y) > 1)],
    }


def _cases(names: list[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    for name in names:
        bank = load(name)
        for pattern in PATTERNS:
            yield f"{name}, {pattern}", bank, hide(bank, pattern, DAY[name]), DAY[name]
        for pattern in PATTERNS[::2]:
            y = hide(bank[:1], pattern, DAY[name])
            yield f"{name}, first series alone, {pattern}", bank[:1], y, DAY[name]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=DAY, default=list(DAY))
    names, ratios = parser.parse_args().data, {"banks": [], "single series": []}
    print(
        common.table(
            ["RMSE", "impute", *PEERS, "impute / best peer", "evaluate / true", "coverage"]
        )
    )
    for name, truth, y, day in _cases(names):
        result, cells = lcrjax.impute(y, coverage=0.9), np.isnan(y) & ~np.isnan(truth)
        ours = common.errors(truth, y, result.filled)[1]
        expected = lcrjax.evaluate(y).overall.loc["lcrjax", "rmse"]
        inside = ((result.lower <= truth) & (truth <= result.upper))[cells].mean()
        theirs = [
            min((common.score(method, truth, y)[1] for method in methods), default=np.inf)
            for methods in _peers(y, day).values()
        ]
        ratios["banks" if len(y) > 1 else "single series"].append(ratio := ours / min(theirs))
        scores = ["" if np.isinf(rmse) else f"{rmse:.4g}" for rmse in (ours, *theirs)]
        scores += [f"{ratio:.2f}" + " (loss)" * (ratio > 1), f"{expected / ours:.2f}"]
        print(common.row([name, *scores, f"{inside:.2f}"]), flush=True)
    for kind, own in ratios.items():
        print(f"\n{kind}: geometric mean {np.exp(np.log(own).mean()):.3f}, worst {max(own):.3f}")


if __name__ == "__main__":
    main()
