"""Each column is filled as what it is, and the advice in a warning helps."""

import gzip
import os
import re
import shlex
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax.data import reading

TIMES = pd.date_range("2024-03-04", periods=240, freq="h", name="time")
HOUR, LOST = np.arange(240), TIMES[[50, 51, 52, 130]]


@pytest.fixture
def flow(counts):
    return pd.DataFrame({"flow": counts[0, :240].astype(int)}, TIMES)


@pytest.fixture
def fill(command):
    def run(table, *options, **saving):
        table.to_csv("in.csv", **saving)
        said = command("impute", "in.csv", "-o", "out.csv", *options)
        return pd.read_csv("out.csv", index_col=0, parse_dates=True), said

    return run


def advice(said, option):
    """Return an option with its value, as a warning has them."""
    return shlex.split(re.search(rf"{option} ('[^']*'|\S+)", said)[0])


@pytest.mark.parametrize(
    ("cells", "role", "added"),
    [
        (np.where(np.isin(HOUR, (7, 90)), 4, np.nan), "mark", None),
        (np.array([10, 30, 70])[HOUR // 9 % 3], "code", None),
        (np.random.default_rng(0).choice([10, 30, 70], 240), "code", None),
        (np.array([60, 80, 100, 120])[HOUR // 5 % 4], "code", None),
        (np.where(HOUR % 9, 100, HOUR % 70), "quality", None),
        (TIMES.day_of_week + 1, "time", None),
        (8841, "id", 8841),
        (51.9607, "id", 51.9607),
        ("?", "mark", None),
    ],
)
def test_what_is_no_measurement_is_carried(flow, fill, cells, role, added):
    given = flow.assign(Wert=cells).drop(LOST)
    x, said = fill(given, "--screen")
    assert re.search(f"{role}: (time, )?Wert", said)
    assert "Filled 4 cells" in said
    np.testing.assert_array_equal(x["Wert"].drop(LOST), given["Wert"])
    assert x["Wert"][LOST].dropna().tolist() == [added] * 4 * bool(added)
    assert lcrjax.impute(given).layout["roles"]["Wert"] == role


@pytest.mark.parametrize(
    "cells",
    [
        np.random.default_rng(0).poisson(0.3, 240),
        12 * np.random.default_rng(0).poisson(0.7, 240),
        np.where(HOUR // 30 == 3, 999, np.random.default_rng(0).poisson(0.7, 240)),
        np.round(10 + 3 * np.sin(HOUR / 20)),
        np.where(np.isin(HOUR, (5, 80, 81)), 3, 0),
        0,
    ],
)
def test_few_levels_may_still_be_a_measurement(flow, cells):
    assert lcrjax.impute(flow.assign(x=cells)).layout["roles"]["x"] == "value"


@pytest.mark.parametrize("names", [["MQ1", "MQ20", "MQ3", "MQ4"], ["Elm", "Oak", "Quay", "Mill"]])
def test_a_stuck_sensor_among_others_is_no_id(table, names):
    y = table.iloc[:240, :4].set_axis(names, axis=1).assign(**{names[3]: 300})
    assert lcrjax.impute(y, screen=True).rejected["series"].tolist() == [names[3]]


def test_a_kind_can_be_overruled_and_a_model_keeps_it(flow, fill, command):
    given = flow.assign(gate=np.array([10, 30, 70])[HOUR // 9 % 3], rising=HOUR**2 / 7).drop(LOST)
    x, said = fill(given)
    assert "1 meter (rising)" in said
    assert "--kind" in said
    assert x["gate"].isna().sum() == 4
    kinds = ["--kind", "gate=measurement", "--kind", "rising=measurement", "--kind", "flow=code"]
    command("fit", "in.csv", "-o", "m.lcr", *kinds)
    for options in (kinds, ["--model", "m.lcr"]):
        x, said = fill(given, *options)
        assert "meter" not in said
        assert x.isna().sum().to_dict() == {"flow": 4, "gate": 0, "rising": 0}
    assert "--kind takes" in command(
        "impute", "in.csv", "-o", "o.csv", "--kind", "gate=x", status=1
    )


def test_one_night_has_the_kinds_of_its_history(flow):
    history = flow.assign(mode=np.array([10, 30, 70])[HOUR // 9 % 3])
    night = history[216:].assign(flow=7, mode=np.arange(24))
    roles = lcrjax.impute(night, model=lcrjax.fit(history[:216])).layout["roles"]
    assert (roles["flow"], roles["mode"]) == ("value", "code")


def test_a_gappy_column_named_meter_is_a_measurement(flow, fill):
    x, _ = fill(flow.assign(meter=flow["flow"].cumsum().mask(HOUR % 7 == 3)))
    assert len(x) == 240
    assert x["meter"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("sound", "faulty", "options"),
    [
        (True, False, []),
        ("YES", "no", []),
        ("-", "a", ["--good", "-"]),
        ("", "E", ["--good", ""]),
        (0.0, 4.0, ["--good", "0"]),
        (False, True, ["--good", "false"]),
    ],
)
def test_quality_in_words(flow, fill, sound, faulty, options):
    bad = HOUR % 40 == 9
    given = flow.mask(bad[:, None], 5000).assign(state=np.where(bad, faulty, sound))
    x, _ = fill(given, "--quality", "state", *options)
    assert x["flow"].max() < 1500
    assert x["flow"][~bad].tolist() == flow["flow"][~bad].tolist()
    model = lcrjax.fit(given, quality="state", good=sound if options else None)
    assert lcrjax.impute(given, model=model).filled["flow"].tolist() == x["flow"].tolist()


def test_marks_that_are_not_understood_are_listed(flow, fill, command):
    flow.assign(state=np.where(HOUR % 40, "ok", "E"), error=HOUR % 40 == 0).to_csv("in.csv")
    line = ["impute", "in.csv", "-o", "out.csv", "--quality"]
    assert "--good. Its marks are 'ok' (234 rows)" in command(*line, "state", status=1)
    assert "no row of 'state'" in command(*line, "state", "--good", "fine", status=1)
    assert "name their mark with --good" in command(*line, "error")


@pytest.mark.parametrize("long", [False, True])
def test_a_ceiling_is_named_and_then_kept(fill, long):
    wet = np.minimum(92 + 14 * np.sin(HOUR / 3.8) + np.random.default_rng(0).normal(size=240), 100)
    given = pd.DataFrame({"rel. humidity": wet.round(1)}, TIMES).mask((HOUR % 11 < 3)[:, None])
    given = pd.concat([given.assign(site=s) for s in (7, 8)]) if long else given
    x, said = fill(given)
    assert x["rel. humidity"].max() > 100
    x, said = fill(given, *advice(said, "--max"))
    assert x["rel. humidity"].max() == 100
    assert "ceiling" not in said


@pytest.mark.parametrize("spelling", ["%y.%m.%d %H:%M", "%d.%m.%y %H:%M", "%y/%m/%d %H:%M"])
def test_short_dates_are_read_in_the_order_that_gives_a_grid(flow, fill, spelling):
    assert fill(flow, date_format=spelling)[0].index.equals(TIMES)


@pytest.mark.parametrize("names", [["M", "D", "Yr", "HH"], ["MM", "DD", "YY", "hh"], list("mdyh")])
def test_parts_of_a_time_by_their_initials(flow, fill, names):
    parts = dict(zip(names, (TIMES.month, TIMES.day, TIMES.year, TIMES.hour), strict=True))
    assert fill(flow.assign(**parts), index=False)[0].index.equals(TIMES)


def test_a_year_alone_is_no_time(flow, fill, command):
    flow.assign(Yr=2024, Mes=3, Dia=TIMES.day, Hs=TIMES.hour, site="a").to_csv(
        "in.csv", index=False
    )
    said = command("impute", "in.csv", "--series", "site", "-o", "out.csv", status=1)
    assert not Path("out.csv").exists()
    times = [word for name in ("Yr", "Mes", "Dia", "Hs") for word in ("--time", name)]
    pattern = re.search("'(%Y.*)'", said)[1]
    command("impute", "in.csv", *times, "--time-format", pattern, "-o", "out.csv")
    assert len(pd.read_csv("out.csv")) == 240


@pytest.mark.parametrize(
    "spell",
    [
        lambda a, b: f"{a.isoformat()}/{b.isoformat()}",
        lambda a, b: f"{a:%Y-%m-%dT%H:%M}/PT1H",
        lambda a, b: f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}",
    ],
)
def test_an_interval_counts_at_its_start(flow, fill, spell):
    spans = pd.Index(map(spell, TIMES, TIMES.shift(1)), name="period")
    assert fill(flow.set_axis(spans))[0].index.equals(TIMES)


@pytest.mark.parametrize("across", [True, False])
@pytest.mark.parametrize(
    ("name", "corner"),
    [
        ("{:%j}.csv", "Loop / Date: {:%Y-%m-%d}"),
        ("{:%Y_%m_%d}.csv", ""),
        ("{:%d.%m.%Y}.csv", "Uhr"),
    ],
)
def test_the_date_of_a_day_stands_in_its_corner_or_name(table, command, name, corner, across):
    for date, day in table[:72].groupby(table.index[:72].normalize()):
        day = day.set_axis([f"{hour}:00" for hour in range(24)])
        (day.T if across else day).to_csv(name.format(date), index_label=corner.format(date))
    files = sorted(os.listdir(), reverse=True)
    assert "its date comes from" in command("impute", *files, "-o", "out.csv")
    x = pd.read_csv("out.csv", index_col=0, parse_dates=True)
    assert x.index.equals(table.index[:72])
    np.testing.assert_array_equal(x, table[:72])


def test_a_date_in_a_name_is_not_guessed(command):
    Path("03-04-2024.csv").write_text("time,a\n21:00,3\n22:00,1\n23:00,2\n0:00,4\n")
    line = ["impute", "03-04-2024.csv", "-o", "out.csv"]
    assert "--date-order" in command(*line, status=1)
    command(*line, "--date-order", "mdy")
    assert pd.read_csv("out.csv")["time"].iloc[-1] == "2024-03-05T00:00:00"


def test_an_offset_that_had_to_be_guessed(fill):
    days = pd.date_range("2024-10-10", periods=30, tz="Europe/Berlin", name="day")
    given = pd.DataFrame({"visits": np.sin(np.arange(30))}, days).drop(days[15:21])
    assert "--timezone" in fill(given)[1]
    assert "Warning" not in fill(given, "--timezone", "Europe/Berlin")[1]
    assert pd.read_csv("out.csv")["day"].tolist() == [day.isoformat() for day in days]


def test_a_step_that_changes_bursts_and_an_invented_grid(flow, fill):
    minutes = np.r_[np.arange(120) * 60, 7200 + np.arange(120) * 15]
    said = fill(flow.set_axis(TIMES[0] + pd.to_timedelta(minutes, "min")))[1]
    assert "The step changes from 1 h to 15 min by 2024-03-09" in said
    bursts = flow.set_axis(TIMES[0] + pd.to_timedelta(HOUR // 4 * 60 + HOUR % 4, "min"))
    x, _ = fill(bursts, *advice(fill(bursts)[1], "--freq"))
    np.testing.assert_allclose(x["flow"], flow["flow"].to_numpy().reshape(-1, 4).mean(1))
    far = flow.set_axis(TIMES + pd.to_timedelta(HOUR // 48 * 40, "D"))
    assert "nearly all of the result is filled" in fill(far)[1]
    assert "Warning" not in fill(flow.drop(LOST))[1]


def test_a_quoted_line_break_in_a_middle_column(flow, fill):
    x, _ = fill(flow.assign(place="north\nside")[["place", "flow"]].drop(LOST))
    assert x["place"].tolist() == ["north\nside"] * 240


def test_a_parquet_folder_has_all_its_files_columns(table, command):
    Path("days").mkdir()
    table[:48][["a"]].astype(int).to_parquet("days/1.parquet")
    (table[48:96][["a", "b"]] + 0.5).to_parquet("days/2.parquet")
    Path("days/_SUCCESS").touch()
    command("impute", "days", "-o", "out.csv")
    x = pd.read_csv("out.csv")
    assert x["a"].tolist() == [*table["a"][:48], *table["a"][48:96] + 0.5]
    assert x["b"].notna().all()
    long = table[:48].rename_axis("time").set_axis(["007", "7a", "a/b", "d", "e", "f"], axis=1)
    long = long.melt(var_name="sensor", ignore_index=False).reset_index()
    long.to_parquet("hive", partition_cols=["sensor"])
    command("impute", "hive", "-o", "out.csv")
    assert set(pd.read_csv("out.csv", dtype=str)["sensor"]) == set(long["sensor"])


@pytest.mark.parametrize("spell", [str.upper, lambda name: name.replace("/", "\\")])
def test_the_parts_of_a_workbook_may_be_spelled_otherwise(flow, command, spell):
    flow.to_excel("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("in.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(spell(name) if "sheet" in name else name, old.read(name))
    command("impute", "in.xlsx", "-o", "out.csv")
    assert pd.read_csv("out.csv")["flow"].tolist() == flow["flow"].tolist()


def test_limits_come_before_the_memory_is_spent(flow, command, monkeypatch):
    flow.to_csv("in.csv")
    assert "only 240" in command("impute", "in.csv", "--period", 10**8, "-o", "o.csv", status=1)
    Path("in.gz").write_bytes(gzip.compress(bytes(2**26), 1))
    monkeypatch.setattr(reading, "MOST_BYTES", 2**25)
    tracemalloc.start()
    said = command("impute", "in.gz", "-o", "o.csv", status=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "unpacks to more" in said
    assert peak < 2**23


@pytest.mark.parametrize("locked", ["out.csv", "flags.csv", "totals.csv"])
def test_an_output_that_cannot_be_replaced_leaves_all_as_they_were(
    flow, command, monkeypatch, locked
):
    flow.drop(LOST).to_csv("in.csv")
    for name in ("out.csv", "flags.csv"):
        Path(name).write_text("old")
    replace = os.replace

    def refuse(source, target):
        if Path(target).name == locked:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(os, "replace", refuse)
    line = ["in.csv", "-o", "out.csv", "--flags", "flags.csv", "--totals", "totals.csv"]
    assert f"{locked}: Access is denied" in command("impute", *line, status=1)
    assert sorted(os.listdir()) == ["flags.csv", "in.csv", "out.csv"]
    assert Path("out.csv").read_text() == Path("flags.csv").read_text() == "old"
