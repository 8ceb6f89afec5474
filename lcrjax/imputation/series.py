"""Look at single series on the host, for their scale, their stuck runs and their sentinels."""

import numpy as np

from lcrjax.model.scaling import REACH, TAIL

# About this many readings of a series give its quantiles.
_SAMPLE = 1024
_USUAL_SENTINELS = (-1, -2, -9, -99, -200, -999, -9999, 99, 255, 999, 9999, 65535, 99999, -32768)


def standardise(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return non-empty rows with spikes capped, mean 0 and variance 1; their means and scales."""
    z, (means, scales) = y.astype(float), np.zeros((2, len(y), 1))
    for row, mean, scale in zip(z, means, scales, strict=True):  # each stays in the cache
        values = row[~np.isnan(row)]
        sample = np.sort(values[:: max(len(values) // _SAMPLE, 1) | 1])
        low, high = (sample[round(share * (len(sample) - 1))] for share in (TAIL, 1 - TAIL))
        if high > low:
            for a in (row, values):
                a.clip(low - REACH * (high - low), high + REACH * (high - low), out=a)
        least = values.min()
        span = values.max() - least
        values = (values - least) / (span or 1)  # first, so that squares cannot overflow
        mean[0], scale[0] = least + span * values.mean(), span * values.std()
        row -= mean[0]
        row /= scale[0] or 1
    return z, means, scales


def stuck_runs(row: np.ndarray, least: int) -> list[tuple[int, int]]:
    """Return the first and last step of each run of at least ``least`` equal observations."""
    steps = np.flatnonzero(~np.isnan(row))
    values = row[steps]
    edges = np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1, [len(values)]])
    long = np.flatnonzero(edges[1:] - edges[:-1] >= least)
    return list(zip(steps[edges[long]].tolist(), steps[edges[long + 1] - 1].tolist(), strict=True))


def sentinels_in(values: np.ndarray) -> list[float]:
    """Return the extremes that stand apart from all others, and are usual codes or frequent."""
    found = []
    for extreme in (values.min(), values.max()):
        if extreme not in _USUAL_SENTINELS and np.count_nonzero(values == extreme) < 3:
            continue
        if not len(rest := values[values != extreme]):
            continue
        low, high = rest.min(), rest.max()
        apart = max(low - extreme, extreme - high)
        lone_negative = extreme < 0 <= low
        if extreme in _USUAL_SENTINELS:
            suspect = lone_negative or apart > 0.3 * (high - low) > 0
        else:
            repeated = len(values) - len(rest) >= 3 and extreme != 0
            suspect = repeated and apart > (0.3 if lone_negative else 3) * (high - low) > 0
        if suspect:
            found.append(float(extreme))
    return found
