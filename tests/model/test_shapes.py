"""Fills that anyone can check by eye, and results that must not depend on accidents."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax.model.process import group
from lcrjax.model.terms.drift import jumps

HOURS = np.arange(700)


def rms(a):
    return np.sqrt(np.nanmean(np.square(a)))


@pytest.mark.parametrize(
    "clean",
    [80 - 0.07 * HOURS, np.where(HOURS < 333, 5.0, 45.0), 0.3 * (HOURS % 190)],
    ids=["line", "step", "sawtooth"],
)
def test_the_calendar_does_not_learn_the_level(clean):
    y = clean + 0.1 * np.random.default_rng(0).normal(size=700)
    gap = np.isin(HOURS % 168, [20, 21, 22, 117, 118, 119, 141, 142]) & (HOURS < 504)
    gap &= abs(np.gradient(clean)) < 1
    filled = lcrjax.impute(np.where(gap, np.nan, y), period=24).filled
    calm = np.convolve(abs(np.gradient(clean)) > 1, np.ones(9), "same") == 0
    assert abs(filled - clean)[calm].max() < 0.6


def test_a_weekly_schedule_is_no_jump_of_the_level():
    on = (HOURS % 24 >= 8) & (HOURS % 24 < 18) & (HOURS // 24 % 7 < 5)
    truth = 10 + 90 * on + 0.05 * np.random.default_rng(0).normal(size=700)
    lost = np.isin(HOURS // 24, (9, 19))
    filled = lcrjax.impute(np.where(lost, np.nan, truth), period=24).filled
    assert rms((filled - truth)[lost]) < 6


def test_a_few_years_show_an_exact_pattern():
    truth = np.tile([12.0, 42, 22, 32], 6) + 0.5 * np.arange(24)
    y = pd.Series(truth, pd.date_range("2015", periods=24, freq="QS")).mask(np.arange(24) == 9)
    assert lcrjax.impute(y).filled.iloc[9] == pytest.approx(truth[9], abs=1)


def test_a_switch_does_not_flip_inside_a_run():
    rng = np.random.default_rng(0)
    truth = (np.arange(60) % 2).repeat(rng.integers(20, 70, 60)).astype(float)
    steady = np.convolve(np.diff(truth, prepend=0) != 0, np.ones(13), "same") == 0
    y = np.where(steady & (rng.random(len(truth)) < 0.2), np.nan, truth)
    assert lcrjax.impute(pd.DataFrame({"pump": y})).filled["pump"].tolist() == truth.tolist()


def test_the_sun_does_not_shine_at_night():
    rng, times = np.random.default_rng(0), pd.date_range("2024-03", periods=840, freq="h")
    height = np.maximum(np.sin((times.hour.to_numpy() - 6) * np.pi / 12), 0).round(6)
    sun = pd.Series(900 * height * rng.uniform(0.2, 1, 840), times)
    night, lost = height == 0, times.day % 6 == 0
    result = lcrjax.impute(sun.mask(lost), coverage=0.9)
    assert not result.upper[night].any()
    assert not lcrjax.impute(sun[-24:].shift(1, "D") * np.nan, model=result.model).filled[:5].any()
    by_day = sun[(times.hour >= 6) & (times.hour <= 18)]
    assert lcrjax.impute(by_day).filled.sum() < 1.05 * sun.sum()


def test_a_tide_keeps_its_sharp_lines():
    t, rng = np.arange(3000), np.random.default_rng(0)
    lines = (12.42, 1), (12, 0.4), (23.93, 0.3), (25.82, 0.25), (12.66, 0.2)
    truth = sum(size * np.sin(2 * np.pi * t / hours + hours) for hours, size in lines)
    lost = t % 400 >= 370
    y = np.where(lost, np.nan, truth + 0.02 * rng.normal(size=3000))
    assert rms((lcrjax.impute(y).filled - truth)[lost]) < 0.06


@pytest.mark.parametrize("fill", [lcrjax.impute, jax.jit(lambda y: lcrjax.adaptive(y).x)])
def test_one_series_can_lead_another(fill):
    rng = np.random.default_rng(0)
    source = np.convolve(rng.normal(size=620), [1, 1], "same")
    truth = np.stack([source[10:610], source[3:603], source[:600]]) + 0.05 * rng.normal(
        size=(3, 600)
    )
    gap = np.zeros(truth.shape, bool)
    gap[1, 200:260] = gap[0, 400:430] = True
    found = fill(np.where(gap, np.nan, truth))
    assert rms((getattr(found, "filled", found) - truth)[gap]) < 0.2


def test_daily_totals_learn_their_year():
    rng, days = np.random.default_rng(0), pd.date_range("2022", "2024", inclusive="left")
    usual = np.where(days.day_of_week < 5, 1, 0.6) * np.where(days.month == 8, 0.65, 1)
    usual *= np.where((days.month == 12) & (days.day > 15), 0.7, 1)  # which shows that years repeat
    truth = pd.DataFrame(usual[:, None] * rng.normal(5000, 150, (730, 6)), days)
    y = truth.copy()
    y.loc["2023-08"] = np.nan
    filled = lcrjax.impute(y).filled
    assert filled.loc["2023-08"].sum().sum() == pytest.approx(truth.loc["2023-08"].sum().sum(), 0.1)
    moved = lcrjax.impute(y + np.array([9000, 0, 0, 0, 0, 0])).filled
    np.testing.assert_allclose(moved - [9000, 0, 0, 0, 0, 0], filled, rtol=2e-3)


def test_groups_share_the_networks_level(monkeypatch):
    rng, t = np.random.default_rng(0), np.arange(40 * 24)
    noise = rng.normal(0, 0.1, 40).repeat(24) + rng.normal(0, 0.02, (16, len(t)))
    y = np.where(t // 24 % 6 == 3, np.nan, 100 * (2 + np.sin(t * np.pi / 12)) * np.exp(noise))
    monkeypatch.setattr(group, "GROUP", 4)
    days = lcrjax.impute(y, period=24).draw(20).reshape(20, 16, 40, 24).sum(3)[..., 3::6]
    assert days.mean(1).std(0).mean() > 0.9 * days.std(0).mean()


def test_the_model_itself_knows_most_of_how_far_the_networks_days_swing():
    rng, t = np.random.default_rng(0), np.arange(63 * 24)
    level = rng.normal(0, 0.1, 63)
    noise = level.repeat(24) + rng.normal(0, 0.03, (100, len(t)))
    y = np.where(t // 24 % 5 == 3, np.nan, 100 * (2 + np.sin(t * np.pi / 12)) * np.exp(noise))
    drawn = lcrjax.impute(y, model=lcrjax.fit(y, period=24, calibrate=False), start=0).draw(20)
    days = drawn.reshape(20, 100, 63, 24).sum((1, 3))[:, 3::5]
    assert 0.68 < np.log(days).std(0).mean() / level.std() < 1.1


def test_draws_keep_to_a_roads_capacity(counts):
    noise = np.random.default_rng(0).normal(1, 0.005, counts.shape)
    truth = np.minimum(counts, np.quantile(counts, 0.85, axis=1, keepdims=True)) * noise
    y = truth.copy()
    y[:, 400:600] = np.nan
    assert (lcrjax.impute(y, period=24).draw(4).max((0, 2)) < 1.08 * truth.max(1)).all()


def test_a_new_sensors_interval_does_not_depend_on_the_order(counts):
    y = counts + 0.5
    y[0, :-48] = np.nan
    ends = [
        lcrjax.impute(y[order], period=24).totals(1008).set_axis(np.arange(6)[order])["upper"][0]
        for order in (np.s_[:], np.s_[::-1])
    ]
    assert ends[0] == pytest.approx(ends[1], rel=1e-4)


def test_one_more_day_of_a_sensor_is_no_cliff(counts):
    def error(row, days):
        y = counts.copy()
        y[row, : -24 * days] = np.nan
        return rms((lcrjax.impute(y, period=24).filled - counts)[row, :336])

    logs = np.log([[error(row, days) for row in range(3)] for days in range(6, 28)]).mean(1)
    assert abs(np.diff(logs)).max() < 0.08


def test_an_array_of_jax_gets_the_calibration_of_numpys(bank):
    y = bank[1].astype(np.float32)
    widths = []
    for history in (y, jnp.asarray(y)):
        result = lcrjax.impute(y, model=lcrjax.fit(history, period=24), start=0, coverage=0.9)
        widths.append((result.upper - result.lower)[np.isnan(y)])
    np.testing.assert_allclose(*widths, rtol=0.03)


def test_a_flood_is_no_jump_of_the_level():
    rise = np.clip((HOURS - 300) / 8, 0, 1) * np.exp(-np.maximum(HOURS - 308, 0) / 40)
    residual = np.stack([30 * rise, 30.0 * (HOURS > 300)])
    residual += 0.01 * np.random.default_rng(0).normal(size=residual.shape)
    flood, step = np.ptp(jumps(residual, np.ones(residual.shape, bool), None), axis=1)
    assert flood == 0
    assert step == pytest.approx(30, abs=0.1)


def test_a_spike_before_a_gap_is_no_jump_and_a_step_within_one_is():
    seen = np.tile((HOURS <= 300) | (HOURS > 320), (2, 1))
    residual = 30.0 * np.stack([HOURS == 300, HOURS > 310])
    residual += 0.01 * np.random.default_rng(0).normal(size=residual.shape)
    spike, step = np.ptp(jumps(residual * seen, seen, None), axis=1)
    assert spike == 0
    assert step == pytest.approx(30, abs=0.1)
