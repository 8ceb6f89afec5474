"""Data that holds only the opening hours of each day."""

import jax
import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax.model.process.timing import lacks_nights

DAY = 14


@pytest.fixture(scope="module")
def parks():
    """Car parks with a level of their own on each day, and almost no noise."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, DAY)
    level, slope = rng.normal(size=(2, 8, 42, 1))
    truth = 300 + 200 * np.sin(2.5 * t) + 40 * level + 30 * slope * t
    truth = (truth + rng.normal(0, 0.3, truth.shape)).reshape(8, -1)
    return truth, np.where(rng.random(truth.shape) < 0.25, np.nan, truth)


def error(truth, y, x):
    return float(lcrjax.rmse(truth, x, np.isnan(y)))


def test_only_days_that_do_not_join_get_a_night(parks):
    assert lacks_nights(parks[1], DAY)
    assert not lacks_nights(parks[1][:, 3:], DAY)
    assert not lacks_nights(lcrjax.datasets.simulate(12, 2016)[1], 288)
    assert not any(lacks_nights(np.full((3, 200), a), 10) for a in (1.0, np.nan))


def test_few_readings_beside_midnight_do_not_make_a_night_by_chance():
    rng = np.random.default_rng(0)
    for _ in range(200):
        changes = rng.laplace(size=(1, 55 * DAY))
        changes[:, ::DAY] *= 1.5  # as where a meter is reset
        assert not lacks_nights(changes.cumsum(1), DAY)


def test_an_array_is_filled_as_well_as_a_table_whose_times_show_the_nights(parks):
    truth, y = parks
    result = lcrjax.impute(y, coverage=0.9)
    assert result.model.period == DAY
    assert "night" not in result.params
    hours = pd.date_range("2024-01-01", periods=42 * 24, freq="h")
    hours = hours[(hours.hour >= 7) & (hours.hour < 7 + DAY)]
    table = lcrjax.impute(pd.DataFrame(y.T, hours)).filled.loc[hours].to_numpy().T
    joined = np.roll(lcrjax.impute(np.roll(y, 3, 1), period=DAY).filled, -3, 1)
    found = error(truth, y, result.filled)
    assert found < 1.2 * error(truth, y, table)
    assert found < 0.5 * error(truth, y, joined)
    inside = (result.lower <= truth) & (truth <= result.upper)
    assert 0.8 < inside[np.isnan(y)].mean() < 0.98


def test_a_saved_model_keeps_its_nights_wherever_later_data_begins(parks, tmp_path):
    truth, y = parks
    first, second = 35 * DAY + 5, 37 * DAY + 9
    lcrjax.save_model(lcrjax.fit(y[:, :first], period=DAY), tmp_path / "parks.lcr")
    model = lcrjax.update(lcrjax.load_model(tmp_path / "parks.lcr"), y[:, first:second])
    late, real = y[:, second:], truth[:, second:]
    result = lcrjax.impute(late, model=model, coverage=0.9)
    at_once = lcrjax.impute(y, period=DAY).filled[:, second:]
    assert error(real, late, result.filled) < 1.3 * error(real, late, at_once)
    assert ((result.lower <= real) & (real <= result.upper))[np.isnan(late)].mean() > 0.8
    assert error(real, late, result.draw(1)[0]) < 5 * error(real, late, at_once)
    compiled = jax.jit(lcrjax.fill)(model, late, weights=np.ones(late.shape))
    np.testing.assert_allclose(compiled, result.filled, atol=0.2)


@pytest.mark.parametrize("shift", [0, 3])
def test_a_trace_finds_the_nights_or_that_there_are_none(parks, shift):
    y = np.roll(parks[1], shift, 1)
    traced = jax.jit(lambda a: lcrjax.fill(lcrjax.fit(a, period=DAY), a, start=0))(y)
    host, named = (lcrjax.impute(y, period=DAY, nights=n).filled for n in (None, bool(shift)))
    assert abs(traced - host).mean() < 0.2 * abs(named - host).mean()
