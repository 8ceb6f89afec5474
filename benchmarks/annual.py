"""The annual table beside agencies' methods on real years, and its time for 500 stations."""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import lcrjax
from benchmarks import common

NETWORKS = ("auckland", "bergen", "berlin", "muenster_bikes")
PATTERNS = ("three months lost", "one week counted", "two days counted")


def read_year(name: str) -> tuple[pd.DataFrame, str]:
    """Return a year of hourly counts, and the code of its holidays."""
    with np.load(Path(os.environ["LCRJAX_DATA"], "years", f"{name}.npz")) as file:
        counts, names, start, code = (file[k] for k in ("counts", "names", "start", "holidays"))
    times = pd.date_range(str(start), periods=counts.shape[1], freq="h", name="time")
    return pd.DataFrame(np.where(counts < 0, np.nan, counts).T, times, names), str(code)


def thinned(truth: pd.DataFrame, pattern: str, third: int) -> pd.DataFrame:
    """Thin every third station. A short count begins on a Tuesday, April to October."""
    rng, y, when = np.random.default_rng([third, 7]), truth.copy(), truth.index
    for name in truth.columns[third::3]:
        if pattern == PATTERNS[0]:
            y.loc[when.month.isin(1 + rng.permutation(12)[:3]), name] = np.nan
            continue
        hours = 168 if pattern == PATTERNS[1] else 48
        whole = truth[name][::-1].rolling(hours).count()[::-1] >= 0.95 * hours
        fitting = whole & (when.day_of_week == 1) & (when.hour == 0) & (abs(when.month - 7) <= 3)
        first = rng.choice(np.flatnonzero(fitting))
        y[name] = truth[name][first : first + hours]
    return y


def by_factors(y: pd.DataFrame) -> pd.DataFrame:
    """Fill as agencies do: by the permanent stations' factors for month, weekday and hour."""
    permanent = y.loc[:, y.notna().mean() > 0.8]
    classes = [y.index.month, y.index.day_of_week, y.index.hour]
    factor = (permanent / permanent.mean()).mean(axis=1).groupby(classes).transform("mean")
    level = y.sum() / y.notna().mul(factor, axis=0).sum()
    return y.fillna(pd.DataFrame(np.outer(factor, level), y.index, y.columns))


def by_aashto(y: pd.DataFrame) -> pd.Series:
    """Return the mean over weekdays of the mean over the months that have a whole such day."""
    by_day = y.resample("D")
    days = 24 * by_day.mean().where(by_day.count() >= 23)  # Bergen's days all lack one hour
    cells = days.groupby([days.index.day_of_week, days.index.month]).mean()
    return cells.groupby(level=0).mean().mean()


def _thirtieth(table: pd.DataFrame) -> pd.Series:
    return table.apply(lambda column: column.nlargest(30).min())


def errors(name: str, pattern: str) -> list[str]:
    """Return a row of mean errors in percent, and the shares of truths inside the intervals."""
    (truth, code), parts = read_year(name), []
    for third in range(3):
        y = thinned(truth, pattern, third)
        result, factored = lcrjax.impute(y, holidays=code), by_factors(y)
        table = result.annual().set_index("series")
        # Each method is compared with a truth whose own gaps it has filled.
        ours, theirs = truth.fillna(result.filled), truth.fillna(factored)
        aadt, peak = 24 * ours.mean(), _thirtieth(ours)
        own = by_aashto(y) if pattern == PATTERNS[0] else 24 * y.mean()
        ratios = [table["aadt"] / aadt, factored.mean() / theirs.mean(), own / by_aashto(truth)]
        ratios += [table["hour_30"] / peak, _thirtieth(factored) / _thirtieth(theirs)]
        inside = [
            true.between(table[f"{key}_lower"], table[f"{key}_upper"])
            for key, true in (("aadt", aadt), ("hour_30", peak))
        ]
        parts.append(pd.concat([abs(r - 1) for r in ratios] + inside, axis=1)[third::3])
    means = 100 * pd.concat(parts).astype(float).mean()
    return [
        f"{name}, {pattern}",
        *(f"{m:.1f}" for m in means[:5]),
        *(f"{m:.0f}%" for m in means[5:]),
    ]


def lost_days(name: str, share: float) -> list[str]:
    """Return the RMSE of whole days lost at random, over that of the weekly mean."""
    truth, code = read_year(name)
    days = np.random.default_rng(0).random((len(truth) // 24, truth.shape[1])) < share
    y = truth.mask(days.repeat(24, 0))
    weekly = y.fillna(y.groupby([y.index.day_of_week, y.index.hour]).transform("mean"))
    ours, theirs = (
        common.errors(truth.to_numpy(), y.to_numpy(), x.to_numpy())[1]
        for x in (lcrjax.impute(y, holidays=code).filled, weekly)
    )
    return [name, f"{share:.0%}", f"{ours / theirs:.2f}"]


def simulated_year(stations: int) -> pd.DataFrame:
    """Return hourly counts with seasons. A tenth are short counts, and the rest lose some days."""
    rng, when = np.random.default_rng(0), pd.date_range("2023", periods=8760, freq="h", name="time")
    hour, day = when.hour.to_numpy()[:, None], when.day_of_year.to_numpy()[:, None]
    rush = np.exp(-((hour - rng.uniform(7, 9, stations)) ** 2) / 3) + np.exp(
        -((hour - 17) ** 2) / 6
    )
    season = 1 - rng.uniform(0, 0.4, stations) * np.cos(2 * np.pi * day / 365)
    weather = np.exp(rng.normal(0, 0.06, 365)).repeat(24) * np.where(when.day_of_week < 5, 1, 0.6)
    y = rng.poisson(rng.uniform(100, 900, stations) * (0.1 + rush) * season * weather[:, None])
    lost = rng.random((365, stations)) < 0.08
    lost[:, ::10] = abs(np.arange(365)[:, None] - rng.integers(90, 300, stations)[::10]) > 1
    return pd.DataFrame(y, when).add_prefix("S").mask(lost.repeat(24, 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=["speed", "errors"], default=["speed", "errors"]
    )
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore", RuntimeWarning)
    if "speed" in parts:
        y = simulated_year(500)
        calls = partial(lcrjax.impute, y), lambda: lcrjax.impute(y).annual()
        plain, annual = np.min([[common.timed(c)[0] for c in calls] for _ in range(2)], 0)
        row = [f"{plain:.1f}", f"{annual:.1f}", f"{annual / plain:.1f}"]
        print(common.table(["`impute` (s)", "with `annual` (s)", "ratio"], [row]), end="\n\n")
    if "errors" in parts:
        header = ["AADT", "by factors", "by own days", "30th hour", "by factors"]
        print(common.table(["mean error (%)", *header, "AADT inside", "30th hour inside"]))
        for pattern in PATTERNS:
            for name in NETWORKS:
                print(common.row(errors(name, pattern)), flush=True)
        rows = (lost_days(name, share) for name in NETWORKS[::3] for share in (0.3, 0.7))
        print("\n" + common.table(["network", "days lost", "RMSE over the weekly mean's"], rows))


if __name__ == "__main__":
    main()
