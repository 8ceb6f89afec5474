"""Replay a year of real nights with made-up faults, changes of level and bad feeds."""

import os
import pickle
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lcrjax
from benchmarks.common import table

HISTORY, NIGHTS = 56, 365
FAULTS = {"dead": 21, "stuck": 21, "halved": 3, "doubled": 3}
FEEDS = {"zeros": 0.0, "units": 1000.0}


def bergen() -> pd.DataFrame:
    """Return hourly motor counts. The hour of each day that the source lacks is interpolated."""
    file = np.load(Path(os.environ["LCRJAX_DATA"], "more", "bergen_two_years.npz"))
    times = pd.date_range(str(file["start"]), periods=file["counts"].shape[1], freq="h")
    counts = pd.DataFrame(file["counts"].T, times, dtype=float).replace(-1, np.nan)
    return counts.interpolate(limit=1).round()[: 24 * (HISTORY + NIGHTS)]


def spoil(truth: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, list[tuple]]:
    """Return the truth with its changes, the feed, each cell's made-up fault, and the changes."""
    rng, real, changes = np.random.default_rng(0), truth.copy(), []

    def days(count: int) -> slice:
        first = HISTORY + int(rng.integers(14, NIGHTS - 30))
        return slice(24 * first, 24 * (first + count))

    order = rng.permutation(truth.shape[1]).tolist()
    for i, factor in zip(order, (0.5, 0.7, 1.4, 2.0) * 2, strict=False):
        span = days(NIGHTS)
        real.iloc[span, i] = (factor * real.iloc[span, i]).round()
        changes.append((i, real.index[span.start], factor))
    feed, kinds = real.copy(), pd.DataFrame("", real.index, real.columns)
    for i, (kind, count) in zip(order[::-1], [*FAULTS.items()] * 2, strict=False):
        own = real.iloc[span := days(count), i]
        wrong = {
            "dead": 0 * own,
            "stuck": 0 * own + own.max(),
            "halved": own // 2,
            "doubled": 2 * own,
        }
        feed.iloc[span, i], kinds.iloc[span, i] = wrong[kind], kind
    for kind, factor in [*FEEDS.items()] * 3:
        feed.iloc[span := days(1)] *= factor
        kinds.iloc[span] = kind
    lost = (rng.random((len(real) // 24, real.shape[1])) < 0.03).repeat(24, 0)
    return real, feed.mask(lost), kinds.mask(lost | feed.isna(), "gap"), changes


def replay(feed: pd.DataFrame) -> tuple[list[lcrjax.Imputation], list[pd.DataFrame], list[tuple]]:
    """Return each night's result and totals, and its seconds with the model's kilobytes."""
    model, results, totals, costs = (
        lcrjax.fit(feed[: 24 * HISTORY], screen=True, holidays="NO"),
        [],
        [],
        [],
    )
    for night in range(HISTORY, HISTORY + NIGHTS):
        today, start = feed[24 * night : 24 * night + 24], time.perf_counter()
        results.append(lcrjax.impute(today, model=model, screen=True))
        totals.append(results[-1].totals("1D"))
        model = lcrjax.update(model, today, screen=True)
        costs.append((time.perf_counter() - start, len(pickle.dumps(model)) / 1000))
    return results, totals, costs


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    real, feed, kinds, changes = spoil(bergen())
    results, totals, costs = replay(feed)
    rejected = pd.concat(result.flags == lcrjax.Flag.REJECTED for result in results)
    for i, start, _ in changes:  # until it has lasted, a change cannot be told from a fault
        young = kinds.index.isin(kinds[start : start + pd.Timedelta("9D")].index) & (kinds[i] == "")
        kinds.loc[young, i] = "new level"
    kinds = kinds.loc[rejected.index]
    shares = [
        f"{rejected.to_numpy()[kinds == k].mean():.2%}" for k in (*FAULTS, *FEEDS, "new level", "")
    ]
    print(
        table(
            [f"{feed.shape[1]} stations", *FAULTS, *FEEDS, "new level", "other readings"],
            [["rejected", *shares]],
        )
    )

    told = pd.concat(result.changes for result in results)
    found = [
        told[(told["series"] == i) & (abs(told["start"] - start) <= pd.Timedelta("2D"))]["factor"]
        / factor
        for i, start, factor in changes
    ]
    errors = abs(pd.concat(found) - 1)
    print(
        f"\nReported {len(errors)} of {len(changes)} changes, and {len(told) - len(errors)} more."
    )
    print(f"Their factors are within {errors.max():.0%}.")
    doubted = [any("doubtful" in w for w in result.warnings) for result in results]
    bad = kinds.isin(list(FEEDS)).any(axis=1).to_numpy()[::24]
    print(
        f"Doubted {np.sum(doubted & bad)} of {bad.sum()} bad feeds, "
        f"and {np.sum(doubted & ~bad)} other nights.\n"
    )

    daily = pd.concat(totals).set_index(["start", "series"])
    daily["true"] = real.resample("D").sum(min_count=24).stack()
    daily["kind"] = kinds[12::24].set_axis(kinds.index[::24]).stack()
    daily = daily[(daily["imputed"] > 0.9) & (daily["true"] > 0)].dropna()
    daily = daily.assign(
        error=abs(daily["value"] / daily["true"] - 1), held=daily.eval("lower <= true <= upper")
    )
    parts = {
        "lost": ["gap"],
        "faulty": list(FAULTS),
        "in a bad feed": list(FEEDS),
        "at a new level": ["new level"],
        "rejected besides": [""],
    }
    rows = [
        [
            name,
            len(own),
            f"{own['error'].median():.1%}",
            f"{own['error'].mean():.1%}",
            f"{own['held'].mean():.0%}",
        ]
        for name, own in ((name, daily[daily["kind"].isin(k)]) for name, k in parts.items())
        if len(own)
    ]
    print(
        table(
            ["days that were", "count", "median error", "mean error", "inside 90% intervals"], rows
        )
    )
    ends = [np.median(part, 0) for part in (costs[:30], costs[-30:])]
    rows = [
        [name, f"{a:.2f}", f"{b:.0f}"]
        for name, (a, b) in zip(("first 30", "last 30"), ends, strict=True)
    ]
    print("\n" + table(["nights", "seconds each", "model (kB)"], rows))
