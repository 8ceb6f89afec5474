"""Hold-outs, evaluations and intervals, against a known truth."""

import jax
import numpy as np
import pytest

import lcrjax
from lcrjax.core.runs import runs
from lcrjax.evaluation.holdouts import HoldOut, Plan
from lcrjax.evaluation.importance import importance
from lcrjax.tuning.holdout import PATTERNS, draw


def hide(gap, pattern, period, seed):
    return Plan(np.arange(len(gap)), period, 0).hide(gap, pattern, seed)


def test_metrics_skip_cells_without_a_truth_and_mape_skips_zeros():
    truth, estimate = [0.0, 2.0, np.nan, 4.0, 9.0], [1.0, 3.0, 5.0, 6.0, 0.0]
    hidden = [True, True, True, True, False]
    found = [score(truth, estimate, hidden) for score in (lcrjax.mae, lcrjax.rmse, lcrjax.mape)]
    np.testing.assert_allclose(found, [4 / 3, 2**0.5, 50], rtol=1e-6)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_hold_out_hides_some_observed_cells(pattern):
    gap = np.isnan(lcrjax.datasets.simulate(40, 4032)[1])
    hidden = hide(gap, pattern, 288, 0).like
    assert not (hidden & gap).any()
    assert 0.03 < hidden.mean() < 0.13
    together = (hidden | gap).all(0)
    assert together.any() == (pattern in ("blackouts", "lost_days", "latest"))
    assert pattern != "days" or (hidden | gap).reshape(40, 14, 288).all(2).sum() > 20


@pytest.mark.parametrize("length", [1, 40])
def test_the_default_hold_out_has_the_shape_of_the_real_gaps(length):
    gap = (np.random.default_rng(0).random((20, 4000 // length)) < 0.05).repeat(length, 1)
    assert np.median(
        runs(np.asarray(lcrjax.hold_out(jax.random.key(0), np.where(gap, np.nan, 0))))[2]
    ) == pytest.approx(length, rel=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_a_blackout_among_other_gaps_is_copied_whole_and_keeps_its_weight(seed):
    gap = (np.random.default_rng(0).random((30, 500)) < 0.15).repeat(8, 1)
    gap[:, 1003:1043] = True
    hidden = draw(np.uint32(seed), gap, pattern="gaps", period=None)
    out = np.delete((gap | hidden).mean(0), range(1003, 1043))
    assert (out == 1).any()
    assert not ((out > 0.7) & (out < 1)).any()
    in_blackout = np.broadcast_to((gap | hidden).all(0), gap.shape)[hidden]
    share = np.average(in_blackout, weights=importance(gap, HoldOut(hidden, hidden)))
    assert share == pytest.approx(30 * 40 / gap.sum(), rel=0.1)


def test_evaluate_comes_close_to_the_true_error(bank):
    truth, y = bank
    report = lcrjax.evaluate(y)
    actual = lcrjax.rmse(truth, lcrjax.impute(y).filled, np.isnan(y))
    assert report.overall.loc["lcrjax", "rmse"] == pytest.approx(float(actual), rel=0.3)
    assert report.overall["rmse"].idxmin() == "lcrjax"
    assert list(report.overall.index) == ["lcrjax", "linear", "seasonal", "weekly"]
    assert report.by_series["cells"].sum() == report.by_gap["cells"].sum() == report.cells
    assert report.by_gap["linear", "rmse"].iloc[-1] > report.by_gap["linear", "rmse"].iloc[0]


def test_scores_belong_to_the_right_series(bank):
    y = bank[1] * np.array([1, 1, 1, 1000, 1, 1])[:, None]
    assert lcrjax.evaluate(y, pattern="points").by_series["lcrjax", "mae"].idxmax() == 3


def test_an_unknown_pattern_lists_the_known_ones(bank):
    with pytest.raises(ValueError, match="gaps, points, faults, days, blackouts"):
        lcrjax.evaluate(bank[1], pattern="weeks")


def test_intervals_cover_and_widen_with_noise_and_depth():
    rng = np.random.default_rng(0)
    noise = np.repeat([0.2, 2.0], 4)[:, None] * rng.normal(size=(8, 3000))
    truth = 200 + rng.normal(size=(8, 3000)).cumsum(1) / 2 + noise
    points, long = rng.random(truth.shape) < 0.08, (rng.random((8, 150)) < 0.08).repeat(20, 1)
    gap = points | long
    result = lcrjax.impute(np.where(gap, np.nan, truth), model=lcrjax.lkc, coverage=0.9)
    assert 0.86 < ((result.lower <= truth) & (truth <= result.upper))[gap].mean() < 0.94
    width = result.upper - result.lower
    assert not width[~gap].any()
    assert width[long].mean() > 1.2 * width[points & ~long].mean()
    assert width[4:][gap[4:]].mean() > 1.5 * width[:4][gap[:4]].mean()


def test_intervals_hold_the_fill_and_keep_to_the_bounds(bank):
    result, gap = lcrjax.impute(bank[1], coverage=0.9, bounds=(45, 55)), np.isnan(bank[1])
    ends = np.stack([result.lower[gap], result.filled[gap], result.upper[gap]])
    assert (np.diff(ends, axis=0) >= 0).all()
    assert (ends.min(), ends.max()) == (45, 55)


def test_the_crps_and_the_coverage_are_those_of_normal_noise():
    y = 50 + 2 * np.random.default_rng(0).normal(size=(4, 3000))
    scores = lcrjax.evaluate(y, pattern="points").overall
    assert scores.loc["lcrjax", "crps"] == pytest.approx(2 / np.sqrt(np.pi), rel=0.05)
    assert scores.loc["lcrjax", "coverage"] == pytest.approx(0.9, abs=0.03)
    assert scores.loc["linear", "crps"] == scores.loc["linear", "mae"]
