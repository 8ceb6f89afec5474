import gc
import os
import signal
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Most of the suite's time is compilation, and the tests' arrays are tiny.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already use every core
gc.set_threshold(50_000, 20, 100)  # a full collection walks every cached jaxpr
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share a GPU


def pytest_collection_modifyitems(items):
    """Warnings fail a test. In the settings, this would also stop pytest on a plugin's warning."""
    # An older matplotlib uses names that a newer pyparsing has deprecated.
    known = [
        f"ignore::DeprecationWarning:matplotlib.{name}"
        for name in ("_mathtext", "_fontconfig_pattern")
    ]
    strict = pytest.mark.filterwarnings(
        "error", *known, "ignore::DeprecationWarning:pyparsing.util"
    )
    for item in items:
        item.add_marker(strict, append=False)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def real_data():
    if not os.environ.get("LCRJAX_DATA"):
        pytest.skip("set LCRJAX_DATA to a folder with the public data sets")

    def find(*parts):
        if not (path := Path(os.environ["LCRJAX_DATA"], *parts)).exists():
            pytest.skip(f"LCRJAX_DATA has no {'/'.join(parts)}")
        return path

    return find


@pytest.fixture(scope="session")
def waves():
    """Return a function of a shape that gives (truth, the same with 30% gaps)."""

    def make(*shape, seed=0, dtype=np.float32):
        rng = np.random.default_rng(seed)
        phase = rng.random((*shape[:-1], 1))
        truth = 40 + 9 * np.sin(np.arange(shape[-1]) / 3 + phase) + rng.normal(size=shape)
        return truth.astype(dtype), np.where(rng.random(shape) < 0.3, np.nan, truth).astype(dtype)

    return make


@pytest.fixture(scope="session")
def bank():
    """Return (truth, the same with gaps) of six related sensors over ten days of 24 steps.

    Tests share this shape, so that the adaptive model is compiled once.
    """
    rng, hour = np.random.default_rng(0), np.arange(240)
    shared = 10 * np.sin(2 * np.pi * hour / 24) + rng.normal(size=240).cumsum() / 2
    shared += 2 * rng.normal(size=240)
    truth = 50 + rng.uniform(0.5, 1.5, (6, 1)) * shared + rng.normal(size=(6, 240)) / 2
    y = np.where(rng.random(truth.shape) < 0.15, np.nan, truth)
    y[0, 100:130], y[1, :5] = np.nan, np.nan
    y[0, [99, 130]] = truth[0, [99, 130]]
    truth.flags.writeable = y.flags.writeable = False
    return truth, y


@pytest.fixture(scope="session")
def counts():
    """Return six weeks of hourly counts at six sites from a Monday, with quiet weekends."""
    rng, (day, hour) = np.random.default_rng(0), np.divmod(np.arange(6 * 168), 24)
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


@pytest.fixture(scope="session", autouse=True)
def _one_cache_for_this_run(tmp_path_factory):
    """The workers share compiled programs, and leave none in the home folder."""
    own = tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


@pytest.fixture(scope="module", autouse=True)
def _few_memory_maps():
    """Each compiled kernel keeps maps, and Linux aborts a process that has 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
