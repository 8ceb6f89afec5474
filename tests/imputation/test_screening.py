"""Faulty readings are found, and real events stay."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax import Flag
from lcrjax.screening.path import likeliest_path

# From 08:00 on the Tuesday of the sixth week.
AT = 5 * 168 + 32
FAULTS = {
    "spike": (1, lambda a: a * 0 + 4000),
    "sentinel": (3, lambda a: a * 0 - 1),
    "zeros": (8, lambda a: a * 0),
    "stuck": (30, lambda a: 411 + np.arange(len(a)) % 2),
    "halved": (60, lambda a: a // 2),
    "doubled": (60, lambda a: 2 * a),
}


def spoiled(table, reason):
    length, fault = FAULTS[reason]
    bad = table.copy()
    bad.iloc[AT : AT + length, 0] = fault(table.iloc[AT : AT + length, 0].to_numpy())
    return bad, slice(AT, AT + length)


@pytest.fixture(scope="module")
def model(table):
    return lcrjax.fit(table[: 5 * 168])


@pytest.mark.parametrize("reason", FAULTS)
@pytest.mark.parametrize("setting", ["network", "alone", "saved"])
def test_a_fault_is_rejected_and_filled(table, model, reason, setting):
    bad, span = spoiled(table, reason)
    when = table.index[span]
    given = {"network": bad, "alone": bad[["a"]], "saved": bad[5 * 168 :]}[setting]
    result = lcrjax.impute(given, screen=True, model=model if setting == "saved" else None)
    rejected = result.flags == Flag.REJECTED
    assert rejected.loc[when, "a"].mean() >= 0.8
    assert rejected.drop(when).to_numpy().mean() < 0.005
    before, after = (
        abs(t.loc[when, "a"] - table.loc[when, "a"]).sum() for t in (bad, result.filled)
    )
    assert after < 0.5 * before
    pd.testing.assert_frame_equal(result.filled.mask(rejected), given.mask(rejected))
    entry = result.rejected.sort_values("readings").iloc[-1]
    assert (entry["series"], entry["reason"]) == ("a", reason)
    assert entry["values"] == bad.loc[entry["start"] : entry["end"], "a"].tolist()
    assert result.summary["rejected"].sum() == result.rejected["readings"].sum()


def test_without_the_option_nothing_changes_and_a_warning_counts(table):
    bad = spoiled(table, "zeros")[0]
    result = lcrjax.impute(bad)
    pd.testing.assert_frame_equal(result.filled, bad)
    count = lcrjax.impute(bad, screen=True).rejected["readings"].sum()
    assert result.rejected.empty
    assert any(f"would reject {count} of the readings" in doubt for doubt in result.warnings)
    assert pickle.loads(pickle.dumps(lcrjax.impute(bad))).warnings == result.warnings


@pytest.mark.parametrize("factor", [0.05, 0.45, 2])
def test_an_event_that_others_see_stays(table, factor):
    event = table.copy()
    event.iloc[AT - 8 : AT + 16, :4] = (factor * event.iloc[AT - 8 : AT + 16, :4]).round()
    assert lcrjax.impute(event, screen=True).rejected.empty


def test_a_bus_lane_a_meter_and_a_slow_gauge_stay(table):
    rng = np.random.default_rng(0)
    odd = table.assign(
        bus=(table["a"] / 300).round(),
        meter=table["b"].cumsum(),
        gauge=(1013 + rng.normal(size=len(table)).cumsum() / 4).round(),
        rain=np.where(rng.random(len(table)) < 0.01, rng.exponential(2, len(table)).round(1), 0),
    )
    assert lcrjax.impute(odd, screen=True).rejected.empty


def test_a_detector_that_never_works_is_left_empty(table):
    dead = table.assign(stuck=3600 + np.arange(len(table)) % 3, off=0)
    result = lcrjax.impute(dead, screen=True)
    assert result.rejected[["series", "reason"]].to_numpy().tolist() == [
        ["stuck", "stuck"],
        ["off", "zeros"],
    ]
    assert result.filled[["stuck", "off"]].isna().all().all()


def test_a_list_of_rejections_can_be_given_back(table):
    bad = spoiled(table, "halved")[0].tz_localize("Europe/Berlin")
    first = lcrjax.impute(bad, screen=True)
    again = lcrjax.impute(bad, reject=first.rejected)
    pd.testing.assert_frame_equal(again.filled, first.filled)
    pd.testing.assert_frame_equal(again.rejected, first.rejected)
    own = pd.DataFrame({"series": [1], "start": [5], "end": [7]})
    assert np.argwhere(lcrjax.impute(table.to_numpy().T, reject=own).flags).tolist() == [
        [1, 5],
        [1, 6],
        [1, 7],
    ]
    with pytest.raises(ValueError, match="names '9', which is not"):
        lcrjax.impute(table.to_numpy().T, reject=own.assign(series=9))


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 5), (3, 30), (9, 100)])
@pytest.mark.parametrize("period", [None, 2, 24])
def test_little_data_is_screened_too(waves, shape, period):
    y = waves(*shape)[1]
    result = lcrjax.impute(y, screen=True, period=period)
    assert result.rejected.empty
    flat = lcrjax.impute(0 * y, period=period)
    assert not np.nan_to_num(flat.filled).any()
    assert any("always 0" in doubt for doubt in flat.warnings) == (
        shape[1] == 100 or ((y == y).sum(1).max() >= 24 and period is not None)
    )


def test_raw_counts(real_data):
    with np.load(real_data("muenster", "muenster_counts_8weeks.npz")) as file:
        frame = pd.DataFrame(file["count"].T, pd.to_datetime(file["time"]), file["detector"])
    frame = frame.iloc[:, [i % 8 == 0 or "(MQ517)" in n for i, n in enumerate(frame.columns)]]
    share = (lcrjax.impute(frame, screen=True).flags == Flag.REJECTED).mean()
    assert share.filter(like="MQ517").item() == 1
    assert share.median() == 0


def test_a_copy_does_not_vouch_and_chatter_is_rejected_whole(table):
    bad, rng = table.copy(), np.random.default_rng(0)
    bad.iloc[AT : AT + 12, 0] = (bad.iloc[AT : AT + 12, 0] * rng.uniform(2.2, 6, 12)).round()
    bad = bad.assign(share=(0.3 * bad["a"]).round(), rest=(0.02 * bad["a"]).round())
    result = lcrjax.impute(bad, screen=True)
    assert (result.flags["a"][AT : AT + 12] == Flag.REJECTED).all()
    assert result.filled["a"][AT : AT + 12].sum() == pytest.approx(
        table["a"][AT : AT + 12].sum(), 0.15
    )


def test_a_loop_that_is_dead_for_most_of_the_table_keeps_its_sound_days(table):
    bad, rng = table.copy(), np.random.default_rng(0)
    bad.iloc[200:850, 0] = np.where(rng.random(650) < 0.04, 40, 0)
    result = lcrjax.impute(bad, screen=True)
    rejected = (result.flags["a"] == Flag.REJECTED).to_numpy()
    assert rejected[205:845].all()
    assert rejected.sum() < 660
    assert result.filled["a"].sum() == pytest.approx(table["a"].sum(), rel=0.03)


@pytest.mark.parametrize("dead", [2, 6])
@pytest.mark.parametrize("holidays", [None, ["2024-02-06"]])
def test_zeros_are_no_event_however_many_share_them(table, dead, holidays):
    bad = table.copy()
    bad.iloc[AT - 1 : AT + 11, :dead] = 0
    result = lcrjax.impute(bad, screen=True, holidays=holidays)
    assert result.rejected[["reason", "readings"]].to_numpy().tolist() == [["zeros", 12]] * dead


def test_a_busy_road_may_close_for_its_quiet_hours():
    hour = np.arange(42 * 24) % 24
    usual = 40 + 3000 * np.sin(np.pi * (hour - 4).clip(0) / 20) ** 2
    y = np.random.default_rng(0).poisson(usual, (6, len(hour))).astype(float)
    y[0, 480:485] = y[1, 492:497] = 0
    rejected = lcrjax.impute(y, period=24, screen=True).rejected
    assert rejected[["series", "start", "end"]].to_numpy().tolist() == [[1, 492, 496]]


def test_a_code_is_a_gap_with_no_option_unless_it_is_kept(table, model):
    bad = table.copy()
    bad.iloc[AT, 0], bad.iloc[AT : AT + 8, 1], bad.iloc[-24:, 2] = 2147483647, -1, -9999
    for result in (lcrjax.impute(bad), lcrjax.impute(bad[840:], model=model)):
        assert result.rejected["readings"].tolist() == [1, 8, 24]
        np.testing.assert_allclose(result.filled[-168:].sum(), table[-168:].sum(), rtol=0.02)
    everything = pd.DataFrame({"series": [None], "start": [None], "end": [None]})
    pd.testing.assert_frame_equal(lcrjax.impute(bad, keep=everything).filled, bad)


@pytest.mark.parametrize("coldest", [-1, -5])
def test_a_true_minus_one_stays(coldest):
    celsius = (coldest + 6 * (1 + np.sin(np.arange(500) / 9))).round()
    assert lcrjax.impute(celsius).rejected.empty


def test_a_closed_road_stays_closed_in_its_gaps(table, model):
    closed = table.assign(a=table["a"].where(np.arange(len(table)) < 840, 0))
    closed.iloc[AT : AT + 12, 0] = np.nan
    keep = pd.DataFrame({"series": ["a"], "start": [table.index[840]], "end": [None]})
    later = lcrjax.update(model, closed[840:864], screen=True, keep=keep)
    lost = closed[864:888].assign(a=np.nan)
    for result in (
        lcrjax.impute(closed, screen=True, keep=keep),
        lcrjax.impute(lost, model=later, screen=True, keep=keep),
    ):
        assert not result.filled.loc["2024-02-06", "a"].any()
        assert result.flags["a"].loc[table.index[AT]] in (Flag.FILLED, Flag.EXTRAPOLATED)


def test_silence_is_a_status(table, model):
    quiet = table.assign(a=table["a"][:830])
    later = lcrjax.update(lcrjax.fit(quiet[:840]), quiet[840:864])
    for result in (lcrjax.impute(quiet, screen=True), lcrjax.impute(quiet[864:888], model=later)):
        assert result.health.loc["a"].tolist() == ["silent", table.index[830]]
        assert set(result.health["status"][1:]) == {"working"}


def test_the_path_is_the_likeliest_of_all():
    rng, costs = np.random.default_rng(0), np.array([3.0, 5.0])
    evidence = rng.normal(-0.3, 2, (2, 60, 7)).astype(np.float32)
    seen, first = rng.random((60, 7)) < 0.9, np.arange(2)[:, None] == rng.integers(4, size=(1, 60))
    found = likeliest_path(evidence * seen[None], costs, seen, first)

    def score(row, path):
        total, old = 0, first[:, row].argmax() if first[:, row].any() else -1
        for step, new in zip(np.flatnonzero(seen[row]), path, strict=True):
            leave, enter = (costs[state] * (state >= 0) for state in (old, new))
            total += evidence[new, row, step] * (new >= 0)
            total, old = total - (new != old) * (0.3 * leave + 0.7 * enter), new
        return total

    for row in range(60):
        paths = itertools.product((-1, 0, 1), repeat=seen[row].sum())
        best = max(score(row, path) for path in paths)
        assert score(row, found[row, seen[row]]) == pytest.approx(best, abs=0.01)


def test_a_diversion_is_traffic(table):
    moved = table.copy()
    moved.iloc[AT - 8 : AT + 64] = (
        moved.iloc[AT - 8 : AT + 64] * [0.45, 2, 1.8, 0.5, 1, 1]
    ).round()
    assert lcrjax.impute(moved, screen=True).rejected["readings"].sum() < 5


def test_a_river_keeps_its_floods_and_loses_its_cleanings():
    rng, t = np.random.default_rng(0), np.arange(96 * 60)
    weather = np.convolve(rng.normal(size=len(t) + 499), np.hanning(500), "valid") / 14
    flood = np.where(t > 3000, np.exp(-(t - 3000).clip(0) / 150), 0) * (t - 3000).clip(0, 3) / 3
    wave = np.sin(2 * np.pi * t / 96)
    river = pd.DataFrame(
        {
            "temperature": (3 + 2 * weather + 1.5 * wave + rng.normal(0, 0.01, len(t))).clip(0),
            "conductance": 350 + 10 * weather + 4 * wave - 120 * flood + rng.normal(0, 0.2, len(t)),
            "acidity": 8.3 + 0.03 * weather + 0.2 * wave + rng.normal(0, 0.003, len(t)),
        },
        pd.date_range("2024-03-01", periods=len(t), freq="15min"),
    ).round(2)
    bad = river.copy()
    bad.iloc[1000:1004], bad.iloc[2000:2030, 2], bad.iloc[4500, 1] = (
        [12, 2, 7],
        bad.iloc[1999, 2],
        375 + 60,
    )
    rejected = lcrjax.impute(bad, screen=True).flags == Flag.REJECTED
    assert rejected[bad != river].mean(axis=None) > 0.9
    assert rejected[bad == river].mean(axis=None) < 0.001


@pytest.fixture(scope="module")
def speeds():
    """Return one week of hourly speeds, with a jam on working days."""
    rng, (day, hour) = np.random.default_rng(0), np.divmod(np.arange(168), 24)
    jam = (day < 5) * np.exp(-((hour - 8) ** 2) / 2)
    return 65 - rng.uniform(15, 30, (30, 1)) * jam + rng.normal(size=(30, 168))


def test_a_wrong_gain_on_the_only_weekend_does_not_vouch_for_itself(speeds):
    y, wrong = speeds.copy(), np.zeros(speeds.shape, bool)
    wrong[3, 120:] = True
    y[wrong] *= 2
    rejected = lcrjax.impute(y, period=24, screen=True).flags == lcrjax.Flag.REJECTED
    np.testing.assert_array_equal(rejected, wrong)


def test_a_stuck_run_does_not_make_its_own_value_the_end_of_the_range():
    y = lcrjax.datasets.simulate(6, 600)[1]
    y[1, 100:300] = 7.5
    rejected = lcrjax.impute(y, screen=True).flags == lcrjax.Flag.REJECTED
    assert rejected[1, 101:300].all()


def test_stations_that_count_the_same_vehicles_still_bear_out_a_fall(counts):
    y = np.round(counts[:1] * np.random.default_rng(0).normal(1, 0.008, (5, counts.shape[1])))
    y[:, 720:768] //= 2
    assert lcrjax.impute(y, period=24, screen=True).rejected.empty
