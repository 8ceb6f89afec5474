"""Each baseline recovers a signal that fits its own model."""

from functools import partial

import numpy as np
import pytest

from benchmarks import baselines

RNG = np.random.default_rng(0)
T = np.arange(96)
WAVES = 5 + np.sin(2 * np.pi * T / 24) + np.cos(2 * np.pi * T / 16) / 2
MATRIX = 10 * RNG.normal(size=(30, 2)) @ RNG.normal(size=(2, 40))
TENSOR = 10 * np.einsum("ir,jr,kr->ijk", *(RNG.normal(size=(n, 2)) for n in (12, 14, 16)))
DECAYS = 50 * np.outer(0.97 ** np.arange(20), 1.01 ** np.arange(40)) + 20
# A season plus a rotation, whose seasonal differences are a rotation too.
FACTORS = np.tile(RNG.normal(size=(2, 12)), 8) + 3 * np.stack([np.cos(T / 4), np.sin(T / 4)])
SEASONS = RNG.normal(size=(20, 2)) @ FACTORS


@pytest.mark.parametrize(
    ("method", "truth", "blackout"),
    [
        (partial(baselines.convnnm, window=24), WAVES, True),
        (partial(baselines.convnnm_plus, window=24, gamma=0.1), WAVES, True),
        (partial(baselines.lrmc, rho=1e-2, iterations=300), MATRIX, False),
        (partial(baselines.halrtc, rho=1e-3), TENSOR, False),
        (partial(baselines.lrtc_tnn, rho=1e-3, truncation=0.1), TENSOR, False),
        (partial(baselines.htf, rank=2, windows=(4, 6), ridge=1e-3, iterations=500), DECAYS, True),
        (partial(baselines.notmf, rank=2, season=12, weight=10, ridge=0.1), SEASONS, True),
    ],
    ids=lambda value: value.func.__name__ if callable(value) else "",
)
def test_recovery(x64, method, truth, blackout):
    hidden = np.random.default_rng(1).random(truth.shape) < 0.4
    hidden[..., 30:31] |= blackout  # only a model of time can fill a step that is wholly hidden
    estimate = np.asarray(method(np.where(hidden, np.nan, truth)))
    assert np.sqrt(np.mean((estimate - truth)[hidden] ** 2)) < 0.03 * truth.std()
