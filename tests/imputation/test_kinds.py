"""Meters, angles, rare classes and absurd readings."""

import jax
import numpy as np
import pandas as pd
import pytest

import lcrjax

TIMES = pd.date_range("2024-01-01", periods=240, freq="h")


def test_a_meter_never_falls_and_rises_when_it_is_used():
    use = np.where(TIMES.hour < 8, 0, 3 + np.random.default_rng(0).random(240)).round(2)
    truth = pd.Series(15000 + use.cumsum(), TIMES)
    y = truth.copy()
    y.iloc[np.r_[:5, 90:110, 230:240]] = np.nan
    result = lcrjax.impute(y, coverage=0.9)
    assert (result.filled.diff()[1:] >= 0).all()
    assert abs(result.filled - truth).max() < 3
    assert result.lower.iloc[90:110].min() >= y.iloc[89]


def test_angles_are_filled_on_the_circle():
    truth = pd.DataFrame({"wind": 40 * np.sin(np.arange(240) / 5) % 360}, TIMES)
    y = truth.mask(np.random.default_rng(0).random((240, 1)) < 0.3)
    assert "look like angles: 'wind'. angles=" in lcrjax.impute(y).warnings[0]
    result = lcrjax.impute(y, angles="wind", coverage=0.9)
    assert result.filled["wind"].between(0, 360).all()
    plain, ours = (abs((r.filled - truth + 180) % 360 - 180) for r in (lcrjax.impute(y), result))
    assert ours.max(axis=None) < 20 < 90 < plain.max(axis=None)
    width, gap = (result.upper - result.lower).to_numpy(), y.isna().to_numpy()
    assert 0.1 < np.median(width[gap]) < 15
    assert (ours.to_numpy() < width / 2)[gap].mean() > 0.8
    assert lcrjax.evaluate(y, angles="wind").overall.loc["lcrjax", "rmse"] < 5


def test_a_rising_morning_is_no_meter():
    day = 100 - 90 * np.cos(np.pi * np.arange(24) / 12)
    model = lcrjax.fit(np.tile(day, 21), period=24)
    filled = lcrjax.impute(np.where(np.arange(24) < 12, day, np.nan), model=model).filled
    np.testing.assert_allclose(filled, day, atol=5)


def test_a_meter_goes_on_from_the_night_before():
    truth = pd.Series(15000.0 + np.cumsum(1 + (TIMES.hour > 7) * 9), TIMES)
    model, today = lcrjax.fit(truth[:216]), truth[216:].mask(TIMES[216:].hour != 12)
    np.testing.assert_allclose(lcrjax.impute(today, model=model).filled, truth[216:], atol=2)


@pytest.mark.parametrize("screen", [False, True])
@pytest.mark.parametrize("event", ["wrap", "reset", "dropout", "spike"])
def test_a_meter_may_begin_again_or_drop_out(event, screen):
    truth = pd.Series(99000.0 + np.cumsum(np.where(TIMES.hour < 8, 2, 12)), TIMES)
    if event in ("wrap", "reset"):
        truth = (
            truth % 100000
            if event == "wrap"
            else truth - (np.arange(240) >= 115) * (truth.iloc[114] + 6)
        )
    y = truth.copy()
    y.iloc[np.r_[30:40, 110:120, 200:208]] = np.nan
    y.iloc[40:42] = {"dropout": 0, "spike": 99999999}.get(event, y.iloc[40:42])
    result = lcrjax.impute(y, screen=screen, coverage=0.9)
    gap = y.isna()
    assert abs(result.filled - truth)[gap].max() < 10
    assert truth.between(result.lower - 1, result.upper + 1)[gap].mean() > 0.8
    assert result.rejected["readings"].sum() == 2 * (
        event == "spike" or (screen and event == "dropout")
    )
    traced = jax.jit(lambda m, a: lcrjax.fill(m, a, start=0))(result.model, y.to_numpy())
    assert abs(traced - truth.to_numpy())[gap.to_numpy()].max() < 10


def test_a_meter_that_begins_again_each_day_can_be_named():
    truth = pd.DataFrame(
        {"today": np.tile(np.arange(24) ** 2, 10) * np.arange(5, 15).repeat(24)}, TIMES
    )
    y = truth.mask((np.arange(240) % 24 // 6 == 2)[:, None])
    x = lcrjax.impute(y, kinds={"today": "meter"}, screen=True).filled
    assert (np.diff(x.to_numpy().reshape(10, 24)) >= 0).all()
    assert abs(x - truth).max(axis=None) < 0.1 * truth.max(axis=None)


@pytest.mark.parametrize(
    "absurd", [[2147483647] * 20, [-9999] * 20, [1e30, 3e29, 1e28, 2e30, 1e30], [-1e30]]
)
def test_absurd_readings_move_no_other_fill(bank, absurd):
    y, without = bank[1].copy(), bank[1].copy()
    y[2, 60 : 60 + len(absurd)], without[2, 60 : 60 + len(absurd)] = absurd, np.nan
    ours, expected = (lcrjax.impute(a, period=24, coverage=0.9) for a in (y, without))
    gap = np.isnan(y)
    assert abs(ours.filled - expected.filled)[gap].max() < 1
    assert np.mean((ours.upper - ours.lower)[gap]) < 1.3 * np.mean(
        (expected.upper - expected.lower)[gap]
    )


@pytest.mark.parametrize("events", [{100: 1, 400: 1}, {300: 2}, {90: 4, 91: 30, 92: 7, 500: 12}])
def test_screening_keeps_the_zeros_of_a_rare_class(table, events):
    y = table.assign(rare=pd.Series(events).reindex(range(len(table)), fill_value=0).to_numpy())
    assert lcrjax.impute(y, screen=True).filled["rare"].sum() == sum(events.values())
