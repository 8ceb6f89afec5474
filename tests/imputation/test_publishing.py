"""Draws, totals and sums, and what the calendar and the inventory add."""

import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax import Flag

HOLIDAYS = ["2024-01-03", "2024-01-18", "2024-02-06"]


@pytest.fixture(scope="module")
def gappy(table):
    rng = np.random.default_rng(0)
    return table.mask((rng.random((42, 6)) < 0.2).repeat(24, 0) | (rng.random(table.shape) < 0.1))


@pytest.fixture(scope="module")
def result(gappy):
    return lcrjax.impute(gappy, bounds=(0, 1200))


def test_draws_keep_readings_and_bounds_and_are_as_rough_as_the_truth(table, gappy, result):
    drawn = result.draw(3)
    for one in drawn:
        pd.testing.assert_frame_equal(one.mask(gappy.isna()), gappy)
        fills = one.to_numpy()[gappy.isna()]
        assert (fills == fills.round().clip(0, 1200)).all()
    ours, real = (abs(t - result.filled).to_numpy()[gappy.isna()].mean() for t in (drawn[0], table))
    assert 0.7 < ours / real < 1.4
    assert result.draw(1)[0].equals(drawn[0])
    assert not drawn[0].equals(drawn[1])
    assert not drawn[0].equals(result.draw(1, seed=1)[0])
    assert lcrjax.impute(gappy.to_numpy(), time_axis=0).draw(2).shape == (2, *gappy.shape)


def test_totals_are_the_sums_of_the_fill_and_hold_the_truth(table, gappy, result):
    totals = result.totals("1D")
    assert list(totals) == ["series", "start", "value", "lower", "upper", "imputed", "covered"]
    value, truth, share = (
        t.resample("D").sum().unstack() for t in (result.filled, table, gappy.isna())
    )
    totals = totals.set_index(["series", "start"]).loc[value.index]
    np.testing.assert_allclose(totals[["value", "imputed"]].T, [value, share / 24])
    inside = (totals["lower"] <= truth) & (truth <= totals["upper"])
    assert 0.82 < inside[share > 0].mean() < 0.98
    assert (totals["lower"] == totals["upper"])[share == 0].all()


def test_totals_of_lost_days_hold_the_truth_after_a_single_week(real_data):
    path = real_data("los_angeles", "los_speed.csv")
    truth = np.loadtxt(path, delimiter=",", skiprows=1).T[:100].reshape(100, 7, 24, 12).mean(3)
    sums, held = truth.sum(2).ravel(), []
    for seed in range(8):  # one mask's share swings by several points
        lost = np.random.default_rng(seed).random((100, 7)) < 0.2
        y = np.where(lost[..., None], np.nan, truth).reshape(100, -1)
        totals = lcrjax.impute(y, period=24).totals(24)
        inside = (totals["lower"] <= sums) & (sums <= totals["upper"])
        held.append(inside[lost.ravel()].mean())
    assert 0.82 < np.mean(held) < 0.96


@pytest.mark.parametrize(
    ("every", "rule"),
    [("1D", "D"), ("1W", "W-MON"), ("1month", "MS"), ("1year", "YS"), ("1h", "h")],
)
def test_totals_keep_to_the_local_calendar(every, rule):
    times = pd.date_range("2023-10-20", "2024-04-03", freq="30min", tz="Europe/Berlin")
    series = pd.Series(np.arange(len(times)) % 5.0, times)
    groups = series.resample(rule, closed="left", label="left")
    for how in ("sum", "mean"):
        totals = lcrjax.impute(series).totals(every, how)
        np.testing.assert_allclose(totals["value"], groups.agg(how))
        assert totals["start"].tolist() == [times[0], *groups.sum().index[1:]]


def test_a_period_with_an_empty_cell_has_no_total(gappy):
    result = lcrjax.impute(gappy[:240], max_gap=6)
    empty = result.filled.isna().resample("D").max().unstack().to_numpy()
    np.testing.assert_array_equal(
        result.totals("1D")[["value", "lower", "upper"]].isna().T, [empty] * 3
    )


@pytest.mark.parametrize("scale", [1, 0.37])
def test_nested_sums_hold_in_fills_and_draws(table, scale):
    whole = scale * table[:336]
    whole = whole.assign(ab=whole["a"] + whole["b"], abc=whole["a"] + whole["b"] + whole["c"])
    gappy = whole.mask(np.random.default_rng(1).random(whole.shape) < 0.4)
    assert any("ab = a + b holds" in doubt for doubt in lcrjax.impute(gappy).warnings)
    result = lcrjax.impute(gappy, sums={"ab": ["a", "b"], "abc": ["ab", "c"]}, coverage=0.9)
    for x in (result.filled, *result.draw(1)):
        np.testing.assert_allclose(
            [x["ab"], x["abc"]], [x["a"] + x["b"], x["ab"] + x["c"]], 1e-9 * (scale != 1)
        )
        assert (x >= 0).all().all()
        assert scale != 1 or not (x % 1).any().any()
    settled = gappy["a"].isna() & gappy[["b", "ab"]].notna().all(axis=1)
    np.testing.assert_allclose(
        [result.lower["a"][settled], result.upper["a"][settled]], [whole["a"][settled]] * 2
    )
    assert not any("fails" in doubt for doubt in result.warnings)


def test_a_sum_fills_an_empty_part_and_reports_a_contradiction(table):
    frame = table[:48].assign(total=table["a"] + table["b"], b=np.nan)
    frame.iloc[9, 0] += 10_000
    result = lcrjax.impute(frame, sums={"total": ["a", "b"]})
    assert result.filled["b"].tolist() == [*table["b"][:9], 0, *table["b"][10:48]]
    assert any("fails at 1 steps" in doubt for doubt in result.warnings)


@pytest.mark.parametrize("saved", [False, True])
def test_a_lost_holiday_is_filled_as_one(table, tmp_path, saved):
    truth = table.copy()
    for day in HOLIDAYS:
        truth.loc[day] = table.loc["2024-01-14"].to_numpy()
    lost = truth.mask(
        truth.index.normalize().isin(pd.to_datetime(HOLIDAYS[2:]))[:, None].repeat(6, 1)
    )
    keywords = {"holidays": HOLIDAYS}
    if saved:
        lcrjax.save_model(lcrjax.fit(lost[:"2024-02-04"], **keywords), tmp_path / "m.lcr")
        model = lcrjax.update(lcrjax.load_model(tmp_path / "m.lcr"), lost.loc["2024-02-05"])
        lost, keywords = lost.loc[HOLIDAYS[2]], {"model": model}
    result = lcrjax.impute(lost, coverage=0.9, **keywords)
    filled, lower, real = (
        t.loc[HOLIDAYS[2]].sum().sum() for t in (result.filled, result.lower, truth)
    )
    assert lower < filled == pytest.approx(real, rel=0.12)
    assert table.loc[HOLIDAYS[2]].sum().sum() > 1.4 * real


def test_a_country_names_its_holidays(table):
    lost = table.mask(table.index.isin(table.loc["2024-01-15"].index)[:, None].repeat(6, 1))
    by_code, by_date = (
        lcrjax.impute(lost, holidays=h).filled for h in ("US", ["2024-01-01", "2024-01-15"])
    )
    pd.testing.assert_frame_equal(by_code, by_date)


@pytest.mark.parametrize("form", ["wide", "long", "array", "saved"])
def test_rain_informs_the_fill_and_is_not_filled(table, tmp_path, form):
    rng = np.random.default_rng(0)
    rain = (rng.random(168) < 0.3).repeat(6) * rng.uniform(1, 3, len(table))
    truth = table.mul(np.where(rain > 0, 0.5, 1), axis=0).round()
    frame = truth.assign(rain=rain)
    frame.iloc[-96:, :6], frame.iloc[5, 6] = np.nan, np.nan
    if form == "array":
        filled = lcrjax.impute(
            frame.to_numpy().T[:6], covariates=frame["rain"].to_numpy(), period=24
        ).filled.T
    elif form == "long":
        long = frame.reset_index(names="time").melt(["time", "rain"], var_name="site")
        filled = lcrjax.impute(long, covariates=["rain"]).filled.pivot(
            index="time", columns="site", values="value"
        )
    elif form == "saved":
        lcrjax.save_model(lcrjax.fit(frame[:-96], covariates="rain"), tmp_path / "m.lcr")
        filled = lcrjax.impute(frame[-96:], model=lcrjax.load_model(tmp_path / "m.lcr")).filled
    else:
        filled = lcrjax.impute(frame, covariates=["rain"]).filled
        pd.testing.assert_series_equal(filled["rain"], frame["rain"])
    plain = lcrjax.impute(frame.iloc[:, :6]).filled
    ours, theirs = (
        abs(np.asarray(x)[-96:, :6] - truth[-96:].to_numpy()).mean() for x in (filled, plain)
    )
    assert ours < 0.75 * theirs


def test_a_covariate_that_explains_nothing_does_no_harm(table, gappy, result):
    noise = pd.Series(np.random.default_rng(0).normal(size=len(table)).cumsum(), table.index)
    filled = lcrjax.impute(gappy, covariates=noise).filled
    assert abs(filled - table).sum().sum() < 1.03 * abs(result.filled - table).sum().sum()


def test_without_extrapolation_a_detector_has_no_traffic_outside_its_service(table):
    frame = table[:336].copy()
    frame.iloc[:100, 0] = frame.iloc[300:, 1] = frame.iloc[160:180, 2] = np.nan
    result = lcrjax.impute(frame, extrapolate=False, coverage=0.9)
    assert (
        result.filled.isna().sum().tolist()
        == result.lower.isna().sum().tolist()
        == [100, 36, 0, 0, 0, 0]
    )
    assert result.flags.iloc[0, 0] == Flag.NO_DATA
    # The model knows that the third was in service before this day began.
    today = lcrjax.impute(frame[168:192], model=lcrjax.fit(frame[:168]), extrapolate=False)
    assert (today.flags["c"][:12] == Flag.FILLED).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: lcrjax.impute(t, sums={"a": ["b", "z"]}), "names 'z'"),
        (lambda t: lcrjax.impute(t, sums={"a": ["a", "b"]}), "each once"),
        (lambda t: lcrjax.impute(t, holidays="XX"), "No holidays are known"),
        (lambda t: lcrjax.impute(t, holidays=["1/2/2024"]), "takes dates"),
        (lambda t: lcrjax.impute(t.to_numpy(), holidays=HOLIDAYS), "table with dates"),
        (lambda t: lcrjax.impute(t, covariates="snow"), "no such column"),
        (lambda t: lcrjax.impute(t, covariates=np.ones(5)), "has 5 steps"),
        (lambda t: lcrjax.impute(t).totals("10min"), "no whole number of steps"),
        (lambda t: lcrjax.impute(t).totals("1D", "median"), "how must be"),
        (lambda t: lcrjax.impute(t).draw(0), "n must be"),
    ],
)
def test_bad_input_is_refused(table, call, message):
    with pytest.raises(ValueError, match=message):
        call(table[:72])
