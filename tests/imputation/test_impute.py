"""The promises of the one call, on arrays."""

import numpy as np
import pytest

import lcrjax
from lcrjax import Flag
from lcrjax.evaluation import baselines
from lcrjax.imputation import grouping


def rmse(truth, y, filled):
    return np.sqrt(np.mean((filled - truth)[np.isnan(y)] ** 2))


@pytest.fixture(scope="module")
def result(bank):
    return lcrjax.impute(bank[1])


def test_observations_come_back_bit_for_bit_and_the_result_repeats(bank, result):
    y = bank[1]
    assert result.filled.dtype == np.float64
    np.testing.assert_array_equal(result.filled[~np.isnan(y)], y[~np.isnan(y)])
    np.testing.assert_array_equal(lcrjax.impute(y).filled, result.filled)


def test_it_beats_both_baselines_and_finds_the_period(bank, result):
    truth, y = bank
    simple = (baselines.linear(y), baselines.seasonal(y, 24))
    assert rmse(truth, y, result.filled) < 0.4 * min(rmse(truth, y, a) for a in simple)
    assert result.params["period"] == 24


def test_sensor_order_does_not_matter(bank, result):
    order = [3, 0, 5, 1, 4, 2]
    np.testing.assert_array_equal(lcrjax.impute(bank[1][order]).filled, result.filled[order])


def test_a_change_of_unit_changes_that_series_alike_and_no_other(bank, result):
    scale, offset = np.ones((6, 1)), np.zeros((6, 1))
    scale[0], offset[0], scale[2] = 1e9, 3e10, 1e-9
    other = lcrjax.impute(bank[1] * scale + offset).filled
    np.testing.assert_allclose((other - offset) / scale, result.filled, atol=0.02)


def test_flags_summary_and_max_gap(bank, result):
    y = np.vstack([bank[1], np.full(240, np.nan)])
    limited = lcrjax.impute(y, max_gap=29)
    assert (limited.flags[0, 100:130] == Flag.GAP_TOO_LONG).all()
    assert (limited.flags[1, :5] == Flag.EXTRAPOLATED).all()
    assert (limited.flags[6] == Flag.NO_DATA).all()
    np.testing.assert_array_equal(limited.flags == Flag.OBSERVED, ~np.isnan(y))
    np.testing.assert_array_equal(np.isnan(limited.filled), limited.flags >= Flag.GAP_TOO_LONG)
    assert limited.summary.loc[0, ["gap_too_long", "longest_gap"]].tolist() == [30, 30]
    np.testing.assert_array_equal(limited.filled[1:6], result.filled[1:])
    assert np.isfinite(lcrjax.impute(bank[1], max_gap=30).filled).all()


def test_bounds_hold_for_fills_only(bank):
    y, gap = bank[1], np.isnan(bank[1])
    filled = lcrjax.impute(y, bounds=(45, 55)).filled
    assert (filled[gap].min(), filled[gap].max()) == (45, 55)
    np.testing.assert_array_equal(filled[~gap], y[~gap])


def test_no_negative_fill_unless_the_bounds_allow_it(bank):
    y = np.maximum(bank[1] - 50, 0)
    assert lcrjax.impute(y).filled.min() == 0
    assert lcrjax.impute(y, bounds=(-np.inf, None)).filled.min() < 0


def test_sentinels_masks_and_the_time_axis_give_the_same_fills(bank, result):
    y = bank[1]
    coded = np.nan_to_num(y, nan=-1)
    np.testing.assert_array_equal(lcrjax.impute(coded, missing=-1).filled, result.filled)
    np.testing.assert_array_equal(lcrjax.impute(y.T, time_axis=0).filled.T, result.filled)
    masked = lcrjax.impute(np.ma.masked_equal(coded, -1)).filled
    assert np.ma.isMaskedArray(masked)
    np.testing.assert_array_equal(masked.filled(np.nan), result.filled)
    np.testing.assert_array_equal(lcrjax.impute(coded).filled, result.filled)


def test_integers_get_whole_fills(bank):
    counts = np.nan_to_num(bank[1], nan=-1).astype(np.int16)
    filled = lcrjax.impute(counts, missing=-1).filled
    assert not (filled % 1).any()
    assert rmse(*bank, filled) < 1.5


@pytest.mark.parametrize("fault", ["spikes", "stuck", "noise"])
def test_one_wild_sensor_does_not_spoil_its_neighbours(bank, result, fault):
    truth, y = bank[0], bank[1].copy()
    if fault == "spikes":
        y[5, [20, 110, 200]] = 1e7
    elif fault == "stuck":
        y[5, 60:160] = 77.0
    else:
        y[5] = np.random.default_rng(1).standard_cauchy(240)
    wild = lcrjax.impute(y, period=24)
    before, after = (rmse(truth[:5], y[:5], r.filled[:5]) for r in (result, wild))
    assert after < 1.25 * before
    assert fault != "stuck" or any("stuck" in text for text in wild.warnings)


@pytest.fixture(scope="module")
def rain():
    rng = np.random.default_rng(0)
    showers = (rng.random(4000) < 0.08) * rng.lognormal(0, 2, 4000)
    truth = showers * rng.lognormal(0, 0.03, (4, 4000))
    return truth, np.where(rng.random(truth.shape) < 0.1, np.nan, truth)


def test_a_downpour_that_the_other_gauges_see_is_not_capped(rain):
    truth, y = rain
    heavy = np.isnan(y) & (truth > 20)
    assert heavy.sum() > 5
    assert np.median(lcrjax.impute(y).filled[heavy] / truth[heavy]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("code", [-99, 999, 9999])
def test_a_sentinel_that_all_gauges_write_is_no_downpour(rain, code):
    truth, y = rain[0], rain[1].copy()
    y[:, 50::80] = code
    near = np.isnan(y) & (truth == 0) & np.isin(np.arange(4000) % 80, (49, 51))
    assert abs(lcrjax.impute(y).filled[near]).max() < 2


def test_a_named_model_gets_the_data_as_it_is_and_may_fill_an_empty_row(waves):
    y = waves(7, 20)[1]
    y[3] = np.nan
    filled = lcrjax.impute(y, model=lcrjax.lcr_2d, params={"tau": 1}).filled
    np.testing.assert_allclose(filled[3], lcrjax.lcr_2d(y, tau=1).x[3], rtol=1e-5)
    assert np.isnan(lcrjax.impute(y, model=lcrjax.lcr).filled[3]).all()


def test_the_smallest_inputs():
    assert 1 < lcrjax.impute([1.0, np.nan, 3.0]).filled[1] < 3
    np.testing.assert_array_equal(lcrjax.impute([np.nan, 5.5, np.nan]).filled, 5.5)
    np.testing.assert_array_equal(lcrjax.impute([2.0]).filled, [2.0])
    assert np.isnan(lcrjax.impute([np.nan, np.nan]).filled).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[1, 2], [3, np.inf]], {}, r"inf at index \[1, 1\]"),
        ([1, "closed", 3], {}, r"'closed' at index \[1\]"),
        ([[1, 2], [3]], {}, "ragged"),
        ([1j, 2], {}, "real numbers"),
        ([], {}, "at least one series"),
        ("speeds.csv", {}, "lcrjax impute speeds.csv"),
        ([1, 2], {"bounds": (3, 1)}, "lower end first"),
        ([1, 2], {"coverage": 90}, "between 0 and 1"),
        ([1, 2], {"max_gap": "2h"}, "whole number of steps"),
        ([1, 2], {"time_axis": 1}, "not an axis"),
        ([1, 2], {"model": "lcr"}, "must be a solver"),
        ([1, 2], {"gamma": 1}, "keywords in params"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lcrjax.impute(data, **options)


def test_large_banks_are_grouped_by_likeness():
    rng = np.random.default_rng(0)
    family = rng.permutation(np.arange(600) // 20)
    y = rng.normal(size=(30, 200))[family] + rng.normal(size=(600, 200)) / 2
    groups = grouping.similar_groups(y, np.arange(600))
    assert sorted(np.concatenate(groups)) == list(range(600))
    assert [sum(f in family[group] for group in groups) for f in range(30)] == [1] * 30


def test_a_series_of_600_000_steps(real_data):
    file = np.load(real_data("imputets", "tsHeating.npz"))
    truth, y = file["complete"].astype(float), file["gappy"].astype(float)
    filled = lcrjax.impute(y).filled
    assert rmse(truth, y, filled) < 1.1 * rmse(truth, y, baselines.linear(y[None])[0])


def test_unvalidated_loop_detectors(real_data):
    (path,) = real_data("muenster").glob("*.npz")
    truth = np.load(path)["count"].astype(float)[::5]
    y = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
    result, alive = lcrjax.impute(y), ~np.isnan(y).all(1)
    assert (result.filled[alive] >= 0).all()
    ours, linear = (np.nansum(abs(a - truth), 1) for a in (result.filled, baselines.linear(y)))
    assert np.median(ours[linear > 0] / linear[linear > 0]) < 0.7
