"""A run publishes all of a night or nothing, and its rows gather with those of other nights."""

import itertools
import os
import shutil
import signal
import stat
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

import lcrjax
from lcrjax.command.paths import locked

NIGHT = "--model m.lcr --update --screen"


@pytest.fixture(scope="module")
def model(table):
    return lcrjax.fit(table[:"2024-01-28"])


@pytest.fixture
def days(table, model, command):
    """Save a model of four weeks, and return the next days, each of which has a file."""
    lcrjax.save_model(model, "m.lcr")
    found = [day for _, day in table["2024-01-29":].rename_axis("time").resample("D")]
    for number, day in enumerate(found):
        day.to_csv(f"d{number}.csv")
    return found


@pytest.fixture
def run(command):
    return lambda line, status=0: command("impute", *line.split(), status=status)


def files():
    """Return all that the folder holds, but locks and databases."""
    paths = (p for p in Path().rglob("*") if p.suffix not in (".lock", ".db"))
    return {str(path): path.is_file() and path.read_bytes() for path in paths}


class Steps:
    """Calls ``action`` before each step of a commit: a file's sync or move, or the transaction."""

    def __init__(self, patch, action):
        self.count = 0
        for owner, name in ((os, "fsync"), (os, "replace"), (sa.Connection, "commit")):
            patch.setattr(owner, name, self._before(getattr(owner, name), action))

    def _before(self, step, action):
        def instead(*arguments):
            self.count += 1
            action(self.count)
            return step(*arguments)

        return instead


@pytest.mark.parametrize("second", ["few.csv", "absent.csv"])
def test_a_folder_that_stops_changes_nothing(days, run, second):
    days[1][:4].to_csv("few.csv")
    before = files()
    run(f"d0.csv {second} {NIGHT} --strict -o out/ --totals t.csv", 3 if second == "few.csv" else 1)
    assert files() == before


@pytest.mark.parametrize("in_database", [False, True])
def test_a_failure_at_any_step_leaves_all_old_or_all_new(
    days, run, database, monkeypatch, in_database
):
    if database.postgres and not in_database:
        pytest.skip("files alone need one run")
    output = f"{database.url} --into filled --rejected rejected" if in_database else "out.csv"
    line = f"{NIGHT} -o {output} --totals daily.csv --flags flags.csv"
    run(f"d0.csv {line}")

    def state():
        return files(), {name: database[name].to_csv() for name in database.tables}

    old, statuses = state(), []
    for failing in itertools.count(1):

        def fail(step, failing=failing):
            if step == failing:
                raise OSError(5, "Input/output error")

        with monkeypatch.context() as patch:
            Steps(patch, fail)
            statuses.append(run(f"d1.csv {line}", status=None).exit_code)
        if statuses[-1] != 1:
            break
        assert state() == old
    assert len(statuses) > 7
    if in_database:  # it has committed, and only the model is left to do
        assert (statuses[-1], files()["m.lcr"]) == (4, old[0]["m.lcr"])
        published = state()
        run(f"d1.csv {line}")
        assert (state()[1], files()["daily.csv"]) == (published[1], published[0]["daily.csv"])
    assert len(pd.read_csv("daily.csv")) == 12
    assert lcrjax.load_model("m.lcr").steps == 30 * 24


def test_after_a_kill_at_any_step_the_same_line_completes_the_night(
    days, run, monkeypatch, tmp_path_factory
):
    line = f"{NIGHT} -o sqlite:///o.db --into filled --totals daily.csv"
    run(f"d0.csv {line}")
    old, copies = files(), tmp_path_factory.mktemp("killed")
    with monkeypatch.context() as patch:  # a copy holds what a kill would leave
        steps = Steps(patch, lambda step: shutil.copytree(".", copies / str(step)))
        run(f"d1.csv {line}")
    new = files()
    assert steps.count == 7
    for folder in copies.iterdir():
        monkeypatch.chdir(folder)
        assert files()["m.lcr"] == old["m.lcr"]
        run(f"d1.csv {line}")
        assert files() == new
        engine = sa.create_engine("sqlite:///o.db", poolclass=sa.NullPool)
        assert len(pd.read_sql("filled", engine)) == 48


def test_a_signal_cannot_part_the_outputs(days, run, monkeypatch):
    replace = os.replace

    def signalled(*paths):
        signal.raise_signal(signal.SIGTERM)
        return replace(*paths)

    monkeypatch.setattr(os, "replace", signalled)
    run(f"d0.csv {NIGHT} -o out.csv --totals daily.csv")
    assert (len(pd.read_csv("out.csv")), len(pd.read_csv("daily.csv"))) == (24, 6)
    assert lcrjax.load_model("m.lcr").steps == 29 * 24


@pytest.mark.skipif(os.name != "posix", reason="needs modes and groups")
def test_files_keep_their_mode_and_group_and_others_can_take_the_lock(days, run):
    group = 4242 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown("m.lcr", -1, group)
    Path("m.lcr").chmod(0o660)
    run(f"d0.csv {NIGHT} -o out.csv")
    for name in ("m.lcr", "m.lcr.previous"):
        assert (stat.S_IMODE(os.stat(name).st_mode), os.stat(name).st_gid) == (0o660, group)
    with locked("m.lcr"):
        assert os.stat(".m.lcr.lock").st_mode & stat.S_IWGRP


def test_names_of_250_bytes(days, run):
    model, output = "ü" * 123 + ".lcr", "ä" * 123 + ".csv"
    Path("m.lcr").rename(model)
    run(f"d0.csv --model {model} --update -o {output}")
    assert (len(pd.read_csv(output)), lcrjax.load_model(model).steps) == (24, 29 * 24)
    assert [lcrjax.load_model(path).steps for path in Path().glob("*.previous")] == [28 * 24]


@pytest.fixture(params=["csv", "tsv.gz", "parquet", "xlsx", "sqlite", "postgresql"])
def stored(request):
    """Return the options that write the three tables, and a function that reads one."""
    names, kind = ("totals", "rejected", "changes"), request.param
    if "sql" in kind:
        database = request.getfixturevalue("open_database")(kind)
        options = " ".join(f"--{name} {database.url}" for name in names)
        return f"--into t {options}", lambda name: database[f"t_{name}"]
    read = {
        "csv": pd.read_csv,
        "parquet": pd.read_parquet,
        "xlsx": partial(pd.read_excel, engine="openpyxl"),
    }
    options = " ".join(f"--{name} {name}.{kind}" for name in names)
    return options, lambda name: read.get(kind, pd.read_table)(f"{name}.{kind}")


def test_nights_gather_and_a_corrected_one_replaces_its_own(days, run, stored):
    options, read = stored
    for number in (0, 1):
        broken = days[number].copy()
        broken.iloc[7:19, number] = 0
        broken.to_csv("broken.csv")
        run(f"broken.csv {NIGHT} -o out.csv {options}")
    assert read("rejected")["series"].tolist() == ["a", "b"]
    for number in (1, 2, 2):
        run(f"d{number}.csv {NIGHT} -o out.csv {options}")
    assert read("rejected")[["series", "readings"]].to_numpy().tolist() == [["a", 12]]
    totals = read("totals")
    assert totals["series"].tolist() == [name for name in "abcdef" for _ in range(3)]
    assert totals["value"][3:].tolist() == [day[n].sum() for n in "bcdef" for day in days[:3]]


@pytest.mark.parametrize("stored", ["csv", "postgresql"], indirect=True)
def test_a_change_stays_listed_until_its_own_night_takes_it_back(days, run, stored):
    options, read = stored
    for number, day in enumerate(days):
        day.assign(a=(1.5 * day["a"]).round()).to_csv(f"more{number}.csv")
        run(f"more{number}.csv {NIGHT} -o out.csv {options}")
        if len(read("changes")):
            break
    assert read("changes")["series"].tolist() == ["a"]
    run(f"d{number}.csv {NIGHT} -o out.csv {options}")
    assert len(read("changes")) == 0
    days[number + 1].assign(a=(1.5 * days[number + 1]["a"]).round()).to_csv("next.csv")
    for name in (f"more{number}", "next", f"more{number}", "more3"):
        run(f"{name}.csv {NIGHT} -o out.csv {options}")
        assert read("changes")["series"].tolist() == ["a"]


def test_a_gathered_file_may_have_been_through_a_spreadsheet(days, run):
    for number in (0, 1):
        days[number].rename(columns={"a": "=a"}).to_csv(f"d{number}.csv")
    line = f"{NIGHT} -o out.csv --totals daily.csv --how mean"
    run(f"d0.csv --rename a==a {line}")
    first = pd.read_csv("daily.csv", parse_dates=["start"])
    saved = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "utf-8-sig"}
    first.assign(note="checked").to_csv("daily.csv", index=False, **saved)
    for number in (1, 1):
        run(f"d{number}.csv {line}")
    both = pd.read_csv("daily.csv", parse_dates=["start"])
    pd.testing.assert_frame_equal(both[::2].reset_index(drop=True), first.assign(note="checked"))
    Path("daily.csv").write_text("a,b\n1,2\n")
    assert "move it away" in run(f"d2.csv {line}", 1)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "+01:00"])
@pytest.mark.parametrize("output", ["out.csv", "out/"])
def test_a_cut_day_and_an_absent_detector_have_whole_totals(table, command, run, zone, output):
    table = table.tz_localize(zone).rename_axis("time")
    day, more = table.loc["2024-01-29"], f"--timezone {zone}" * (zone == "Europe/Berlin")
    table[:"2024-01-28"].to_csv("past.csv")
    command(*f"fit past.csv -o m.lcr {more}".split())
    day[2:17].drop(columns="a").to_csv("cut.csv")
    run(f"cut.csv --model m.lcr -o {output} --totals daily.csv --coverage 0.99 --report r.html")
    totals = pd.read_csv("daily.csv", index_col="series", parse_dates=["start"]).loc[list(day)]
    assert (totals["start"] == day.index[0]).all()
    np.testing.assert_allclose(totals["value"], day.sum(), 0.1)
    assert day.sum().between(totals["lower"], totals["upper"]).all()
    np.testing.assert_allclose(totals["covered"], [0, *[15 / 24] * 5])
    np.testing.assert_allclose(totals["imputed"], [1, *[9 / 24] * 5])
    if not zone:
        result = lcrjax.impute(day[2:17].drop(columns="a"), model=lcrjax.load_model("m.lcr"))
        np.testing.assert_allclose(result.totals("1D")["value"], totals["value"][[*"bcdefa"]], 1e-3)


def test_a_day_that_comes_in_parts_gets_the_total_of_its_readings(days, run):
    for part in (days[0][:14], days[0][14:], days[1][["a", "b"]], days[1][list("cdef")]):
        part.to_csv("part.csv")
        run("part.csv --model m.lcr --update -o out.csv --totals daily.csv")
    totals = pd.read_csv("daily.csv")
    assert totals["value"].tolist() == [day[name].sum() for name in "abcdef" for day in days[:2]]
    assert (totals["covered"] == 1).all()


def test_a_detector_is_expected_back_for_a_week(days, run):
    for day in days[:9]:
        day.drop(columns="a").to_csv("in.csv")
        run("in.csv --model m.lcr --update -o out.csv --totals daily.csv")
    assert pd.read_csv("daily.csv")["series"].value_counts()[["a", "b"]].tolist() == [7, 9]


def test_an_empty_night_is_never_given_another_nights_date(days, run):
    days[0][:0].to_csv("empty.csv")
    run(f"d1.csv {NIGHT} -o out.csv")
    assert "--date" in run(f"empty.csv {NIGHT} -o out.csv", 1)
    run(f"empty.csv {NIGHT} -o out.csv --date 2024-01-29")
    assert pd.read_csv("out.csv", index_col=0, parse_dates=True).index.equals(days[0].index)
    run(f"d2.csv empty.csv {NIGHT} -o out/")
    assert pd.read_csv("out/empty.csv", index_col=0, parse_dates=True).index.equals(days[3].index)
