"""A database as input and output: SQLite, and PostgreSQL where LCRJAX_POSTGRES names a server."""

import logging
import os
import sqlite3
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

import lcrjax
from lcrjax.imputation.driver import Job

ODD = 'a "b"; drop table raw; -- 100% :x'


@pytest.fixture
def raw(table):
    wide = table[:120].iloc[:, :3].set_axis(["007", "O'Neil", ODD], axis=1).rename_axis("time")
    long = wide.melt(var_name="sensor", value_name="flow", ignore_index=False).reset_index()
    return long[long.index % 11 != 5].astype({"flow": int})


@pytest.fixture
def db(database, raw):
    raw.to_sql("raw", database.engine, index=False)
    return database


@pytest.fixture
def wide(table, command):
    table[:72][["a", "b"]].rename_axis("time").to_csv("wide.csv")
    return table[:72][["a", "b"]].rename_axis("time")


@pytest.fixture
def no_work(monkeypatch):
    """Return a function after which a run fails if it comes to fill anything."""
    return lambda: monkeypatch.delattr(Job, "impute")


only_postgres = pytest.mark.parametrize("database", ["postgresql"], indirect=True)
only_sqlite = pytest.mark.parametrize("database", ["sqlite"], indirect=True)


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


@pytest.mark.parametrize("kind", ["integer", "real", "numeric", "text"])
def test_another_series_column_survives_and_an_old_interval_goes(database, wide, command, kind):
    database.run(f"create table filled (time timestamp, a integer, b {kind})")
    command("impute", "wide.csv", "-o", database.url, "--into", "filled", "--coverage", 0.9)
    (wide[["a"]] + 1).to_csv("a.csv")
    command("impute", "a.csv", "-o", database.url, "--into", "filled")
    rows = database["filled"].set_index("time").astype(float)
    np.testing.assert_array_equal(rows[["a", "b", "b_upper"]], wide[["a", "b", "b"]] + [1, 0, 0])
    assert rows["a_upper"].isna().all()


def test_a_rerun_with_longer_steps_leaves_none_of_the_shorter(database, wide, command):
    wide[["a"]][::2].to_csv("a.csv")
    wide[["b"]][::2].to_csv("b.csv")
    for name, counts in (("wide", [72, 72, 72]), ("a", [72, 37, 72]), ("b", [37, 37, 37])):
        command("impute", f"{name}.csv", "-o", database.url, "--into", "filled")
        assert database["filled"].count().tolist() == counts


@pytest.mark.parametrize("ids", [("007", "7"), ("10000000000000000001", "10000000000000000002")])
@pytest.mark.parametrize("kind", ["numeric", "integer", "text"])
def test_ids_are_kept_exactly_or_refused_before_the_work(
    database, wide, command, no_work, ids, kind
):
    long = wide.set_axis(ids, axis=1).melt(var_name="sensor", ignore_index=False)
    long.to_csv("long.csv")
    database.run(f"create table filled (time timestamp, sensor {kind}, value real)")
    line = "impute", "long.csv", "-o", database.url, "--into", "filled"
    if kind != "text" and not (kind == "numeric" and database.postgres and len(ids[0]) > 3):
        no_work()
        said = command(*line, status=1)
        assert "would change" in said or "out of range" in said
        return
    for _ in range(2):
        command(*line)
    command("impute", database.url, "--table", "filled", "-o", "back.csv")
    back = pd.read_csv("back.csv", dtype=str)
    assert back["sensor"].value_counts().to_dict() == dict.fromkeys(ids, 72)


@only_postgres
def test_a_fraction_is_not_rounded_to_fit(database, wide, command):
    (wide + 0.63).to_csv("in.csv")
    database.run("create table whole (time timestamp, a numeric(6, 0), b numeric(6, 0))")
    database.run("create table exact (time timestamp, a numeric(8, 2), b real)")
    line = "impute", "in.csv", "-o", database.url, "--into"
    assert ".63 into" in command(*line, "whole", status=1)
    command(*line, "exact")
    np.testing.assert_allclose(database["exact"][["a", "b"]], wide + 0.63, 1e-12)


@only_postgres
def test_what_a_materialised_view_or_a_partition_reads_is_never_written(database, raw, command):
    database.run(
        "create table raw (time timestamp, sensor text, flow int) partition by range (time)"
    )
    database.run(
        "create table january partition of raw for values from ('2024-01-01') to (maxvalue)"
    )
    raw.to_sql("raw", database.engine, index=False, if_exists="append")
    database.run("create materialized view copy as select * from raw")
    database.run(
        "create function rows_of() returns setof raw as "
        "'begin return query select * from raw; end' language plpgsql"
    )
    for source, into in (
        (("--table", "copy"), "raw"),
        (("--table", "copy"), "public.january"),
        (("--table", "january"), "raw"),
        (("--table", "raw"), "january"),
        (("--query", "select * from rows_of()"), "raw"),
    ):
        said = command(
            "impute", database.url, *source, "-o", database.url, "--into", into, status=1
        )
        assert "would write to the input" in said
    assert len(database["raw"]) == len(raw)


@pytest.mark.parametrize("between", ["commit;", "commit; begin read write;", ""])
def test_a_query_of_several_statements_changes_nothing(db, raw, fill, between):
    fill("--query", f"select * from raw; {between} delete from raw; commit", status=1)
    assert len(db["raw"]) == len(raw)
    fill("--query", "select * from raw where sensor <> ';';")


@only_postgres
def test_a_rerun_deletes_no_row_of_another_table(database, wide, command):
    database.run("create table filled (id serial primary key, time timestamp, a real, b real)")
    database.run("create table rejected (id serial primary key, series text, start timestamp)")
    Path("list.csv").write_text("series,start,end\na,2024-01-02,2024-01-02\n")
    line = "impute", "wide.csv", "-o", database.url, "--into", "filled", "--rejected", "rejected"
    command(*line, "--reject", "list.csv")
    for name in ("filled", "rejected"):
        database.run(f"create table {name}_notes (id int references {name} on delete cascade)")
        database.run(f"insert into {name}_notes select id from {name}")
    command(*line, "--reject", "list.csv")
    assert "rejected_notes" in command(*line, status=1)
    assert (len(database["filled_notes"]), len(database["rejected_notes"])) == (72, 1)


@pytest.mark.parametrize("zone", [[], ["--timezone", "Europe/Berlin"]])
def test_an_empty_table_has_the_types_for_later_rows(database, wide, command, zone):
    line = "impute", "wide.csv", "-o", database.url, "--into", "filled", *zone
    more = "--rejected", "rejected", "--changes", "changes", "--totals", "daily"
    command(*line, *more)
    Path("list.csv").write_text("series,start,end\na,2024-01-02 08:00,2024-01-02 09:00\n")
    command(*line, *more, "--reject", "list.csv")
    values = " ".join(f"{value:.0f}" for value in wide["a"][32:34])
    assert database["rejected"][["reason", "values"]].to_numpy().tolist() == [["listed", values]]
    columns = sa.inspect(database.engine).get_columns("changes")
    time = "TIMESTAMP" if database.postgres else "TEXT"
    assert [str(c["type"]).split()[0] for c in columns] == ["TEXT", time, "DOUBLE", time]


@only_postgres
def test_what_postgresql_cannot_hold_is_refused_before_the_work(database, wide, command, no_work):
    wide.rename(columns={"a": "ä" * 32}).to_csv("name.csv")
    pd.DataFrame(np.random.default_rng(0).random((72, 1100)), wide.index).to_csv("many.csv")
    no_work()
    for source, into, message in (
        ("name.csv", "filled", "63 bytes"),
        ("wide.csv", "x" * 60, "63 bytes"),
        ("many.csv", "filled", "too big"),
    ):
        line = "impute", source, "-o", database.url, "--into", into, "--totals", database.url
        assert message in command(*line, status=1)
    assert database.tables == []


@only_sqlite
def test_times_that_would_not_match_are_refused_before_the_work(database, wide, command, no_work):
    line = "impute", "wide.csv", "-o", database.url, "--into"
    wide.set_axis(wide.index.as_unit("s").astype(int)).to_sql("epochs", database.engine)
    command(*line, "local")
    command(*line, "berlin", "--timezone", "Europe/Berlin")
    no_work()
    assert "holds 1704067200" in command(*line, "epochs", status=1)
    for into in ("local", "berlin"):
        assert "--timezone" in command(*line, into, "--timezone", "Europe/London", status=1)
    assert {len(database[name]) for name in database.tables} == {72}


def test_days_of_another_zone_are_not_added_beside_the_old(database, wide, command, no_work):
    wide.tz_localize("UTC").to_csv("in.csv")
    line = "impute", "in.csv", "-o", "out.csv", "--into", "x", "--totals", database.url
    command(*line)
    no_work()
    assert "overlaps" in command(*line, "--timezone", "Europe/Berlin", status=1)


@only_postgres
def test_days_are_those_of_the_connections_zone(database, wide, command):
    wide.tz_localize("Europe/Berlin").to_sql("raw", database.engine)
    database.run(f"alter database {database.engine.url.database} set timezone = 'Europe/Berlin'")
    command("impute", database.url, "--table", "raw", "-o", "out.csv", "--totals", "daily.csv")
    daily = pd.read_csv("daily.csv").query("series == 'a'")
    assert daily["start"].tolist() == [f"2024-01-0{day}T00:00:00+01:00" for day in (1, 2, 3)]
    assert daily["value"].tolist() == wide["a"].resample("D").sum().tolist()


def test_a_second_database_or_an_untested_kind_is_refused_at_once(wide, command, no_work):
    no_work()
    line = "impute", "wide.csv", "--into", "x", "-o"
    assert "two databases" in command(
        *line, "sqlite:///a.db", "--totals", "sqlite:///b.db", status=1
    )
    assert "Only SQLite and PostgreSQL" in command(*line, "mysql:///x?unix_socket=none", status=1)
    assert os.listdir() == ["wide.csv"]


@only_sqlite
def test_a_run_waits_for_a_reader_before_anything_changes(db, fill, tmp_path):
    reader = sqlite3.connect(tmp_path / "counts.db", isolation_level=None, check_same_thread=False)
    reader.execute("begin").execute("select count(*) from raw").fetchall()
    seen = []

    def leave(record):
        seen.append(Path("r.json").exists())
        threading.Timer(5, reader.close).start()

    logger = logging.getLogger("lcrjax.data.databases.connection")
    with mock.patch.object(logger, "warning", leave):
        fill("--report", "r.json")
    assert (seen, len(db["filled"])) == ([False], 360)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql+psycopg://me:hunter2@/db?host={folder}",
        "postgresql+psycopg:///db?host={folder}&password=hunter2",
        "postgresql+psycopg://me@corp:hunter2@/db?host={folder}",
        "jdbc:postgresql://me:hunter2@/db?host={folder}",
        "jdbc:postgresql:///db?host={folder}&user=me&password=hunter2",
        " postgresql+psycopg://me:hunter2@/db?host={folder}",
        "postgresql+psycopg:/me:hunter2@/db?host={folder}",
        "nosuch://me:hunter2@x/db",
        "nosuch://me:hun@x/ter2@x/db",
        "nosuch://me:hun@ter2@x/db",
        "nosuch://me:hunter2@x:port/db",
    ],
)
def test_no_message_shows_a_password(command, raw, url, tmp_path):
    url = url.format(folder=tmp_path)
    raw.to_csv("in.csv", index=False)
    Path("list.toml").write_text(f'output = ["{url}"]')
    for words, status in (
        (["in.csv", "-o", "out.csv", "--settings", url], 1),
        (["in.csv", "--settings", "list.toml"], 1),
        (["in.csv", "-o", "out.csv", "--skip", url], 2),
        (["me:hunter2@x/db", "-o", "out.csv"], 1),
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
    if not sa.make_url(db.url).password:  # the server trusts every user
        db.run(f'create user "me@{url.database}" superuser')
        url = url.set(username=f"me@{url.database}")
    line = " " + url.render_as_string(hide_password=False).replace("%40", "@", 1)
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
