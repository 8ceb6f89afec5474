"""fit, the nightly run, folders, and the lists and tables around them."""

import hashlib
import json
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import lcrjax
from lcrjax.command import batches, outputs, paths
from lcrjax.command.interface import main

NIGHT = "impute {} --model city.lcr --update --screen -o out.csv"


def run(line, status=0):
    done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return done.stderr


def load(path):
    return pd.read_csv(path, index_col=0, parse_dates=True)


def export(frame, path):
    """Write as an agency does: one day shows neither the dates' order nor the decimal mark."""
    frame.to_csv(
        path, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M", index_label="Zeit", na_rep="-9"
    )


@pytest.fixture
def city(table, tmp_path, monkeypatch):
    """Fit January, and write a file for each of the first nights of February."""
    monkeypatch.chdir(tmp_path)
    gappy = (table + 0.125).mask(np.random.default_rng(0).random(table.shape) < 0.1)
    export(gappy[:"2024-01-20"], "h1.csv")
    export(gappy["2024-01-21":"2024-01-31"], "h2.csv")
    for day in (1, 2, 3):
        export(gappy.loc[f"2024-02-0{day}"], f"{day}.csv")
    run("fit h1.csv h2.csv --missing -9 --screen -o city.lcr")
    return gappy


def steps():
    return int(lcrjax.load_model("city.lcr").steps)


def test_a_night_is_filled_as_in_python_and_twice_changes_nothing(city):
    model, today = lcrjax.load_model("city.lcr"), city.loc["2024-02-01"]
    size = Path("city.lcr").stat().st_size
    run(NIGHT.format("1.csv"))
    np.testing.assert_allclose(load("out.csv"), lcrjax.impute(today, model=model).filled, 1e-4)
    assert load("out.csv").index.equals(today.index)
    written = [Path(name).read_bytes() for name in ("out.csv", "city.lcr")]
    assert len(written[1]) < 1.1 * size
    run(NIGHT.format("1.csv"))
    assert written == [Path(name).read_bytes() for name in ("out.csv", "city.lcr")]
    blank = np.full((6, 24), np.nan)
    ours, theirs = lcrjax.load_model("city.lcr"), lcrjax.update(model, today)
    np.testing.assert_allclose(
        *(lcrjax.impute(blank, model=m).filled for m in (ours, theirs)), 1e-4
    )


def test_new_and_retired_sensors_and_a_skipped_night(city):
    today = city.loc["2024-02-02"]
    export(today.drop(columns="b").assign(new=2 * today["a"], c=np.nan), "2.csv")
    Path("retired.csv").write_text("series,start,end\nb,2024-02-01,\n")
    said = run(NIGHT.format("2.csv") + " --reject retired.csv")
    assert "new to the model" in said
    assert "but no rows: b" in said
    assert load("out.csv").notna().all().all()
    assert "did not take in 24 of these 24" in run(NIGHT.format("1.csv"))
    assert steps() == 33 * 24


@pytest.mark.parametrize("content", ["", "Zeit;a;b;c;d;e;f\n"])
@pytest.mark.parametrize(
    ("name", "day"), [("today.csv --date 2024-02-01", "2024-02-01"), ("20240203.csv", "2024-02-03")]
)
def test_a_day_with_no_rows_is_a_forecast(city, table, content, name, day):
    Path(name.split()[0]).write_text(content)
    assert f"{day} is a forecast" in run(NIGHT.format(name))
    assert load("out.csv").index.equals(table.loc[day].index)
    np.testing.assert_allclose(load("out.csv").sum(), table.loc[day].sum(), 0.25)
    assert steps() == 31 * 24


def test_a_long_table_in_local_time_keeps_its_layout(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    local = table[:240].set_axis(pd.date_range("2024-03-21", periods=240, freq="h", name="when"))
    long = local.reset_index().melt("when", var_name="place", value_name="n")
    long.to_csv("history.csv", index=False)
    long[:0].to_csv("empty.csv", index=False)
    run("fit history.csv --timezone Europe/Berlin -o city.lcr")
    assert "Give --date" in run(NIGHT.format("empty.csv"), 1)
    run(NIGHT.format("empty.csv --date 2024-03-31"))
    out = pd.read_csv("out.csv")
    assert (list(out), len(out)) == (["when", "place", "n"], 23 * 6)
    assert out["when"].iloc[-1] == "2024-03-31T23:00:00+02:00"


def test_two_parts_of_one_night_both_count(city):
    for name, columns in (("west.csv", list("abc")), ("east.csv", list("def"))):
        export(city.loc["2024-02-01", columns], name)
        run(NIGHT.format(name))
    seen = lcrjax.load_model("city.lcr").context.seen[..., -24:]
    assert seen.sum() == city.loc["2024-02-01"].notna().sum().sum()


def test_a_failed_night_leaves_the_model_whole(city, monkeypatch):
    before = Path("city.lcr").read_bytes()

    def full(*_):
        raise OSError(28, "No space left")

    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_table", full)
        assert "No space left" in run(NIGHT.format("1.csv"), 1)
    assert Path("city.lcr").read_bytes() == before
    run(NIGHT.format("1.csv"))
    assert steps() == 32 * 24


def test_a_second_run_waits_for_the_first(city):
    held = threading.Event()

    def first():
        with paths.locked("city.lcr"):
            model = lcrjax.update(lcrjax.load_model("city.lcr"), city.loc["2024-02-01"])
            held.set()
            time.sleep(1)
            lcrjax.save_model(model, "city.lcr")

    (thread := threading.Thread(target=first)).start()
    held.wait()
    run(NIGHT.format("2.csv"))
    thread.join()
    assert steps() == 33 * 24
    assert lcrjax.load_model("city.lcr").context.seen[..., -48:-24].any()


def test_a_folder_gets_what_single_nights_would(city):
    more = "--flags filled/flags.csv --totals totals.csv --every 1W --rejected rejected.csv"
    run(f"impute 1.csv 2.csv 3.csv --model city.lcr --screen -o filled/ {more}")
    assert steps() == 31 * 24
    for day in (1, 2, 3):
        run(NIGHT.format(f"{day}.csv"))
        assert Path("out.csv").read_bytes() == Path(f"filled/{day}.csv").read_bytes()
    totals = pd.read_csv("totals.csv", index_col="series")
    np.testing.assert_allclose(
        totals["value"], sum(load(f"filled/{d}.csv").sum() for d in (1, 2, 3))
    )
    np.testing.assert_allclose(totals["imputed"], city["2024-02-01":"2024-02-03"].isna().mean())
    said = run("fit " + " ".join(map(str, sorted(Path("filled").iterdir()))) + " -o again.lcr")
    assert "count as gaps" in said
    assert (
        lcrjax.load_model("again.lcr").context.seen.sum()
        == city["2024-02-01":"2024-02-03"].count().sum()
    )


def test_a_model_learns_from_as_many_files_as_fit_memory(city, monkeypatch):
    monkeypatch.setattr(batches, "_HISTORY", 3500)
    assert "from h2.csv on" in run("fit h1.csv h2.csv --missing -9 -o city.lcr")
    run("impute h1.csv h2.csv 1.csv --missing -9 -o filled/")
    assert load("filled/1.csv").notna().all().all()


@pytest.mark.parametrize("ending", ["csv", "parquet", "xlsx"])
def test_an_output_with_its_flags_reads_back_as_it_came(city, ending):
    run(f"impute h2.csv --missing -9 --coverage 0.9 -o first.{ending} --flags flags.{ending}")
    run(f"impute first.{ending} flags.{ending} --max-gap 0 -o again.csv")
    np.testing.assert_array_equal(load("again.csv"), city["2024-01-21":"2024-01-31"])


def test_rejections_go_through_a_spreadsheet_and_back(city):
    bad = city.rename(columns={"a": "=a"})
    bad.iloc[200:208, 0] = 0
    export(bad, "bad.csv")
    assert "zeros" in run(
        "impute bad.csv --missing -9 --screen -o 1.csv --rejected r.csv --report r.json"
    )
    listed, report = (
        pd.read_csv("r.csv", parse_dates=["start", "end"]),
        json.loads(Path("r.json").read_text()),
    )
    assert listed.loc[0, ["series", "values"]].tolist() == ["'=a", "0 0 0 0 0 0 0 0"]
    assert (report["version"], report["rejected"][0]["start"]) == (1, "2024-01-09T08:00:00")
    assert sum(entry["steps"] for entry in report["outages"]) == bad.isna().sum().sum()
    listed.to_csv("r.csv", sep=";", date_format="%d.%m.%Y %H:%M", index=False, encoding="utf-8-sig")
    run("impute bad.csv --missing -9 --reject r.csv -o 2.csv")
    assert Path("1.csv").read_bytes() == Path("2.csv").read_bytes()
    Path("r.csv").write_text("series,start,end\nb,2024-02-10,2024-02-10\nc,2024-02-11 22:00,\n")
    count = bad.loc["2024-02-10", "b"].count() + bad["c"][-2:].count()
    assert f"listed {count}" in run("impute bad.csv --missing -9 --reject r.csv -o 2.csv")


@pytest.mark.parametrize(
    ("option", "content"),
    [
        (
            "--positions",
            "name;lat;lon\n" + "".join(f"{n};52,{i};7,{i % 2}\n" for i, n in enumerate("abcdef")),
        ),
        ("--positions", "".join(f"{n},52.{i},7.{i % 2}\n" for i, n in enumerate("abcdef"))),
        (
            "--positions",
            "lon,lat,site,road\n"
            + "".join(f"7.{i % 2},52.{i},{n},A1\n" for i, n in enumerate("abcdef")),
        ),
        ("--graph", "from,to\na,b\nb,c\n"),
        ("--graph", "a,b,1\nb,c,0.5\n"),
        ("--graph", pd.DataFrame(np.eye(6, k=1), list("abcdef"), list("abcdef")).to_csv()),
    ],
)
def test_places_from_a_file(table, tmp_path, monkeypatch, option, content):
    monkeypatch.chdir(tmp_path)
    table[:96].assign(b=np.nan).to_csv("in.csv")
    Path("places.csv").write_text(content)
    assert "Inferred 1 series" in run(f"impute in.csv {option} places.csv -o out.csv")
    assert load("out.csv")["b"].corr(table["b"]) > 0.95


def test_holidays_sums_and_the_inventory(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = table[:336].assign(**{"all+": table["a"] + table["b"]})
    frame.loc["2024-01-10"] = frame.iloc[-5:, 2] = np.nan
    frame.to_csv("in.csv")
    Path("days.txt").write_text("10.01.2024\n")
    run("impute in.csv --holidays days.txt --sum all+=a+b --no-extrapolate -o out.csv")
    out = load("out.csv")
    assert (out["all+"] == out["a"] + out["b"]).all()
    assert out.isna().sum().sum() == 5
    assert out.loc["2024-01-10", "a"].sum() < 0.75 * table.loc["2024-01-10", "a"].sum()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("impute 1.csv --update -o out.csv", "needs a model's file"),
        ("impute 1.csv --model city.lcr -o city.lcr", "would replace --model"),
        ("impute 1.csv --model 2.csv -o out.csv", "not an lcrjax model"),
        ("impute 1.csv 2.csv --model city.lcr -o .", "would replace the input"),
        ("impute 1.csv --model city.lcr --sum a+b -o out.csv", "TOTAL=PART+PART"),
        ("impute 1.csv --model city.lcr --holidays nowhere.csv -o out.csv", "nowhere.csv"),
        ("impute 1.csv --model city.lcr --date 2024-02-02 -o out.csv", "runs from 2024-02-01"),
        ("impute 1.csv --model city.lcr --date today -o out.csv", "such as 2024-01-31"),
        ("evaluate h1.csv --pattern sensors", "needs positions"),
    ],
)
def test_a_wrong_line_says_why(city, line, message):
    assert message in run(line, 1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.shift(364, "D"), "364 days after"),
        (lambda t: 4 * t, "times its usual"),
        (lambda t: 0 * t, "reads 0 times"),
        (lambda t: t[:9], "of the usual readings"),
        (lambda t: t[:0], "has no rows"),
    ],
)
def test_a_doubtful_night_stops_a_strict_run_and_spoils_no_other(city, spoil, message):
    def forecast():
        return lcrjax.impute(
            city.loc["2024-02-02"] * np.nan, model=lcrjax.load_model("city.lcr")
        ).filled

    export(spoil(city.loc["2024-02-01"]), "bad.csv")
    before = Path("city.lcr").read_bytes()
    bad = "bad.csv --date 2024-02-01" if "rows" in message else "bad.csv"
    assert message in run(NIGHT.format(bad) + " --strict", 3)
    assert Path("city.lcr").read_bytes() == before
    assert not Path("out.csv").exists()
    run(NIGHT.format("1.csv") + " --strict")
    expected = forecast()
    Path("city.lcr.previous").replace("city.lcr")
    assert message in run(NIGHT.format(bad))
    assert "did not take in" not in run(NIGHT.format("1.csv") + " --strict")
    np.testing.assert_allclose(forecast(), expected, rtol=1e-3)


def test_the_report_has_the_hashes_of_both_models(city):
    run(NIGHT.format("1.csv") + " --report r.json")
    files = {"sha256_before": "city.lcr.previous", "sha256_after": "city.lcr"}
    hashes = {k: hashlib.sha256(Path(name).read_bytes()).hexdigest() for k, name in files.items()}
    assert json.loads(Path("r.json").read_text())["model"] == hashes
    run(NIGHT.format("1.csv"))
    assert int(lcrjax.load_model("city.lcr.previous").steps) == 31 * 24


@pytest.mark.parametrize("every", ["1W", "3D"])
def test_totals_of_a_folder_are_those_of_the_joined_files(table, tmp_path, monkeypatch, every):
    monkeypatch.chdir(tmp_path)
    days = {
        f"{n:02}.csv": table[24 * n : 24 * n + (18 if n == 16 else 25)] for n in range(20) if n != 9
    }
    for name, day in (days | {"again.csv": days["03.csv"]}).items():
        day.to_csv(name)
    files = " ".join([*reversed(days), "again.csv"])
    said = run(f"impute {files} -o filled/ --totals each.csv --every {every}")
    assert "No file has the 23 steps" in said
    assert "An earlier file has 25 of its steps" in said
    run(f"impute {files} -o all.csv --totals whole.csv --every {every}")
    each, whole = pd.read_csv("each.csv"), pd.read_csv("whole.csv")
    pd.testing.assert_frame_equal(
        *(t.drop(columns=["value", "lower", "upper"]) for t in (each, whole))
    )
    assert (each["value"] == whole["value"])[whole["imputed"] == 0].all()
    assert ((whole["lower"] <= each["value"]) & (each["value"] <= whole["upper"])).all()


def test_settings_come_from_a_file_and_the_line_overrides_them(city):
    Path("keep.csv").write_text("series,start,end\na,2024-02-01,\n")
    Path("city.toml").write_text(
        'model = "city.lcr"\nscreen = true\nupdate = true\nmax = {b = 50}\nmax-gap = 30\n'
        'keep = "keep.csv"\nchanges = "changes.csv"\n[impute]\noutput = "out.csv"\n'
    )
    export(city.loc["2024-02-01"].assign(a=0, b=np.nan), "1.csv")
    run("impute 1.csv --settings city.toml --no-update")
    assert (load("out.csv").max()[["a", "b"]].tolist(), steps()) == ([0, 50], 31 * 24)
    assert list(pd.read_csv("changes.csv")) == ["series", "start", "factor", "revise_until"]
    for text, message in (
        ("scren = true", "no setting 'scren'. Did you mean 'screen'"),
        ('screen = "no"', "true or false"),
        ("=", "city.toml"),
    ):
        Path("city.toml").write_text(text)
        assert message in run("impute 1.csv --settings city.toml -o out.csv", 1)


def test_fit_replaces_no_table_and_a_new_name_is_kept(city):
    before = Path("h1.csv").read_bytes()
    assert "is no model" in run("fit -o h1.csv h2.csv", 1)
    assert Path("h1.csv").read_bytes() == before
    export(city.loc["2024-02-01"].rename(columns={"a": "z"}), "1.csv")
    assert "new to the model" not in run(NIGHT.format("1.csv") + " --rename a=z")
    assert lcrjax.load_model("city.lcr").labels.names[0] == ("z",)
