"""Time, series and measurements are told apart, and counts add up."""

import io

import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax.data.lists import read_dates
from lcrjax.data.options import FileOptions, Options, TableError
from lcrjax.data.reading import read_bank


def read(text, name="in.csv", **options):
    files = text if isinstance(text, dict) else {name: text}
    return read_bank({k: a.encode() for k, a in files.items()}, FileOptions(), Options(**options))


@pytest.mark.parametrize("title", ["step", "k"])
def test_a_long_table_of_numbered_steps_is_two_series(title):
    steps = np.arange(30)
    parts = [{title: steps, "name": n, "v": a + np.sin(steps)} for n, a in (("a", 10), ("b", 300))]
    whole = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    table = whole.drop([7, 40])
    for filled in (
        lcrjax.impute(table).filled,
        lcrjax.impute(table, time=title, series="name").filled,
        lcrjax.impute(table.set_index(["name", title])).filled.reset_index()[list(whole)],
    ):
        pd.testing.assert_frame_equal(filled, whole, atol=0.8, check_dtype=False)


@pytest.mark.parametrize(("name", "unit"), [("seconds", 1), (None, 1), ("depth", 0.25)])
def test_an_uneven_index_is_the_time(name, unit):
    steps = np.array([0, 1, 2, 3, 4, 5, 6, 20, 21, 22, 23])
    y = pd.Series(2.0 * steps + 1, pd.Index(unit * steps, name=name)).mask(steps == 6)
    filled = lcrjax.impute(y).filled
    assert (filled.index.name, filled.index.tolist()) == (name, (unit * np.arange(24)).tolist())
    assert filled.iloc[6] == pytest.approx(13, abs=1.5)


def test_an_array_with_time_down_is_refused_until_its_axis_is_named():
    y = lcrjax.datasets.simulate(4, 300)[1]
    with pytest.raises(ValueError, match="time_axis=0"):
        lcrjax.impute(y.T)
    np.testing.assert_array_equal(lcrjax.impute(y.T, time_axis=0).filled.T, lcrjax.impute(y).filled)
    assert lcrjax.impute(y.T, time_axis=-1).filled.shape == (300, 4)
    with pytest.raises(TypeError, match="astype"):
        lcrjax.impute(y.astype(np.longdouble))


@pytest.mark.parametrize("form", ["{:02}:00 - {:02}:00", "{}:00–{}:00", "{}-{} Uhr"])
def test_a_range_of_hours_counts_at_its_start(table, form):
    rows = [f"{t:%d.%m.%Y};{form.format(t.hour, t.hour + 1)};{n}" for t, n in table["a"].items()]
    bank = read("\n".join(["Tag;Von bis;PW", *rows]))
    assert (bank.names, bank.times.tolist()) == (["PW"], table.index.tolist())


def test_a_rare_class_and_a_moving_position_are_measurements():
    rng, days = np.random.default_rng(0), pd.date_range("2023", periods=90, name="date")
    coaches = np.where(np.arange(90) % 17 == 5, 1 + np.arange(90) % 3, 0)
    rare = pd.DataFrame({"cars": rng.poisson(900, 90), "coaches": coaches}, days)
    assert read(rare.to_csv()).names == list(rare)
    track = pd.DataFrame(rng.normal(size=(90, 3)).cumsum(0), days, ["lat", "lon", "height"])
    assert read(track.to_csv()).names == list(track)


@pytest.mark.parametrize("freq", ["3h", "1D"])
def test_counts_add_up_and_speeds_are_averaged(table, freq):
    times = pd.date_range("2024-03-20", periods=24 * 14 - 1, freq="h", tz="Europe/Berlin")
    times = times if freq == "1D" else times[:240]
    frame = table[["a"]][: len(times)].set_axis(times).assign(b=lambda t: 80 + t["a"] % 7)
    expected = frame.resample(freq).agg({"a": "sum", "b": "mean"})
    pd.testing.assert_frame_equal(
        lcrjax.impute(frame, freq=freq).filled, expected, check_freq=False
    )


def test_a_slot_that_lacks_a_step_is_scaled_up():
    counts = pd.Series([10.0, 30, np.nan, 20, 5, np.nan, np.nan, np.nan] * 6, name="count")
    counts.index = pd.date_range("2024", periods=48, freq="15min")
    values = read(counts.to_csv(), freq="1h").values[0]
    np.testing.assert_array_equal(values, [80, np.nan] * 6)


def test_the_repeated_hour_of_autumn_adds_up(table):
    times = pd.date_range("2024-10-25", periods=97, freq="h", tz="Europe/Berlin").tz_localize(None)
    counts = table["a"][:97].set_axis(times)
    assert lcrjax.impute(counts).filled.sum() == counts.sum()


def day_file(date, hours=24):
    head = ";".join([date, *(f"{hour}:00" for hour in range(24))])
    rows = (";".join([name, *map(str, range(100, 100 + hours))]) for name in ("MQ1", "MQ2", "MQ3"))
    return "\n".join([head, *rows][: 4 if hours else 1]) + "\n"


def test_a_file_of_headings_is_a_lost_day():
    bank = read({f"{d}.csv": day_file(f"2015_01_0{d}", 24 * (d != 6)) for d in (5, 6, 7)})
    assert np.isnan(bank.values).all(0).tolist() == [False] * 24 + [True] * 24 + [False] * 24


def test_23_values_under_24_headings_are_springs_short_day():
    bank = read(day_file("2015_03_29", 23), timezone="Europe/Berlin")
    assert bank.values.tolist() == [list(range(100, 123))] * 3


def test_names_keep_their_spaces(table):
    text = table[:48].rename(columns={"a": "Main  St"}).to_csv()
    assert read(text).names == list(pd.read_csv(io.StringIO(text), index_col=0))


def test_britain_has_easter_monday(table):
    frame = table.set_axis(table.index + pd.Timedelta(days=63))
    frame = frame.mask(pd.Series(frame.index.normalize() == "2024-04-01", frame.index), axis=0)
    fills = (lcrjax.impute(frame, holidays=code).filled for code in ("GB", "GB-ENG"))
    pd.testing.assert_frame_equal(*fills)


@pytest.mark.parametrize("header", ["time,773869,767541", ",773869,767541", "id,00:00,01:00"])
def test_a_lone_header_is_not_taken_for_readings(header):
    with pytest.raises(TableError, match="no rows of data"):
        read_bank(header.encode(), FileOptions(), Options())


@pytest.mark.parametrize("line", ["2024-12-25", "25.12.2024;Weihnachten", "Christmas,2024-12-25"])
def test_a_list_may_hold_one_holiday(line):
    assert read_dates(line.encode(), None) == ["2024-12-25"]
