"""The annual table, the year's cycle, short counts and low counts."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import lcrjax
from lcrjax.command.interface import main


def network(start, end, stations=8, freq="h", tz=None, dip=0.0, seed=0):
    """Return counts of commuter roads and summer roads in turn. All may ``dip`` in August."""
    rng, times = (
        np.random.default_rng(seed),
        pd.date_range(start, end, freq=freq, tz=tz, inclusive="left"),
    )
    hour, summer = times.hour.to_numpy(), -np.cos(2 * np.pi * times.day_of_year.to_numpy() / 365)
    rush = np.exp(-((hour - 8) ** 2) / 3) + np.exp(-((hour - 17) ** 2) / 5)
    kinds = (
        (0.05 + rush) * np.where(times.day_of_week < 5, 1, 0.4),
        (0.05 + np.exp(-((hour - 14) ** 2) / 15)) * (1 + 0.5 * summer),
    )
    days = pd.factorize(times.date)[0]
    shared = np.exp(rng.normal(0, 0.04, days.max() + 1))[days] * (1 - dip * (times.month == 8))
    means = {f"s{i}": rng.uniform(300, 900) * kinds[i % 2] * shared for i in range(stations)}
    return pd.DataFrame({name: rng.poisson(a) for name, a in means.items()}, times, dtype=float)


@pytest.fixture(scope="module")
def year():
    return network("2023", "2024", 12)


@pytest.fixture(scope="module")
def short(year):
    """Return the year with two stations counted for two days in July, and its result."""
    y = year.copy()
    y.loc[(y.index < "2023-07-11") | (y.index >= "2023-07-13"), ["s0", "s1"]] = np.nan
    return y, lcrjax.impute(y)


@pytest.mark.parametrize(("freq", "tz"), [("h", None), ("15min", "Europe/Berlin"), ("20min", None)])
def test_the_definitions_in_a_leap_year(freq, tz):
    y = network("2023-12-30", "2025-01-02", 2, freq, tz)
    table = lcrjax.impute(y).annual().set_index("series")
    y = y.loc["2024"]
    days, hours = y.groupby(y.index.date).sum().rename(pd.Timestamp), y.resample("h").sum()
    assert table["year"].tolist() == [2024, 2024]
    expected = {
        "aadt": y.sum() / 366,
        "aadt_lower": y.sum() / 366,
        "aadt_aashto": days.groupby([days.index.month, days.index.day_of_week]).mean().mean(),
        "hour_30": hours.apply(lambda a: a.nlargest(30).iloc[-1]),
        "k30": table["hour_30"] / table["aadt"],
        "madt_feb": y.loc["2024-02"].sum() / 29,
        "factor_jul": days.mean() / days.loc["2024-07"].mean(),
        "factor_sun": days.mean() / days[days.index.day_of_week == 6].mean(),
        "imputed": 0,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, err_msg=name)


def test_a_step_that_does_not_divide_the_hour_loses_no_vehicle():
    y = network("2022-12-31", "2024-01-02", 1, "45min")
    aadt = lcrjax.impute(y).annual()["aadt"].item()
    assert aadt == pytest.approx(y.loc["2023"].sum().item() / 365, rel=1e-4)


def test_a_table_without_a_year_says_so(year):
    for data, message in (
        (year.to_numpy().T, "needs a table with dates"),
        (year[:2400], "only 100 whole days of 2023"),
        (year.resample("D").sum(), "steps of an hour or less"),
    ):
        with pytest.raises(ValueError, match=message):
            lcrjax.impute(data).annual()


def test_lost_months_have_intervals_and_peaks(year):
    y = year.copy()
    y.loc["2023-06":"2023-08", ["s0", "s1", "s2", "s3"]] = np.nan
    result = lcrjax.impute(y)
    table, whole = result.annual(0.95)[:4], lcrjax.impute(year).annual()[:4]
    assert table["aadt_aashto"].isna().all()
    np.testing.assert_allclose(table["imputed"], 92 / 365)
    for name, error in (("aadt", 0.01), ("hour_30", 0.06)):
        np.testing.assert_allclose(table[name], whole[name], rtol=error)
        assert whole[name].between(table[f"{name}_lower"], table[f"{name}_upper"]).sum() >= 3


def test_a_change_marks_its_row_unless_all_share_it(year):
    y = year.copy()
    y.loc["2023-09-04":] = (0.6 * y.loc["2023-09-04":]).round()
    assert not lcrjax.impute(y).annual()["changed"].any()
    table = lcrjax.impute(year.assign(s2=y["s2"])).annual()
    assert table.query("changed")["series"].tolist() == ["s2"]


def test_a_short_count_gets_the_year_of_its_like(year, short):
    y, result = short
    table, true = result.annual()[:2], year.sum().to_numpy()[:2] / 365
    naive = 24 * y.mean().to_numpy()[:2]
    assert (abs(naive / true - 1) > 0.15).all()
    np.testing.assert_allclose(table["aadt"], true, rtol=0.04)
    assert ((table["aadt_lower"] < true) & (true < table["aadt_upper"])).all()
    assert (table["aadt_upper"] < 1.3 * table["aadt"]).all()
    peak = lcrjax.impute(year).annual()["hour_30"][:2]
    np.testing.assert_allclose(table["hour_30"], peak, rtol=0.1)
    assert peak.between(table["hour_30_lower"], table["hour_30_upper"]).all()
    assert (table["hour_30_lower"] < 0.98 * table["hour_30"]).all()
    assert any("Short counts (s0, s1)" in warning for warning in result.warnings)


def test_one_high_hour_of_a_short_count_does_not_become_its_design_hour(short):
    y, result = short
    event = y.copy()
    event.loc[y["s0"].idxmax(), "s0"] *= 1.5
    before, after = (r.annual()["hour_30"][0] for r in (result, lcrjax.impute(event.round())))
    assert 0 < after - before < 0.6 * (event["s0"].max() - y["s0"].max())


def test_short_counts_are_expanded_whichever_cells_are_published(short):
    y, result = short
    table = lcrjax.impute(y, extrapolate=False).annual()
    pd.testing.assert_frame_equal(table, result.annual())


@pytest.mark.parametrize("part", [np.s_[:"2023-12-14"], np.s_["2023-01-17":]])
def test_the_days_that_a_year_lacks_are_filled(year, part):
    table = lcrjax.impute(year[part]).annual()
    true, own = year.mean().to_numpy() * 24, year[part].mean().to_numpy() * 24
    assert abs(table["aadt"] / true - 1)[1::2].mean() < 0.5 * abs(own / true - 1)[1::2].mean()
    assert ((table["aadt_lower"] < true) & (true < table["aadt_upper"])).all()
    np.testing.assert_allclose(table["imputed"] + table["covered"], 1)


def test_only_volumes_have_figures_and_empty_days_bear_only_on_their_month(year):
    noise = np.random.default_rng(0).normal(size=len(year))
    y = year[["s0", "s1"]].assign(v85=(90 + noise).round(), occupancy=year["s2"] / 50)
    y.loc["2023-06-05":"2023-06-26", "s0"] = y.loc["2023-03-05", "s0"] = np.nan
    table = lcrjax.impute(y, max_gap=3).annual().set_index("series")
    assert table["aadt"].notna().tolist() == [False, True, False, False]
    assert table.filter(like="madt").loc["s0"].isna().tolist() == [m == 5 for m in range(12)]
    assert table.loc["s0", "madt_mar"] == pytest.approx(24 * year.loc["2023-03", "s0"].mean(), 2e-3)


def test_one_permanent_station_leaves_a_short_count_far_less_sure(short):
    alone, many = lcrjax.impute(short[0][["s0", "s2"]]).annual(), short[1].annual()
    assert (
        alone["aadt_upper"][0] / alone["aadt"][0] > 1.15 > many["aadt_upper"][0] / many["aadt"][0]
    )


def test_a_short_count_by_every_route(short, tmp_path, monkeypatch):
    (y, result), _ = short, monkeypatch.chdir(tmp_path)
    y.to_csv("in.csv")
    lcrjax.save_model(result.model, "m.lcr")
    for more in ("", "--model m.lcr"):
        line = f"impute in.csv -o out.csv --annual annual.csv {more}"
        assert CliRunner().invoke(main, line.split(), catch_exceptions=False).exit_code == 0
        pd.testing.assert_frame_equal(
            pd.read_csv("annual.csv"), result.annual(), rtol=2e-3, check_dtype=False
        )
    x = jax.jit(lambda m, a: lcrjax.fill(m, a, start=0))(lcrjax.load_model("m.lcr"), y.to_numpy().T)
    np.testing.assert_allclose(x.sum(1), result.filled.sum(), rtol=2e-3)


def test_a_month_that_all_lost_follows_last_year_or_gets_a_warning(tmp_path):
    truth = network("2022", "2024", dip=0.3)
    y = truth.copy()
    y.loc["2023-08"] = np.nan

    def error(x):
        return abs(x.loc["2023-08"].sum().sum() / truth.loc["2023-08"].sum().sum() - 1)

    alone, result = lcrjax.impute(y.loc["2023"]), lcrjax.impute(y)
    assert error(result.filled) < 0.1 < 0.3 < error(alone.filled)
    assert any("Add last year" in warning for warning in alone.warnings)
    assert not any("Add last year" in warning for warning in result.warnings)

    # A saved model keeps the year through an update, also for a station that is new.
    path = Path(tmp_path, "m.lcr")
    lcrjax.save_model(lcrjax.fit(y[:"2023-07-20"]), path)
    size, later = path.stat().st_size, y.assign(new=y["s0"])
    lcrjax.save_model(
        lcrjax.update(lcrjax.load_model(path), later["2023-07-21":"2023-07-31"]), path
    )
    assert error(lcrjax.impute(y.loc["2023-08"], model=lcrjax.load_model(path)).filled) < 0.1
    assert path.stat().st_size < 1.3 * size


def test_a_season_is_kept_whole_and_the_weather_on_top_of_it_is_shrunk():
    rng, days = np.random.default_rng(0), np.arange(3 * 365)
    weather = np.apply_along_axis(np.convolve, 1, rng.normal(size=(1, len(days))), [1] * 4, "same")
    daily = 15 * np.cos(2 * np.pi * days / 365.25) + weather
    y = daily.repeat(24, 1) + rng.normal(size=(1, 24 * len(days)))
    year = lcrjax.fit(y, period=24, calibrate=False)
    days = np.full((1, 24 * 365), np.nan)
    cycle = lcrjax.impute(days, model=year).filled.reshape(1, 365, 24).mean(2)
    assert np.ptp(cycle, axis=1) == pytest.approx(30, rel=0.15)
    quick = cycle[:, 7:-7] - (cycle[:, :-14] + cycle[:, 14:]) / 2
    assert quick.std() < 0.8  # 1.1 in the plain mean of the years


def test_low_counts_keep_their_sum_and_their_zeros():
    truth = np.random.default_rng(0).poisson(0.3, (8, 60 * 24)).astype(float)
    lost = (np.random.default_rng(1).random((8, 60)) < 0.3).repeat(24, 1)
    result = lcrjax.impute(pd.DataFrame(np.where(lost, np.nan, truth).T), period=24)
    fills, drawn = result.filled.to_numpy()[lost.T], np.array(result.draw(4))[:, lost.T]
    assert set(np.unique(fills)) <= {0, 1}
    assert fills.mean() == pytest.approx(0.3, rel=0.07)
    assert np.mean(drawn == 0) == pytest.approx(np.exp(-0.3), abs=0.025)
    assert np.mean(drawn >= 2) == pytest.approx(1 - 1.3 * np.exp(-0.3), abs=0.012)


def test_many_unrelated_series_lend_each_other_nothing():
    rng = np.random.default_rng(0)
    usual = 200 + 100 * np.sin(2 * np.pi * np.arange(21 * 24) / 24 + rng.random((120, 1)))
    truth = usual + 30 * rng.normal(size=usual.shape)
    lost = (rng.random((120, 21)) < 0.3).repeat(24, 1)
    x = lcrjax.impute(np.where(lost, np.nan, truth), period=24).filled
    assert np.sqrt(np.mean((x - truth)[lost] ** 2)) < 1.15 * 30
