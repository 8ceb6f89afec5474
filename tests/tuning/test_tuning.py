"""Learning through the unrolled iterations, and keeping what was learned."""

from functools import partial

import jax
import numpy as np
import optax
import pytest

import lcrjax
from lcrjax.tuning import portions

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
    assert tuned.converged
    assert len(tuned.losses) < 100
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


def test_impute_mends_a_bad_weight_and_repeats_from_the_saved_one(bank, tmp_path):
    truth, y = bank
    bad, tuned = (lcrjax.impute(y, params={"eta": 0.3}, tune=tune) for tune in (False, True))
    assert lcrjax.rmse(truth, tuned.filled) < 0.8 * lcrjax.rmse(truth, bad.filled)
    assert "Tuning lowered the RMSE" in tuned.warnings[-1]
    lcrjax.save_params(tuned.params, tmp_path / "p.json", model="adaptive")
    again = lcrjax.impute(y, params=lcrjax.load_params(tmp_path / "p.json", model="adaptive"))
    np.testing.assert_array_equal(again.filled, tuned.filled)


def test_fit_says_when_tuning_has_kept_the_weights():
    y = np.random.default_rng(0).normal(size=(3, 300))
    with pytest.warns(UserWarning, match="kept the weights"):
        model = lcrjax.fit(y, tune=True, calibrate=False)
    assert model.weights.sharpness == 1


def test_it_says_when_it_has_not_converged(smooth, monkeypatch):
    assert not lcrjax.tune(smooth[1], model=LCR, steps=3).converged
    monkeypatch.setattr("lcrjax.tuning.search._MOST_STEPS", 3)
    with pytest.warns(UserWarning, match="not converged in 3 steps"):
        lcrjax.tune(smooth[1], model=LCR)


def test_it_is_a_function_under_jit_and_vmap(smooth):
    learn, y = partial(lcrjax.tune, model=LCR, steps=4, start={"gamma": 1e4}), smooth[1]
    both, alone = jax.jit(jax.vmap(learn))(np.stack([y, y[::-1]])), learn(y)
    np.testing.assert_allclose(both.losses[0], alone.losses, rtol=1e-3)
    assert both.params["gamma"][0] == pytest.approx(alone.params["gamma"], rel=1e-3)


def test_a_repeated_call_compiles_nothing(smooth):
    lcrjax.tune(smooth[1], model=partial(lcrjax.lcr, iterations=25))
    with jax.no_tracing():
        tuned = lcrjax.tune(smooth[1] + 1, model=partial(lcrjax.lcr, iterations=25), seed=1)
    assert tuned.losses.min() < tuned.losses[0]


def test_one_setting_for_data_sets_of_different_shapes(smooth):
    parts = [np.s_[:3, :200], np.s_[3, :]]
    tuned = lcrjax.tune([smooth[1][p] for p in parts], model=LCR, start={"gamma": 1e5}, steps=20)
    assert isinstance(tuned.params["gamma"], float)
    for truth, y in ([a[p] for a in smooth] for p in parts):
        bad, found = (LCR(y, **params).x for params in ({"gamma": 1e5}, tuned.params))
        assert lcrjax.rmse(truth, found) < 0.8 * lcrjax.rmse(truth, bad)


def test_a_custom_models_parameters_keep_their_shapes_and_may_change_sign(smooth):
    def model(y, offsets=(1.0, 1.0, 1.0, 1.0)):  # as many as there are series
        solution, offsets = LCR(y), jax.numpy.asarray(offsets)
        x = solution.x + (offsets + np.array([2, -2, 2, -2]))[np.arange(300) % 4][None]
        return solution._replace(x=x, params={"offsets": offsets})

    found = lcrjax.tune(smooth[1], model=model).params["offsets"]
    np.testing.assert_allclose(found, [-2, 2, -2, 2], atol=0.6)


def test_on_real_sensors_it_beats_the_defaults(real_data):
    truth = np.loadtxt(real_data("los_angeles", "los_speed.csv"), delimiter=",", skiprows=1)
    truth = truth[:1152, 20:26].T
    y = np.where(np.random.default_rng(0).random(truth.shape) < 0.3, np.nan, truth)
    tuned = lcrjax.tune(y, model=LCR, per_sensor=True, steps=20).params
    errors = [lcrjax.rmse(truth, LCR(y, **params).x, np.isnan(y)) for params in (tuned, {})]
    assert errors[0] < errors[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": np.zeros(300, bool)}, "marks no observed cell"),
        ({"steps": 0}, "steps"),
    ],
)
def test_bad_options(smooth, options, message):
    with pytest.raises(ValueError, match=message):
        lcrjax.tune(smooth[1], **options)


@pytest.mark.parametrize("pattern", ["gaps", "faults", "lost_days"])
def test_hold_out_is_pure(smooth, pattern):
    y, keys = smooth[1].reshape(2, 2, -1), jax.random.split(jax.random.key(0), 30)
    draw = partial(lcrjax.hold_out, y=y, pattern=pattern, period=24)
    with jax.numpy_dtype_promotion("strict"):
        hidden = np.asarray(jax.jit(jax.vmap(draw))(keys))
    np.testing.assert_array_equal(hidden[3], draw(keys[3]))
    assert not (hidden & np.isnan(y)).any()
    assert 0.05 < hidden.sum() / 30 / (~np.isnan(y)).sum() < 0.11
    assert hidden.any(0).mean() > 3 * hidden.mean()
