"""Meters and angles."""

import numpy as np
import pandas as pd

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
