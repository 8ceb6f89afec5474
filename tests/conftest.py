import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Most of the suite's time is compilation, and the tests' arrays are tiny.
jax.config.update("jax_disable_most_optimizations", True)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def real_data():
    if not os.environ.get("LCRJAX_DATA"):
        pytest.skip("set LCRJAX_DATA to a folder with the public data sets")


@pytest.fixture(scope="session")
def waves():
    """Return a function of a shape that gives (truth, the same with 30% gaps)."""

    def make(*shape, seed=0, dtype=np.float32):
        rng = np.random.default_rng(seed)
        phase = rng.random((*shape[:-1], 1))
        truth = 40 + 9 * np.sin(np.arange(shape[-1]) / 3 + phase) + rng.normal(size=shape)
        return truth.astype(dtype), np.where(rng.random(shape) < 0.3, np.nan, truth).astype(dtype)

    return make
