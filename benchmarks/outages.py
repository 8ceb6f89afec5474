"""The RMSE of ``impute`` on the gaps that agencies have, over that of the best simple method.

The simple methods and ``impute`` are told the length of a day. The best one is picked on the truth,
anew in each case. Three of the networks are read from ``LCRJAX_DATA``, and left out without it.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import lcrjax
from benchmarks import accuracy, common
from lcrjax.evaluation.baselines import seasonal, weekly

PATTERNS = ("lost days", "early end", "long outages", "new sensors")


def _muenster(folder: Path) -> np.ndarray:
    """Return every fourth of the detectors that are complete, busy, never stuck and not wild."""
    counts = np.load(folder / "muenster/muenster_counts_8weeks.npz")["count"].astype(float)
    counts = counts[~np.isnan(counts).any(1)]
    middle, high, top = np.quantile(counts, [0.5, 0.95, 1], axis=1)
    repeats = np.lib.stride_tricks.sliding_window_view(counts[:, 1:] == counts[:, :-1], 7, 1)
    moving = ~repeats.all(2).any(1)
    return counts[moving & (middle > 30) & (top < np.minimum(2 * high, 5000))][1::4]


def _auckland(folder: Path) -> np.ndarray:
    return np.load(folder / "more/auckland_pedestrians.npz")["values"][:, 2016:6384].astype(float)


def _interstate(folder: Path) -> np.ndarray:
    table = pd.read_csv(folder / "exports/Metro_Interstate_Traffic_Volume_2012-2013.csv")
    volume = table.groupby(pd.to_datetime(table["date_time"]))["traffic_volume"].mean()
    return volume.reindex(pd.date_range("2013-01-07", periods=4368, freq="h")).to_numpy()[None]


def networks() -> dict[str, tuple[Callable[[], np.ndarray], int]]:
    """Return each network's loader and the steps in its day."""
    found = {name: (partial(accuracy.load, name), day) for name, day in accuracy.DAY.items()}
    if folder := os.environ.get("LCRJAX_DATA"):
        for read in (_muenster, _auckland, _interstate):
            found[read.__name__[1:]] = partial(read, Path(folder)), 24
    return found


def hide(truth: np.ndarray, pattern: str, day: int) -> np.ndarray:
    """Hide an eighth of the days or the last two; in a fifth of the sensors, a quarter or most."""
    rng, y, steps = np.random.default_rng(1), truth.copy(), truth.shape[1]
    rows = rng.choice(len(y), int(np.ceil(len(y) / 5)), replace=False)
    if pattern == "lost days":
        lost = rng.choice(steps // day, int(np.ceil(steps / day / 8)), replace=False)
        y[:, np.isin(np.arange(steps) // day, lost)] = np.nan
    elif pattern == "early end":
        y[:, steps - 2 * day :] = np.nan
    elif pattern == "new sensors":
        y[rows, : steps - 2 * day] = np.nan
    else:
        for row, first in zip(rows, rng.integers(0, 3 * steps // 4, len(rows)), strict=True):
            y[row, first : first + steps // 4] = np.nan
    return y


def _by_weekday(y: np.ndarray, day: int, average: Callable[..., np.ndarray]) -> np.ndarray:
    """Return the profile at every step, the observed ones included."""
    week, steps = 7 * day, y.shape[1]
    weeks = np.pad(y, [(0, 0), (0, week - steps % week + week)], constant_values=np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        profile = average(weeks.reshape(len(y), -1, week), 1)
    profile = np.where(np.isnan(profile), seasonal(weeks, day)[:, -week:], profile)
    return profile[:, np.arange(steps) % week]


def _regression(y: np.ndarray, day: int) -> np.ndarray:
    """Regress each sensor on the eight others that follow it best and are seen in its gaps."""
    filled, gap = weekly(y, day), np.isnan(y)
    z = (filled - filled.mean(1, keepdims=True)) / (filled.std(1, keepdims=True) + 1e-9)
    for i in np.flatnonzero(gap.any(1) & (len(y) > 1)):
        seen = ~gap[i]
        merit = np.nan_to_num(abs(np.corrcoef(z[:, seen])[i])) * (~gap[:, gap[i]]).mean(1)
        others = z[[j for j in np.argsort(-merit)[:9] if j != i][:8]]
        others = others - others[:, seen].mean(1, keepdims=True)
        normal = others[:, seen] @ others[:, seen].T + 0.03 * seen.sum() * np.eye(len(others))
        filled[i] = (
            np.linalg.solve(normal, others[:, seen] @ y[i, seen]) @ others + y[i, seen].mean()
        )
    return filled


def simple_fills(y: np.ndarray, day: int) -> dict[str, np.ndarray]:
    """Return the fill of each simple method."""
    mean = _by_weekday(y, day, np.nanmean)
    return {
        "linear": common.linear(y),
        "daily mean": seasonal(y, day),
        "weekly mean": mean,
        "weekly median": _by_weekday(y, day, np.nanmedian),
        "weekly mean + linear": mean + common.linear(y - mean),
        "regression": _regression(y, day),
    }


def main() -> None:
    known, parser = networks(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=known, default=list(known))
    names, ratios = parser.parse_args().data, []
    print(common.table(["RMSE over the best simple method's", *PATTERNS]))
    for name in names:
        (load, day), cells = known[name], []
        truth = load()
        for pattern in PATTERNS[: 3 + (len(truth) > 1)]:
            y = hide(truth, pattern, day)
            own, y = (a[~np.isnan(y).all(1)] for a in (truth, y))
            rivals = {k: common.errors(own, y, x)[1] for k, x in simple_fills(y, day).items()}
            best, ours = min(rivals, key=rivals.get), lcrjax.impute(y, period=day).filled
            ratios.append(ratio := common.errors(own, y, ours)[1] / rivals[best])
            cells.append(f"{ratio:.2f}" + f" (loss to {best})" * (round(ratio, 2) > 1))
        print(
            common.row([f"{name} ({len(truth)} × {truth.shape[1]:,})", *cells, ""][:5]), flush=True
        )
    print(f"\ngeometric mean {np.exp(np.log(ratios).mean()):.3f}, worst {max(ratios):.3f}")


if __name__ == "__main__":
    main()
