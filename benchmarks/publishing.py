"""What screening finds of made-up faults in real data, and how often totals' intervals hold."""

import numpy as np

import lcrjax
from benchmarks.common import row, table
from benchmarks.outages import networks

KINDS = ("spike", "zeros", "stuck", "halved", "doubled")


def with_faults(truth: np.ndarray, day: int) -> tuple[np.ndarray, np.ndarray]:
    """Give every other series one fault. Return the data, and each cell's kind of fault or -1."""
    rng, y, kinds = np.random.default_rng(7), truth.copy(), np.full(truth.shape, -1)
    for i in range(0, len(y), 2):
        kind, own = i // 2 % len(KINDS), truth[i]
        first = rng.choice(np.flatnonzero(own[: -2 * day] > np.nanmedian(own)))
        span = slice(first, first + (1, day // 4, day, 2 * day, 2 * day)[kind])
        faults = 3 * np.nanquantile(own, 0.95), 0, own[first], own[span] / 2, 2 * own[span]
        y[i, span], kinds[i, span] = faults[kind] + 0 * own[span], kind
    return y, np.where(np.isnan(y), -1, kinds)


def coverage(truth: np.ndarray, day: int) -> list[str]:
    """Hide a fifth of the series' days, and test the 90% intervals of daily and weekly sums."""
    lost = np.random.default_rng(7).random((len(truth), -(-truth.shape[1] // day))) < 0.2
    result = lcrjax.impute(
        np.where(lost.repeat(day, 1)[:, : truth.shape[1]], np.nan, truth), period=day
    )
    shares = []
    for every in (day, 7 * day):
        totals = result.totals(every)
        real = np.add.reduceat(truth, np.arange(0, truth.shape[1], every), 1).ravel()
        inside = (totals["lower"] <= real) & (real <= totals["upper"])
        tested = inside[(totals["imputed"] > 0) & ~np.isnan(real)]
        shares.append(f"{tested.mean():.0%}" if len(tested) else "")
    return shares


if __name__ == "__main__":
    print(table(["", *KINDS, "sound", "daily totals", "weekly totals"]))
    for name, (load, day) in networks().items():
        if len(truth := load()) >= 2 * len(KINDS):
            y, kinds = with_faults(truth, day)
            rejected = lcrjax.impute(y, period=day, screen=True).flags == lcrjax.Flag.REJECTED
            found = [f"{rejected[kinds == k].mean():.0%}" for k in range(len(KINDS))]
            sound = f"{rejected[(kinds < 0) & ~np.isnan(y)].mean():.2%}"
            print(row([name, *found, sound, *coverage(truth, day)]), flush=True)
