"""Positions and graphs."""

import functools

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax import Flag
from lcrjax.model.donors.road import _Prior
from lcrjax.model.process.posterior import condition

EMPTY = [3, 11, 20]


def rmse(x, truth):
    return np.sqrt(np.nanmean((np.asarray(x) - truth) ** 2))


@pytest.fixture(scope="module")
def plane():
    """Return 30 places, their field over ten days, and the same with gaps and three empty."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 10, (30, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places[None], axis=2) / 8))
    weather = np.apply_along_axis(
        np.convolve, 1, root @ rng.normal(size=(30, 240)), np.ones(4), "same"
    )
    truth = 50 + 3 * weather + 5 * np.sin(np.arange(240) / 24 * 2 * np.pi)[None]
    y = np.where(rng.random(truth.shape) < 0.1, np.nan, truth)
    y[EMPTY] = np.nan
    return places, truth, y


def wave(places, speed):
    """Return a field of 160 steps that travels at this speed."""
    rng = np.random.default_rng(0)
    source = np.convolve(rng.normal(size=600), np.hanning(9), "same")
    field = np.interp(np.arange(160)[None] - places[:, None] / speed, np.arange(600) - 200, source)
    return 50 + 5 * field + rng.normal(size=field.shape) / 4


@pytest.mark.parametrize("by", ["positions", "graph"])
def test_an_empty_series_is_inferred_and_the_others_stay(plane, by):
    places, truth, y = plane
    distance = np.linalg.norm(places[:, None] - places[None], axis=2)
    given = {by: places if by == "positions" else np.exp(-(distance**2) / 6) * (distance < 4)}
    result, plain = (lcrjax.impute(y, period=24, **k) for k in (given | {"coverage": 0.9}, {}))
    np.testing.assert_array_equal(*(np.delete(r.filled, EMPTY, 0) for r in (result, plain)))
    assert (result.flags[EMPTY] == Flag.INFERRED).all()
    assert rmse(result.filled[EMPTY], truth[EMPTY]) < 0.8 * rmse(
        np.nanmean(y, 0)[None], truth[EMPTY]
    )
    assert 0.75 < ((result.lower <= truth) & (truth <= result.upper))[EMPTY].mean() < 0.99
    drawn = result.draw(1)[0][EMPTY]
    assert 0.6 < rmse(drawn, result.filled[EMPTY]) / rmse(truth[EMPTY], result.filled[EMPTY]) < 1.7
    errors = lcrjax.evaluate(y, period=24, pattern="sensors", **given).overall["rmse"]
    assert errors["lcrjax"] < min(errors["nearest"], errors["network"])


@pytest.mark.parametrize("readings", [1, 3, 8, 24])
def test_a_few_readings_add_to_what_the_place_says(plane, readings):
    places, truth, y = plane
    y, few = y.copy(), np.s_[EMPTY, 100 : 100 + readings]
    without = lcrjax.impute(y, period=24, positions=places).filled
    y[few] = truth[few]
    result = lcrjax.impute(y, period=24, positions=places, coverage=0.9)
    assert rmse(result.filled[EMPTY], truth[EMPTY]) < 1.25 * rmse(without[EMPTY], truth[EMPTY])
    assert np.isfinite(result.upper).all()
    assert ((result.lower <= truth) & (truth <= result.upper))[EMPTY].mean() > 0.8


def test_places_without_a_sensor_do_not_share_their_errors_in_a_draw(plane):
    places, _, y = plane
    result = lcrjax.impute(y, period=24, positions=places)
    errors = np.hstack([(drawn - result.filled)[EMPTY] for drawn in result.draw(8)])
    assert abs(np.triu(np.corrcoef(errors), 1)).max() < 0.5


@pytest.mark.parametrize("speed", [-0.8, 2.0])
def test_a_wave_is_learned_from_uneven_detectors(speed):
    places = np.random.default_rng(1).permutation(
        np.random.default_rng(1).uniform(1, 3, 24).cumsum()
    )
    truth = wave(places, speed)
    y = np.where(np.random.default_rng(2).random(truth.shape) < 0.6, np.nan, truth)
    y[EMPTY] = np.nan
    result = lcrjax.impute(y, positions=places)
    assert result.model.wave_speed == pytest.approx(speed, rel=0.1)
    assert rmse(result.filled[EMPTY], truth[EMPTY]) < 0.35 * truth.std()
    plain = lcrjax.impute(y).filled
    assert rmse(result.filled, truth + 0 * plain) < 0.85 * rmse(plain, truth)


def test_the_field_is_the_mean_of_its_gaussian_process():
    rng, (rows, steps) = np.random.default_rng(0), (6, 10)
    kx, kt = np.fft.fftfreq(rows)[:, None], np.fft.fftfreq(steps)[None]
    kernel = np.fft.ifft2(1 / (0.05 + np.sin(np.pi * (kx + kt)) ** 2)).real
    i, j = np.indices((rows, steps)).reshape(2, -1)
    dense = kernel[i[:, None] - i[None], j[:, None] - j[None]]
    seen = rng.random(rows * steps) < 0.5
    y = rng.normal(size=rows * steps) * seen
    exact = dense[:, seen] @ np.linalg.solve(dense[seen][:, seen], y[seen])
    y, seen = (a.reshape(rows, 1, steps) for a in (y, seen))
    x = condition(_Prior(np.fft.rfft2(kernel).real, rows), y, seen, y, 200)
    np.testing.assert_allclose(x.ravel(), exact, atol=1e-3)


def test_space_is_saved_and_pure(tmp_path):
    places = 2.0 * np.arange(8)
    y = wave(places, -1.0).astype(np.float32)
    y[3], y[:, ::5] = np.nan, np.nan
    model = jax.jit(functools.partial(lcrjax.fit, positions=places))(y)
    assert model.wave_speed == pytest.approx(lcrjax.fit(y, positions=places).wave_speed, rel=0.05)
    lcrjax.save_model(model, tmp_path / "road.lcr")
    chex.assert_trees_all_equal(loaded := lcrjax.load_model(tmp_path / "road.lcr"), model)
    x, pull = jax.vjp(lambda a: lcrjax.fill(loaded, a, start=0), y)
    np.testing.assert_allclose(x, lcrjax.impute(y, model=loaded, start=0).filled, atol=0.05)
    influence = np.asarray(pull(np.zeros_like(y) + (np.arange(8) == 3)[:, None].astype(y.dtype))[0])
    assert np.isfinite(influence).all()
    assert set(np.argsort(influence.sum(1))[-2:]) == {2, 4}


def test_names_find_their_places_night_after_night(plane):
    places, _, y = plane
    names, times = [f"s{i}" for i in range(30)], pd.date_range("2024-01-01", periods=240, freq="h")
    frame, positions = pd.DataFrame(y.T, times, names), pd.DataFrame(places, names)[::-1]
    model = lcrjax.fit(frame[:216], positions=positions)
    whole = lcrjax.impute(frame[216:], model=model).filled
    today = frame[216:].drop(columns="s0").assign(new=frame["s1"])
    result = lcrjax.impute(today, model=model, coverage=0.9)
    assert rmse(result.filled["s3"], whole["s3"].to_numpy()) < 1
    assert (result.flags["s3"] == Flag.INFERRED).all()
    assert (result.upper["s3"] - result.lower["s3"]).between(1, 30).all()
    assert lcrjax.update(model, today).steps == 240


def test_each_quantity_of_a_station_is_inferred_from_its_own_kind(plane):
    places, truth, y = plane
    index = pd.MultiIndex.from_product(
        [range(30), pd.date_range("2024-01-01", periods=240, freq="h")], names=["site", "time"]
    )
    long = pd.DataFrame({"speed": y.ravel(), "flow": 1000 - 10 * y.ravel()}, index)
    filled = lcrjax.impute(long, positions=dict(enumerate(places))).filled.loc[3]
    assert rmse(filled["speed"], truth[3]) < 4
    assert rmse(filled["flow"], 1000 - 10 * truth[3]) < 40


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"positions": [0, 1]}, "each of the 6 series"),
        ({"positions": dict(zip("abcdeF", range(6), strict=True))}, "names 'F'.*nearest are 'f'"),
        ({"positions": dict(zip("abcde", range(5), strict=True))}, "lacks the series 'f'"),
        ({"positions": [0, 1, 2, 3, 4, np.nan]}, "no finite place for 'f'"),
        ({"graph": [("a", "z")]}, "names 'z'"),
        ({"graph": -np.ones((6, 6))}, "not negative"),
        ({"graph": np.ones((5, 5))}, "6 by 6"),
        ({"graph": np.eye(6), "positions": range(6)}, "not both"),
        ({"positions": range(6), "model": lcrjax.lcr}, "default model"),
    ],
)
def test_bad_places_are_refused(table, keywords, message):
    with pytest.raises(ValueError, match=message):
        lcrjax.impute(table[:48], **keywords)


def test_sparse_trajectories_of_a_congested_road(real_data):
    real_data("ngsim")
    truth, y = (lcrjax.datasets.load(name)[::2, :250] for name in ("ngsim", "ngsim_90"))
    ours, plain = (lcrjax.impute(y, positions=p).filled for p in (np.arange(len(y)), None))
    assert rmse(ours, truth) < 0.92 * rmse(plain, truth)
