"""The gaps that agencies have: lost days, early ends, new sensors and dead ones."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax.evaluation import baselines

SUNDAY = np.s_[20 * 24 : 21 * 24]


def without(truth, cells):
    y = truth[:, :840].copy()
    y[cells] = np.nan
    return y


def error(truth, y, filled):
    return float(lcrjax.rmse(truth[:, :840], filled, np.isnan(y)))


def held(truth, y, result):
    return ((result.lower <= truth[:, :840]) & (truth[:, :840] <= result.upper))[np.isnan(y)].mean()


@pytest.mark.parametrize("cells", [np.s_[:, SUNDAY], np.s_[:, -48:], np.s_[0, 200:500]])
def test_it_knows_the_week(counts, cells):
    y = without(counts, cells)
    result = lcrjax.impute(y, period=24, coverage=0.9)
    assert error(counts, y, result.filled) < 1.02 * error(counts, y, baselines.weekly(y, 24))
    assert result.filled[cells].sum() == pytest.approx(counts[:, :840][cells].sum(), rel=0.1)
    assert 0.8 < held(counts, y, result) < 0.995


def test_a_weekday_that_was_never_seen_is_taken_for_its_kind(counts):
    y = without(counts, np.s_[:, np.isin(np.arange(840) // 24 % 7, (2, 6))])
    filled = lcrjax.impute(y, period=24).filled
    for day in (SUNDAY, np.s_[48:72]):
        assert filled[:, day].sum() == pytest.approx(counts[:, day].sum(), rel=0.2)


def test_data_without_a_week_loses_nothing_by_it():
    rng = np.random.default_rng(0)
    truth = 50 + 10 * np.sin(np.arange(840) * np.pi / 12) + rng.normal(size=(6, 840))
    y = without(truth, np.s_[:, SUNDAY])
    filled = lcrjax.impute(y, period=24).filled
    assert error(truth, y, filled) < 1.02 * error(truth, y, baselines.seasonal(y, 24))


@pytest.mark.parametrize("days", [2, 8])
def test_a_sensor_that_saw_only_a_weekend_or_a_week_borrows_its_past(counts, days):
    y = without(counts, np.s_[0, : -24 * days])
    result = lcrjax.impute(y, period=24, coverage=0.9)
    assert error(counts, y, result.filled) < 0.15 * counts[0].std()
    assert held(counts, y, result) > 0.8


@pytest.mark.parametrize("readings", [1, 3])
def test_a_few_readings_give_unbounded_intervals(counts, readings):
    result = lcrjax.impute(without(counts, np.s_[0, :-readings]), period=24, coverage=0.9)
    assert (result.lower[0, :-readings] == 0).all()
    assert (result.upper[0, :-readings] == np.inf).all()
    assert any("little data" in text for text in result.warnings)


@pytest.mark.parametrize("zeros", [12, 72])
def test_a_gap_between_runs_of_zeros_is_not_copied_from_them(counts, zeros):
    y = counts[:, :840].copy()
    y[0, 300 - zeros : 540 + zeros], y[0, 300:540] = 0, np.nan
    filled = lcrjax.impute(y, period=24).filled
    assert filled[0, 300:540].sum() == pytest.approx(counts[0, 300:540].sum(), rel=0.05)


def test_the_calendar_follows_the_wall_clock_across_summer_time(counts):
    times = pd.date_range("2024-03-04", periods=840, freq="h", tz="Europe/Berlin")
    truth = counts[:, (times.tz_localize(None) - pd.Timestamp("2024-03-04")) // pd.Timedelta("1h")]
    y = without(truth, np.s_[:, 743:767])
    by_clock = lcrjax.impute(pd.DataFrame(y.T, times)).filled.to_numpy().T
    assert error(truth, y, by_clock) < 0.6 * error(truth, y, lcrjax.impute(y, period=24).filled)


def test_one_day_of_times_gets_no_invented_period():
    values = np.sin(np.arange(288) * 2 * np.pi / 50) + np.where(np.arange(288) % 9, 0, np.nan)
    result = lcrjax.impute(pd.Series(values, pd.date_range("2024-01-01", periods=288, freq="5min")))
    assert "period" not in result.params
    assert result.filled.iloc[99] == pytest.approx(np.sin(99 * 2 * np.pi / 50), abs=0.05)


def test_adaptive_with_bound_keywords_is_prepared_as_the_default_is(counts):
    y = without(counts, np.s_[:, SUNDAY])
    bound = lcrjax.impute(y, model=partial(lcrjax.adaptive, sharpness=0.9))
    np.testing.assert_array_equal(bound.filled, lcrjax.impute(y, params={"sharpness": 0.9}).filled)
    assert bound.params["period"] == bound.model.period == 24


def test_a_stored_correction_network_is_left_out(counts):
    y = without(counts, np.s_[:, SUNDAY])
    old = lcrjax.impute(y, params={"period": 24, "correction": np.zeros(6435)})
    np.testing.assert_array_equal(old.filled, lcrjax.impute(y, period=24).filled)


@pytest.mark.parametrize("pattern", ["gaps", "lost_days", "latest"])
def test_evaluate_tries_whole_days_beside_the_weekly_mean(counts, pattern):
    report = lcrjax.evaluate(without(counts, np.s_[:, SUNDAY]), period=24, pattern=pattern)
    rmse = report.overall["rmse"]
    assert report.cells > 5 * 24
    assert report.by_gap.index[0] == ("64-127" if pattern == "latest" else "16-31")  # three days
    assert max(rmse["weekly"], rmse["lcrjax"]) < 0.7 * rmse["seasonal"]
