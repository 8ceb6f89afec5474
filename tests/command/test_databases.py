"""A database as input and output: SQLite, and PostgreSQL where LCRJAX_POSTGRES names a server."""

import os
import secrets
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

import lcrjax

ODD = 'a "b"; drop table raw; -- 100% :x'


class Database:
    def __init__(self, url):
        self.url, self.engine = url, sa.create_engine(url, poolclass=sa.NullPool)

    def __getitem__(self, name):
        with self.engine.connect() as connection:
            rows = sa.select(sa.text("*")).select_from(sa.table(sa.quoted_name(name, True)))
            table = pd.read_sql_query(rows, connection)
        return table.sort_values(list(table)[:2], ignore_index=True)

    def run(self, statement):
        with self.engine.begin() as connection:
            connection.exec_driver_sql(statement)

    @property
    def tables(self):
        return sorted(sa.inspect(self.engine).get_table_names())


@pytest.fixture
def raw(table):
    wide = table[:120].iloc[:, :3].set_axis(["007", "O'Neil", ODD], axis=1).rename_axis("time")
    long = wide.melt(var_name="sensor", value_name="flow", ignore_index=False).reset_index()
    return long[long.index % 11 != 5].astype({"flow": int})


@pytest.fixture(params=["sqlite", "postgresql"])
def db(request, raw, tmp_path):
    url = f"sqlite:///{tmp_path}/counts.db"
    if request.param == "postgresql":
        if not (server := os.environ.get("LCRJAX_POSTGRES")):
            pytest.skip("LCRJAX_POSTGRES is not the URL of a PostgreSQL server")
        name = f"lcrjax_{secrets.token_hex(4)}"
        admin = Database(server)
        admin.engine.update_execution_options(isolation_level="AUTOCOMMIT")
        admin.run(f"CREATE DATABASE {name}")
        url = sa.make_url(server).set(database=name).render_as_string(hide_password=False)
    database = Database(url)
    raw.to_sql("raw", database.engine, index=False)
    yield database
    if request.param == "postgresql":
        admin.run(f"DROP DATABASE {name}")


@pytest.fixture
def fill(db, command):
    def run(*options, into="filled", status=0):
        source = [] if "--query" in options else ["--table", "raw"]
        return command(
            "impute", db.url, *source, "-o", db.url, "--into", into, *options, status=status
        )

    return run


def test_the_rows_are_those_of_a_frame_and_a_rerun_changes_nothing(db, raw, fill):
    options = ["--flags", db.url, "--totals", "daily", "--coverage", 0.9, "--rejected", db.url]
    fill(*options, into=ODD)
    assert db.tables == sorted([ODD, f"{ODD}_flags", f"{ODD}_rejected", "daily", "raw"])
    first = {name: db[name] for name in db.tables}
    result = lcrjax.impute(raw)
    expected = result.filled.sort_values(["time", "sensor"])
    assert first[ODD]["flow"].tolist() == expected["flow"].tolist()
    assert first[ODD]["sensor"].tolist() == expected["sensor"].tolist()
    assert (first[f"{ODD}_flags"]["flow"] == "filled").sum() == 360 - len(raw)
    assert first["daily"]["value"].sum() == expected["flow"].sum()
    fill(*options, into=ODD)
    for name, rows in first.items():
        pd.testing.assert_frame_equal(db[name], rows)


def test_only_rows_of_the_same_series_and_time_are_replaced(db, raw, fill):
    raw.assign(flow=-1.0, note="old").to_sql("filled", db.engine, index=False)
    fill(
        "--query",
        "select * from raw where sensor like '00%' and time >= '2024-01-03'",
        "--coverage",
        0.9,
    )
    rows = db["filled"]
    new = (rows["sensor"] == "007") & (pd.to_datetime(rows["time"], format="mixed") >= "2024-01-03")
    assert new.sum() == 72
    assert rows["flow_lower"][new].between(0, rows["flow"][new]).all()
    assert (rows["note"][~new] == "old").sum() == (~new).sum() > 250


def test_another_sensors_rows_are_not_replaced_whatever_its_column_is_called(db, fill):
    query = "select time, sensor as ort, flow from raw where sensor like '{}%'"
    first, second = query.format("0"), query.format("O")
    fill("--query", first)
    assert "add it to --series" in fill("--query", second, status=1)
    fill("--query", second, "--series", "ort")
    assert db["filled"]["ort"].value_counts().to_dict() == {"007": 120, "O'Neil": 120}


def test_what_is_read_is_never_written(db, fill, command):
    db.run("create view recent as select * from raw")
    db.run("create view latest as select * from recent")
    before = db["raw"]
    for options, into in (
        ([], "raw"),
        ([], "RAW"),
        (["--totals", "raw"], "filled"),
        (["--query", 'select * from "raw"'], "raw"),
        (["--query", "select * from latest"], "raw"),
    ):
        assert "would write to the input" in fill(*options, into=into, status=1)
    assert "view" in fill(into="recent", status=1)
    assert "read" in fill("--query", "delete from raw returning *", status=1)
    pd.testing.assert_frame_equal(db["raw"], before)
    assert db.tables == ["raw"]
    command("fit", db.url, "--table", "latest", "-o", "m.lcr")
    assert len(lcrjax.load_model("m.lcr").labels.names) == 3


def test_a_failure_leaves_no_table_and_no_file(db, fill):
    db.run("create table daily (series text, start timestamp, value real check (value < 0))")
    assert "table daily" in fill("--totals", "daily", "--report", "r.json", status=1)
    assert db.tables == ["daily", "raw"]
    assert not Path("r.json").exists()


def test_the_hour_that_autumn_repeats_has_two_rows(db, command):
    times = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin", name="time")
    pd.DataFrame({"a": np.arange(60) % 9, "b": 2.5 * (np.arange(60) % 7)}, times).to_csv("in.csv")
    for zone in ([], ["--timezone", "Europe/Berlin"]):
        command("impute", "in.csv", "-o", db.url, "--into", "wide", *zone)
        assert sorted(pd.to_datetime(db["wide"]["time"], utc=True)) == list(times)
    pd.read_csv("in.csv")[["time", "a"]].to_csv("a.csv", index=False)
    assert "would lose" in command("impute", "a.csv", "-o", db.url, "--into", "wide", status=1)


def test_a_column_that_would_change_an_id_is_refused(db, fill):
    db.run("create table filled (time timestamp, sensor integer, flow real)")
    assert "would change" in fill(status=1)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql+psycopg://me:hunter2@/db?host={folder}",
        "postgresql+psycopg:///db?host={folder}&password=hunter2",
        "nosuch://me:hunter2@x/db",
        "nosuch://me:hun@ter2@x/db",
        "nosuch://me:hunter2@x:port/db",
    ],
)
def test_no_message_shows_a_password(command, raw, url, tmp_path):
    url = url.format(folder=tmp_path)
    raw.to_csv("in.csv", index=False)
    for words, status in (
        ([url, "--table", "raw", "-o", "out.csv"], 1),
        (["in.csv", "-o", url, "--into", "x"], 1),
        (["in.csv", "-o", "out.csv", "--reject", url], 1),
        (["in.csv", "-o", "out.csv", "--model", url], 2),
    ):
        assert "ter2" not in command("impute", *words, status=status)


def test_no_report_shows_a_password(db, command):
    if db.url.startswith("sqlite"):
        pytest.skip("SQLite has no passwords")
    url = sa.make_url(db.url)
    url = url.set(password=url.password or "hunter2")
    line = url.render_as_string(hide_password=False)
    for report in ("r.json", "r.html"):
        said = command(
            "impute", line, "--table", "raw", "-o", line, "--into", "x", "--report", report
        )
        assert ":***@" in Path(report).read_text()
        assert url.password not in said + Path(report).read_text()


def test_slips_get_a_message_that_helps(raw, command):
    raw.to_sql("raw", sa.create_engine("sqlite:///a.db", poolclass=sa.NullPool), index=False)
    for words, message in (
        ("a.db -o out.csv", "sqlite:///a.db"),
        ("sqlite:///a.db -o out.csv", "['raw']"),
        ("sqlite:///b.db --table raw -o out.csv", "no such file"),
        ("sqlite:///a.db --table raw -o sqlite:///b.db", "--into"),
        ("sqlite:///a.db --table raw -o out.csv --into x", "--into needs"),
        ("sqlite:///a.db --table raw -o sqlite:///./a.db --into raw", "would write to the input"),
        ("sqlite:///a.db --table raw -o out.csv --report a.db", "would write to the input"),
        ("sqlite:///a.db --query selct -o out.csv", "syntax error"),
    ):
        assert message in command("impute", *words.split(), status=1)
    assert os.listdir() == ["a.db"]
