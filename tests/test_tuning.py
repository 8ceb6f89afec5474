"""Learning through the unrolled iterations, and keeping what was learned."""

import json
from functools import partial

import numpy as np
import optax
import pytest

import lcrjax
from lcrjax.learning import portions

LCR = partial(lcrjax.lcr, iterations=25)


@pytest.fixture(scope="module")
def smooth():
    rng = np.random.default_rng(0)
    truth = 30 + np.sin(np.arange(300) / 9 + rng.random((4, 1))) * 8 + rng.normal(size=(4, 300)) / 3
    return truth, np.where(rng.random(truth.shape) < 0.3, np.nan, truth)


@pytest.mark.parametrize("start", [{"gamma": 1e5}, {"eta": 3.0}])
def test_it_recovers_from_bad_weights_without_the_truth(smooth, start):
    truth, y = smooth
    tuned = lcrjax.tune(y, model=LCR, start=start)
    bad, usual, found = (
        lcrjax.rmse(truth, LCR(y, **params).x, np.isnan(y)) for params in (start, {}, tuned.params)
    )
    assert found < min(0.8 * bad, 1.15 * usual)
    assert tuned.losses.shape == (41,)
    assert sorted(tuned.params) == ["eta", "gamma", "kernel"]


def test_it_never_returns_worse_than_its_start(smooth):
    hidden = np.arange(300) % 7 == 0
    uphill = optax.scale(5.0)
    tuned = lcrjax.tune(smooth[1], model=LCR, hidden=hidden, optimizer=uphill, steps=3)
    x = LCR(smooth[1], observed=~hidden, **tuned.params).x
    assert tuned.losses[-1] > tuned.losses[0]
    assert lcrjax.rmse(smooth[1], x, hidden) ** 2 <= 1.001 * tuned.losses[0]


def test_weights_per_sensor_with_a_loss_of_ones_own(smooth):
    y = smooth[1] * np.array([1, 1, 1, 100])[:, None]
    tuned = lcrjax.tune(y, model=LCR, per_sensor=True, loss=optax.huber_loss, steps=6)
    assert tuned.params["kernel"].shape == (4, 9)
    assert tuned.params["gamma"][3] < 0.1 * tuned.params["gamma"][0]
    assert tuned.losses.min() < tuned.losses[0]


def test_a_large_bank_learns_each_sensors_weights_a_few_rows_at_a_time(smooth, monkeypatch):
    monkeypatch.setattr(portions, "_MOST_CELLS", 600)
    y, hidden = np.vstack([smooth[1], np.full((1, 300), np.nan)]), np.arange(300) % 5 == 0
    model, start = partial(lcrjax.lcr, iterations=5), {"gamma": np.arange(1.0, 6) * 100}
    tuned = lcrjax.tune(y, model=model, start=start, hidden=hidden, per_sensor=True, steps=3)
    assert tuned.params["kernel"].shape == (5, 9)
    assert (tuned.params["gamma"] == start["gamma"]).tolist() == [False] * 4 + [True]
    first, best = (
        lcrjax.rmse(y, model(y, observed=~hidden, **params).x, hidden) ** 2
        for params in (start, tuned.params)
    )
    assert float(first) == pytest.approx(tuned.losses[0], rel=1e-3)
    assert best <= 1.001 * tuned.losses.min() < first


@pytest.mark.parametrize(
    ("model", "per_sensor", "rows", "gamma"),
    [
        (lcrjax.lcr, False, [slice(0, 1)], 8),
        (lcrjax.lcr_2d, True, [slice(0, 1)], 4),
        (partial(lcrjax.lcr, eta=np.ones(4)), True, [slice(None)], 8),
    ],
)
def test_which_rows_of_a_large_bank_are_used(smooth, monkeypatch, model, per_sensor, rows, gamma):
    monkeypatch.setattr(portions, "_MOST_CELLS", 300)
    found = portions.portions(model, smooth[1], {"gamma": 8.0}, per_sensor)
    assert [part.rows for part in found] == rows
    assert found[0].start == {"gamma": gamma}


@pytest.mark.parametrize("model", [lcrjax.ctnnm, lcrjax.qvc, partial(lcrjax.lcr_2d, flip=True)])
def test_the_best_loss_is_that_of_the_returned_keywords(waves, model):
    y, hidden, model = waves(4, 30)[1], np.arange(30) % 5 == 0, partial(model, iterations=5)
    tuned = lcrjax.tune(y, model=model, hidden=hidden, steps=4)
    again = lcrjax.rmse(y, model(y, observed=~hidden, **tuned.params).x, hidden) ** 2
    assert float(again) == pytest.approx(tuned.losses.min(), rel=1e-3)


def test_a_tuned_fill_repeats_from_its_saved_parameters(bank, tmp_path):
    truth, y = bank
    tuned = lcrjax.impute(y, tune=True)
    lcrjax.save_params(tuned.params, tmp_path / "p.json", model="adaptive")
    again = lcrjax.impute(y, params=lcrjax.load_params(tmp_path / "p.json", model="adaptive"))
    np.testing.assert_array_equal(again.filled, tuned.filled)
    plain = lcrjax.impute(y).filled
    assert lcrjax.rmse(truth, tuned.filled) < 1.1 * lcrjax.rmse(truth, plain)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": partial(lcrjax.lcr, tol=1e-3)}, "no gradient"),
        ({"hidden": np.zeros(300, bool)}, "marks no observed cell"),
        ({"steps": 0}, "steps"),
    ],
)
def test_bad_options(smooth, options, message):
    with pytest.raises(ValueError, match=message):
        lcrjax.tune(smooth[1], **options)


VERSION_1 = """{"format": "lcrjax-params", "version": 1, "model": "lcr",
"params": {"gamma": 2.5, "eta": "inf", "kernel": [-1, 2, -1], "flip": true}}"""


def test_a_file_of_version_1_opens_and_is_written_back_the_same(tmp_path):
    (path := tmp_path / "p.json").write_text(VERSION_1)
    params = lcrjax.load_params(path)
    np.testing.assert_equal(params, {"gamma": 2.5, "eta": np.inf, "kernel": [-1, 2, -1], "flip": 1})
    lcrjax.save_params(params, path, model="lcr")
    assert json.loads(path.read_text()) == json.loads(VERSION_1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VERSION_1[:60], "damaged: it is not JSON"),
        (VERSION_1.replace('"version": 1', '"version": 2'), "version 2.*Upgrade"),
        (VERSION_1.replace("2.5", '"high"'), "damaged: gamma must be a number"),
        (VERSION_1.replace('"lcr"', '"qvc"'), "of the model qvc, not lcr"),
        ("[1, 2]", "not a file of lcrjax parameters"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, text, message):
    (path := tmp_path / "p.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        lcrjax.load_params(path, model="lcr")
