import numpy as np
import pandas as pd
import pytest

import lcrjax

DAY, WEEK = 24, 168


@pytest.fixture(scope="session")
def counts():
    """Return six weeks of hourly counts at six sites from a Monday, with quiet weekends."""
    rng, (day, hour) = np.random.default_rng(0), np.divmod(np.arange(6 * WEEK), DAY)
    rush = np.exp(-((hour - 8) ** 2) / 3) + np.exp(-((hour - 17) ** 2) / 5)
    usual = 0.05 + np.where(day % 7 < 5, rush, 0.3 * np.exp(-((hour - 14) ** 2) / 20))
    shared = np.exp(np.convolve(rng.normal(size=len(day)), np.ones(6) / 25, "same"))
    truth = rng.poisson(rng.uniform(300, 900, (6, 1)) * usual * shared).astype(float)
    truth.flags.writeable = False
    return truth


@pytest.fixture(scope="session")
def table(counts):
    times = pd.date_range("2024-01-01", periods=counts.shape[1], freq="h")
    return pd.DataFrame(counts.T, times, list("abcdef"))


@pytest.fixture(scope="session")
def model(table):
    """Return the model of the first five weeks."""
    return lcrjax.fit(table[: 5 * WEEK])
