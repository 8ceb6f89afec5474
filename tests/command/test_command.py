"""The command, from a file to a file."""

import errno
import io
import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import lcrjax
from lcrjax.command import jobs, outputs
from lcrjax.command.interface import main
from lcrjax.data.options import FileOptions, Options
from lcrjax.data.reading import read_bank

NAMES = ["=SUM(A1)", "$b_$", "c", "d", "e", "f"]


def run(*arguments, **options):
    return CliRunner().invoke(main, arguments, catch_exceptions=False, **options)


@pytest.fixture
def frame(bank, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2024-01-01", periods=240, freq="h", name="time")
    frame = pd.DataFrame(bank[1].T - 50, times, NAMES)
    frame.to_csv("in.csv")
    return frame


def load(path):
    text = pd.read_csv(path, index_col=0, dtype=str)
    return text if path == "flags.csv" else text.map(float)  # exact, as pandas' own parser is not


def test_help_loads_neither_jax_nor_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "lcrjax", "impute", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--max-gap" in done.stdout
    assert not {"jax", "pandas", "numpy"} & set(done.stderr.split())


def test_a_fill_with_every_output(frame):
    extra = ["--flags", "flags.csv", "--report", "r.json", "--plot", "p.png", "--coverage", "0.9"]
    done = run("impute", "in.csv", "-o", "out.csv", "--max-gap", "1d", *extra)
    assert done.exit_code == 0
    assert "6 series, 240 steps of 1 h" in done.stderr
    assert "Left 30 cells empty" in done.stderr
    out, seen = load("out.csv"), frame.notna().to_numpy()
    assert out.index[1] == "2024-01-01T01:00:00"
    np.testing.assert_array_equal(out.to_numpy()[:, :6][seen], frame.to_numpy()[seen])
    expected = lcrjax.impute(frame, max_gap=24).filled
    np.testing.assert_allclose(out.iloc[:, :6], expected, atol=1e-4)
    assert (out["c_lower"] <= out["c_upper"]).all()
    assert load("flags.csv").iloc[99:101, 0].tolist() == ["observed", "gap_too_long"]
    report = json.loads(Path("r.json").read_text())
    assert (report["version"], report["lcrjax_version"]) == (1, lcrjax.__version__)
    assert (report["settings"]["max_gap"], report["series"][0]["gap_too_long"]) == ("1d", 30)
    assert Path("p.png").read_bytes()[1:4] == b"PNG"


def test_text_stays_text_and_negative_numbers_stay_numbers(frame):
    for name in ("out.csv", "out.xlsx"):
        run("impute", "in.csv", "-o", name)
    assert load("out.csv").columns[0] == "'=SUM(A1)"
    assert load("out.csv")["c"].min() < 0
    page = openpyxl.load_workbook("out.xlsx").active
    assert (page["B1"].value, page["B1"].data_type) == ("=SUM(A1)", "s")
    assert min(cell.value for cell in page["D"][1:]) < 0


def test_a_wide_table_is_written_as_pandas_writes_it():
    table, file = pd.DataFrame(np.arange(1100 * 1000).reshape(1100, -1) % 997), io.BytesIO()
    outputs.write_table(table, "out.csv", file)
    assert file.getvalue().decode() == table.to_csv(index=False, lineterminator="\n")


def test_standard_streams_and_saved_parameters(frame):
    run("impute", "in.csv", "-o", "out.csv", "--save-params", "p.json")
    done = run("impute", "-", "-o", "-", "--params", "p.json", input=Path("in.csv").read_bytes())
    assert done.stdout_bytes == Path("out.csv").read_bytes()


def test_arrays(frame, bank):
    np.save("in.npy", bank[1].T)
    run("impute", "in.npy", "-o", "out.npy", "--transpose")
    np.testing.assert_array_equal(np.load("out.npy").T, lcrjax.impute(bank[1]).filled)


def test_evaluate(frame):
    done = run("evaluate", "in.csv", "--pattern", "faults", "-o", "errors.csv", "--plot", "e.svg")
    assert "pattern: faults" in done.stdout
    errors = load("errors.csv")
    assert (errors["lcrjax_rmse"] < errors["linear_rmse"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "in.csv"], "would replace the input.*--overwrite"),
        (["-o", "absent/out.csv"], "does not exist"),
        (["-o", "."], "would replace the input"),
        (["-o", "out.csv", "--flags", "."], "is a folder"),
        (["-o", "out.doc"], "gives no format"),
        (["-o", "out.csv", "--flags", "out.csv"], "--flags would replace --output"),
        (["-o", "out.csv", "--values", "g"], "in.csv: --values names 'g'"),
        (["-o", "out.csv", "--params", "in.csv"], "not JSON"),
    ],
)
def test_a_mistake_fails_before_the_work(frame, monkeypatch, arguments, message):
    monkeypatch.delattr(jobs.Job, "impute")
    before, done = Path("in.csv").read_bytes(), run("impute", "in.csv", *arguments)
    assert done.exit_code == 1
    assert pd.Series(done.stderr.splitlines()).str.contains(message).tolist() == [True]
    assert (os.listdir(), Path("in.csv").read_bytes()) == (["in.csv"], before)


def test_the_input_is_replaced_when_asked(frame):
    assert run("impute", "in.csv", "-o", "in.csv", "--overwrite").exit_code == 0
    assert load("in.csv").notna().all(axis=None)


def test_a_full_disk_leaves_the_old_output(frame, monkeypatch):
    def write(table, name, file):
        file.write(b"half")
        if name == "flags.csv":
            raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(outputs, "write_table", write)
    done = run("impute", "in.csv", "-o", "out.csv", "--flags", "flags.csv")
    assert (done.exit_code, done.stderr) == (1, "Error: flags.csv: No space left on device.\n")
    assert (sorted(os.listdir()), Path("out.csv").read_text()) == (["in.csv", "out.csv"], "old")


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe and signals")
def test_ctrl_c_while_writing_leaves_nothing(frame):
    frame.dropna().reset_index(drop=True).to_csv("in.csv", index=False)
    os.mkfifo("pipe")  # nobody reads it, so the command waits there with its table half done
    command = [sys.executable, "-m", "lcrjax", "impute", "in.csv", "-o", "o.csv", "--flags", "pipe"]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        while process.poll() is None and not list(Path().glob(".lcrjax-*/*.new")):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert (process.returncode, sorted(os.listdir())) == (130, ["in.csv", "pipe"])


@pytest.mark.parametrize(
    ("name", "options", "series", "steps", "gaps"),
    [
        ("Metro_Interstate_Traffic_Volume_2012-2013.csv", {}, "traffic_volume", 10935, 1538),
        ("Fremont_2013-2015.csv", {}, "Fremont Bridge Total", 26280, 7),
        ("AirQualityUCI.csv", {"missing": ["-200"]}, "CO(GT)", 9357, 1683),
        ("midas_M25_4915J_2023-01.csv", {}, "Speed Value", 2976, 12),
        ("January_2014.csv", {}, "State Library", 744, 12),
        ("pollution_2010-2011.csv", {}, "pm2.5", 17520, 1397),
        ("vicroads_scats_2006-10.csv", {}, "HIGH STREET_RD W of WARRIGAL_RD", 2976, 96),
        ("usgs_rdb_02177000.txt", {}, "01_00060_00003", 31, 0),
    ],
)
def test_real_exports(real_data, name, options, series, steps, gaps):
    content = real_data("exports", name).read_bytes()
    bank = read_bank(content, FileOptions(), Options(**options))
    values = bank.values[bank.names.index(series)]
    assert (len(values), np.isnan(values).sum()) == (steps, gaps)


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx", "out.parquet"])
def test_an_unbounded_interval_is_written_and_drawn(frame, name):
    counts = (frame + 50).round().astype("Int64")
    counts.iloc[:-1, 2] = None
    counts.iloc[-1, 2] = 50
    counts.to_parquet("in.parquet")
    done = run("impute", "in.parquet", "-o", name, "--coverage", "0.9", "--plot", "p.png")
    assert done.exit_code == 0
    read = {
        "csv": pd.read_csv,
        "xlsx": partial(pd.read_excel, engine="openpyxl"),
        "parquet": pd.read_parquet,
    }[name[4:]]
    assert read(name)[["c_lower", "c_upper"]].iloc[0].astype(float).tolist() == [0, np.inf]
