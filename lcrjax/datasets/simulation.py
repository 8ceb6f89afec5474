"""Simulated freeway speeds, for examples and for tests at scale."""

import numpy as np

_DAY = 288
_CORRIDOR = 40  # detectors along one road, which share its congestion


def simulate(
    sensors: int = 24, steps: int = 2016, *, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return simulated 5-minute speeds in mph, whole and with gaps, as float32 (sensors, steps).

    Detectors lie along corridors of 40. They have morning and evening peaks that vary by day and
    fade at the weekend, incidents whose queues travel upstream, and noise. About 10% of the cells
    are hidden: scattered points, and outages from an hour to a day. Step 0 is Monday, 00:00.

    >>> truth, y = simulate(3, 288)
    >>> y.shape, bool(np.isnan(truth).any()), bool(np.isnan(y).any())
    ((3, 288), False, True)
    """
    truth, y = (np.empty((sensors, steps), np.float32) for _ in range(2))
    for first in range(0, sensors, _CORRIDOR):
        rng, rows = np.random.default_rng([seed, first]), slice(first, first + _CORRIDOR)
        truth[rows] = _corridor(rng, len(truth[rows]), steps)
        y[rows] = np.where(_outages(rng, truth[rows].shape), np.nan, truth[rows])
    return truth, y


def _corridor(rng: np.random.Generator, sensors: int, steps: int) -> np.ndarray:
    day, slot = np.divmod(np.arange(steps), _DAY)
    place, hour, days = np.arange(sensors)[:, None], slot * 24 / _DAY, day[-1] + 1
    load = np.zeros((sensors, steps))
    for peak in (8.0, 17.5):
        for bottleneck in rng.uniform(0, sensors, 2):
            demand = rng.lognormal(0, 0.3, days) * np.where(np.arange(days) % 7 < 5, 1, 0.25)
            centre = peak + rng.normal(0, 0.5) + rng.normal(0, 0.3, days)
            rush = demand[day] * np.exp(-(((hour - centre[day]) / rng.uniform(1, 1.8)) ** 2))
            load += np.exp(-(((place - bottleneck) / rng.uniform(4, 10)) ** 2)) * rush
    for start in rng.integers(0, steps, rng.poisson(steps / _DAY * sensors / 20)):
        window, upstream = np.arange(start, min(start + 48, steps)), rng.uniform(0, sensors) - place
        queue = ((window - start - 16 - upstream) / rng.uniform(3, 8)) ** 2 + (upstream / 4) ** 2
        load[:, window] += rng.uniform(0.8, 2) * np.exp(-queue)
    jam = load**3 / (0.5 + load**3)
    speed = rng.normal(65, 3, (sensors, 1)) * (1 - 0.7 * jam)
    return np.maximum(speed + rng.normal(size=speed.shape) * (1 + 2 * jam), 3).round(1)


def _outages(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    hidden = rng.random(shape) < 0.05
    for sensor, start in np.argwhere(rng.random(shape) < 6e-4):
        hidden[sensor, start : start + int(12 * 24 ** rng.random())] = True
    return hidden
