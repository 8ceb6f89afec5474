"""Nothing is lost, leaked or left half done."""

import os
import signal
import stat
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from lcrjax.atomic import replacing
from lcrjax.command import jobs
from lcrjax.command.interface import main

resource = pytest.importorskip("resource")
COMMAND = [sys.executable, "-m", "lcrjax", "impute"]


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2024-01-01", periods=200, freq="h")
    frame = pd.DataFrame(
        {"time": times, "a": [1.5, None, 9.5, 4.0] * 50, "b": [2, 9, None, 5] * 50}
    )
    frame.to_csv("in.csv", index=False)
    return frame


def run(*words):
    return CliRunner().invoke(main, ["impute", *words], catch_exceptions=False)


def limited(*words, **limits):
    """Run the command in a process that sets these limits on itself."""
    caps = "; ".join(f"r.setrlimit(r.RLIMIT_{name}, ({n}, {n}))" for name, n in limits.items())
    code = f"import resource as r; {caps}; from lcrjax.command.interface import main; main()"
    line, env = [sys.executable, "-B", "-c", code, "impute", *words], {"JAX_PLATFORMS": "cpu"}
    return subprocess.run(line, capture_output=True, text=True, env=os.environ | env)


def test_bounds_by_name(frame):
    run("in.csv", "-o", "out.csv", "--max", "a=2", "--min", "b=7", "--missing", "b=9")
    out = pd.read_csv("out.csv")
    assert (out["a"][1::4] <= 2).all()
    assert (out["b"][2::4] == 7).all()
    assert (out["b"][1::4] == 7).all()


def test_awkward_text_in_a_workbook_and_a_picture(frame):
    frame.rename(columns={"a": "a\x0b\ufffe"}).assign(tags=[["x"]] * 200).to_parquet("in.parquet")
    assert run("in.parquet", "-o", "o.xlsx", "--plot", "p.svg", "--max-gap", "0").exit_code == 0
    page = openpyxl.load_workbook("o.xlsx").active
    assert [page[cell].value for cell in ("B1", "B3", "D2")] == ["a_x000B__xFFFE_", None, '["x"]']
    assert ElementTree.parse("p.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["long.csv", "-o", "o.xlsx"], "40,000 characters, and Excel holds 32,767"),
        (["in.csv", "-o", "loop.csv"], "loop.csv: Too many levels of symbolic links"),
        (["in.csv", "-o", "o.csv", "--params", "deep.json"], "deep.json is damaged"),
        (["in.csv", "-o", "o.csv", "--params", "red.json"], r"the model \x1b[31m"),
    ],
)
def test_what_cannot_work_is_said_plainly_before_the_work(frame, monkeypatch, words, message):
    frame.assign(note=["x" * 40_000, *["y"] * 199]).to_csv("long.csv", index=False)
    Path("loop.csv").symlink_to("loop.csv")
    head = '{"format": "lcrjax-params", "version": 1, '
    Path("deep.json").write_text(head + '"params": {"gamma": ' + "[" * 700 + "]" * 700 + "}}")
    Path("red.json").write_text(head + '"model": "\\u001b[31m", "params": {}}')
    monkeypatch.delattr(jobs.Job, "impute")
    done = run(*words)
    assert (done.exit_code, message in done.stderr) == (1, True), done.stderr


def test_a_private_file_stays_private_while_it_is_replaced(frame):
    Path("in.csv").chmod(0o640)
    with replacing("in.csv") as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
    assert stat.S_IMODE(Path("in.csv").stat().st_mode) == 0o640


def test_a_report_to_standard_output_adds_to_a_log(frame):
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        subprocess.run([*COMMAND, "in.csv", "-o", "o.csv", "--report", "/dev/stdout"], stdout=log)
    assert Path("log").read_text().startswith('earlier\n{\n  "format": "lcrjax-report"')


def test_a_full_disk_leaves_the_old_array(frame):
    Path("out.npy").write_text("old")
    done = limited("in.csv", "-o", "out.npy", FSIZE=1024)
    assert done.stderr == "Error: out.npy: File too large.\n"
    assert (sorted(os.listdir()), Path("out.npy").read_text()) == (["in.csv", "out.npy"], "old")


def test_ctrl_c_during_start_up_writes_nothing(frame):
    line = [sys.executable, "-X", "importtime", *COMMAND[1:], "in.csv", "-o", "o.csv"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        next(row for row in process.stderr if "jaxlib" in row)
        process.send_signal(signal.SIGINT)
        assert "Interrupted" in process.stderr.read()
    assert (process.returncode, os.listdir()) == (130, ["in.csv"])


@pytest.mark.parametrize("case", ["far empty cell", "far value", "sparse"])
def test_small_files_stay_cheap(frame, case):
    if case == "sparse":
        times = pd.date_range("2024-01-01", periods=30_000, freq="5min")
        sensors = [f"S{i // 2}" for i in range(30_000)]
        pd.DataFrame({"time": times, "sensor": sensors, "speed": 50.5}).to_csv("in", index=False)
    else:
        book = openpyxl.Workbook()
        for row in [("time", "a"), *frame[["time", "a"]].dropna().itertuples(index=False)]:
            book.active.append(tuple(row))
        book.active["XFD20000"].number_format = "0.00"
        book.active["XFD20000"] = 1 if case == "far value" else None
        book.save("in")
    done = limited("in", "-o", "o.csv", CPU=40, DATA=2 * 2**30)
    said = {"sparse": "the limit is 100 times", "far value": "reaches to XFD20000"}
    assert said.get(case, "Wrote o.csv") in done.stderr
