"""Layouts, times and roles as real exports have them."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lcrjax.data.options import FileOptions, Options, TableError
from lcrjax.data.reading import read_bank

HOURS = pd.date_range("2024-01-13", periods=48, freq="h")
DAY = [round(100 - 80 * np.cos(np.pi * h / 12)) for h in range(24)]


def read(*lines, file=None, **options):
    return read_bank("\n".join(lines).encode(), FileOptions(**file or {}), Options(**options))


def hourly(header, row, **options):
    return read(
        header, *(row.format(t=t, i=i, v=DAY[i % 24]) for i, t in enumerate(HOURS)), **options
    )


def written(bank):
    return bank.restore(np.nan_to_num(bank.values))


def half(hour):
    return f"{hour % 12 or 12}:00", "AM" if hour % 24 < 12 else "PM"


@pytest.mark.parametrize(
    "name",
    [
        lambda h: f"{h}:00",
        lambda h: f"V{h:02}",
        lambda h: f"hour_{h:02}",
        lambda h: f"Hr{h + 1}",
        lambda h: f"{h:02}00",
        lambda h: str(h),
        lambda h: f"{half(h)[0]}-{''.join(half(h + 1))}",
    ],
)
def test_dates_down_and_hours_across(name):
    rows = [
        f"{site},{day}/01/2024,{','.join(str(v + more) for v in DAY)},{sum(DAY)}"
        for site, more in (("A", 0), ("B", 1))
        for day in (13, 15)
    ]
    bank = read(f"site,date,{','.join(map(name, range(24)))},total", *rows)
    assert (bank.names, bank.times[0], len(bank.times)) == (["A", "B"], HOURS[0], 72)
    np.testing.assert_array_equal(bank.values[1], np.r_[DAY, [np.nan] * 24, DAY] + 1)


def test_24_numbered_sensors_stay_sensors():
    rows = [f"2024-01-{day},{','.join(map(str, DAY))}" for day in range(13, 20)]
    assert read("date," + ",".join(f"sensor {i}" for i in range(24)), *rows).values.shape == (24, 7)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("time,400101", ["400101"]),
        ("", ["column 2"]),
        ("time,flow\n20d,14n", ["flow"]),
        ("# a comment, with a comma\n#\ntime,flow", ["flow"]),
    ],
)
def test_headers(header, names):
    bank = hourly(header, "{t},{v}")
    assert (bank.names, bank.values[0].tolist()) == (names, DAY * 2)


def test_title_lines_are_skipped_on_request():
    bank = hourly('2024-01-01,"5\n2024-01-02,6\ntime,a', "{t},{v}", file={"skip": 2})
    assert (bank.names, len(bank.times)) == (["a"], 48)


def test_merged_header_cells():
    bank = hourly(",North,,South,\ntime,speed,flow,speed,flow", "{t},{v},{v},{v},{v}")
    assert bank.names == ["North speed", "North flow", "South speed", "South flow"]


@pytest.mark.parametrize(
    ("pattern", "cells"),
    [
        ("%Y %j %H%M", lambda t: f"{t.year},{t.day_of_year},{100 * t.hour}"),
        ("%y%m%d %H", lambda t: f"{t - pd.Timedelta('1h'):%y%m%d},{t.hour or 24}"),
        ("%d|%m|%Y %Hh", lambda t: f"{t:%d|%m|%Y},{t.hour}h"),
    ],
)
def test_a_time_format_reads_any_spelling(pattern, cells):
    names = [f"t{i}" for i in range(len(pattern.split()))]
    lines = [",".join([*names, "a"]), *(f"{cells(t)},{t.hour}.5" for t in HOURS)]
    bank = read(*lines, time=names, time_format=pattern, file={"separator": ","})
    assert list(bank.times) == list(HOURS)
    with pytest.raises(TableError, match=r"row 2.*does not match --time-format '%Y'"):
        read(*lines, time=names, time_format="%Y", file={"separator": ","})


def test_business_days():
    days = pd.bdate_range("2024-01-01", periods=15)
    lines = ["day,a", *(f"{t:%F},{t.day % 4}" for t in days.delete(6))]
    assert list(read(*lines, freq="B").times) == list(days)
    with pytest.raises(TableError, match="'2024-01-06' is no time of --freq 'B'"):
        read(*lines, "2024-01-06,1", freq="B")


def test_a_stray_quote_in_a_tsv_swallows_no_rows():
    notes = {0: '"Main', 9: 'St"', 30: '"open'}
    bank = read(
        "time\ta\tnote", *(f"{t}\t{i % 5}\t{notes.get(i, 'ok')}" for i, t in enumerate(HOURS))
    )
    assert not np.isnan(bank.values).any()
    assert written(bank)["note"][[0, 9, 30]].tolist() == list(notes.values())


def test_several_files_are_one_table():
    first, second = ([f"{t},{t.hour},{t.day}" for t in part] for part in (HOURS[:24], HOURS[24:]))
    files = {"a.csv": ["time,x,y", *first], "b.csv": ["time,y,x", *second, "2024-01-15,4O,1"]}
    contents = {name: "\n".join(lines).encode() for name, lines in files.items()}
    with pytest.raises(TableError, match=r"row 26 of b\.csv, column 'y'"):
        read_bank(contents, FileOptions(), Options())
    bank = read_bank(contents, FileOptions(), Options(missing="4O"))
    assert bank.values[0, 22:26].tolist() == [22, 23, 14, 14]


def test_missing_marks_measurements_alone():
    row = "{t.year},{t.month},{t.day},{t.hour},{t.hour},{t.hour},{t.hour}"
    header, gaps = "year,month,day,hour,speed,volume,quality", lambda b: np.isnan(b.values).sum(1)
    assert gaps(hourly(header, row, missing={"speed": 0})).tolist() == [2, 0]
    assert gaps(hourly(header, row, missing=[0, 1], quality="quality")).tolist() == [4, 4]
    bank = hourly(header, row, missing=0, values="speed")
    assert written(bank)["volume"].tolist() == list(HOURS.hour)
    assert "'quality'. --quality" in bank.warnings[0]


def test_constants_reach_added_rows_and_counts_of_samples_do_not():
    rows = [
        f"{t},{s},{s // 100},1,{i},{i % 9}"
        for s in (405, 710)
        for i, t in enumerate(HOURS)
        if i != 7
    ]
    table = written(read("time,station,freeway,obs_count,record,flow", *rows, values="flow"))
    assert table.isna().sum().to_dict() == dict.fromkeys(table, 0) | {"obs_count": 2, "record": 2}


@pytest.mark.parametrize("name", ["POC", "unit"])
def test_a_second_monitor_at_one_site_stays_apart(name):
    rows = [f"{t},{site},3,{i}.5" for site in range(20) for i, t in enumerate(HOURS)]
    bank = read(f"time,site,{name},pm", *rows, *(f"{t},0,1,0.25" for t in HOURS[:9]))
    assert (len(bank.names), bank.layout["conflicts"]) == (21, 0)


def test_sensors_that_follow_each_other_stay_apart():
    rows = [f"{7 + (i > 20)},{t},{i % 9}" for i, t in enumerate(HOURS)]
    assert read("id,time,value", *rows).names == ["7", "8"]


def test_many_conflicts_and_unseen_hours_are_pointed_out():
    rows = [f"{t},{i % 9}" for i, t in enumerate([*HOURS, *HOURS[:9]], 1)]
    assert "--series" in read("time,a", *rows[:48], *(row + ".5" for row in rows[48:])).warnings[0]
    days = pd.date_range("2024-01-01", periods=96, freq="h")
    bank = read("time,a", *(f"{t},{t.hour}" for t in days if t.hour > 2))
    assert "The hours 0, 1, 2 of the day were never observed" in bank.warnings[0]


def test_long_integers_are_kept_or_refused():
    row = "{t},{v},90071992547409{i:02}1"
    assert written(hourly("time,a,b", row))["b"][1] == 90071992547409011
    with pytest.raises(TableError, match="too large to keep exactly"):
        hourly("time,a,b", row, values="b")


def test_a_workbook_with_hour_24_and_a_formula_that_was_never_computed():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["date", "time", "a"])
    for hour in range(1, 25):
        book.active.append([HOURS[0].date(), datetime.timedelta(hours=hour), hour % 7 or "=C2*2"])
    book.save(file)
    bank = read_bank(file.getvalue(), FileOptions(), Options())
    assert list(bank.times) == list(HOURS[1:25])
    assert "3 formulas, first in C8" in bank.warnings[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.assign(tags=[["x", "y"]] * 48),
        lambda f: f.assign(event_id=pd.array([None, *range(2**60, 2**60 + 47)], "Int64")),
        lambda f: f.set_axis(pd.Index(f["time"].dt.as_unit("s").astype(int).to_numpy()))[["a"]],
        lambda f: f.set_index([np.array(["s"] * 48), f["time"].to_numpy()])[["a"]],
    ],
)
def test_parquet_folders(change, tmp_path):
    frame = change(pd.DataFrame({"time": HOURS, "a": np.arange(48) / 2}))
    frame[:24].to_parquet(tmp_path / "0.parquet")
    frame[24:].to_parquet(tmp_path / "1.parquet")
    bank = read_bank({"": tmp_path}, FileOptions(), Options())
    assert (list(bank.times), bank.values.tolist()) == (list(HOURS), [list(np.arange(48) / 2)])
    if "event_id" in frame:
        assert written(bank)["event_id"].tolist() == frame["event_id"].tolist()


def test_a_faulty_first_row_is_not_taken_for_the_header():
    rows = [f"{t},A,{'about 5' if t == HOURS[0] else t.hour}" for t in HOURS]
    with pytest.raises(TableError, match="row 2, column 'flow': 'about 5' is not a number"):
        read("time,station,flow", *rows)
