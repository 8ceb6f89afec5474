"""The code in the README, the docs and the examples runs, and its own assertions hold."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from glob import glob
from pathlib import Path
from unittest import mock

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

import lcrjax
from benchmarks.paper import __main__ as paper
from lcrjax.command.interface import main

ROOT = Path(__file__).parent.parent
PAGES = {
    p.name: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def named_files(monkeypatch):
    """Write the files that the pages name, and return their readings."""
    shutil.copy(ROOT / "examples" / "simulated_speeds.csv", "speeds.csv")
    speeds = pd.read_csv("speeds.csv", comment="#", index_col=0, parse_dates=True)
    hourly = (10 * speeds[::12]).round().assign(stuck=3600)
    for folder in ("raw", "history", "2024", "filled"):
        Path(folder).mkdir()
    for date, day in hourly.groupby(hourly.index.normalize()):
        lines = day.T.astype("Int64").to_csv(sep=";", header=False).replace("\n", ";\n")
        header = ";".join(["Name", *(f"{hour}:00" for hour in range(24))])
        Path(f"raw/{date:%Y_%m_%d}_24mq.csv").write_text(f"{header}\n{lines}")
        day.shift(7, "D").to_csv(f"2024/{date:%m-%d}.csv")
    hourly[:48].to_csv("history/first.csv")
    hourly[48:].to_csv("today.csv")
    hourly.to_sql("raw", sa.create_engine("sqlite:///counts.db", poolclass=sa.NullPool))
    command("lcrjax impute today.csv -o filled.csv --flags flags.csv")
    for name in ("keep.csv", "reject.csv"):
        Path(name).write_text("series,start,end\n")
    monkeypatch.syspath_prepend(Path.cwd())
    Path("my_module.py").write_text("from benchmarks.common import linear as my_function")
    return hourly


def command(line):
    words = [w for word in shlex.split(line, comments=True) for w in sorted(glob(word)) or [word]]
    if words[0] == "lcrjax":
        assert main(words[1:], standalone_mode=False) is None
    else:  # the whole study takes half an hour, and .ci/run has a sample of it
        assert words[:3] == ["python", "-m", "benchmarks.paper"]
        with (
            mock.patch.object(paper, "Study", side_effect=SystemExit(0)),
            pytest.raises(SystemExit, match="0"),
        ):
            paper.main(words[3:])


def follow(page):
    """Run a page's blocks in their order."""
    names = {}
    for kind, code in re.findall(r"```(\w+)\n(.*?)```", PAGES[page], re.DOTALL):
        if kind == "python":
            exec(compile(code, page, "exec"), names)
        elif kind == "toml":
            Path(code.split()[1]).write_text(code)
        elif kind == "sh" and page != "README.md":  # .ci/run installs as that one says
            for line in code.splitlines():
                command(line)
                for path in re.findall(r" -o ([\w/]+\.csv)", line):
                    written = pd.read_csv(path, sep=None, engine="python")
                    assert written.notna().mean(axis=None) > 0.8
    return names


@pytest.mark.usefixtures("named_files")
@pytest.mark.parametrize("page", [n for n, text in PAGES.items() if re.search("```(py|sh)", text)])
def test_a_page_runs_and_shows_finite_results(page, capsys, request):
    if page == "annual.md":
        name = "Metro_Interstate_Traffic_Volume_2012-2013.csv"
        shutil.copy(request.getfixturevalue("real_data")("exports", name), "i94.csv")
    capsys.readouterr()
    for result in follow(page).values():
        if isinstance(result, lcrjax.Imputation):
            assert result.summary[["filled", "extrapolated", "rejected"]].sum(axis=None).sum() > 0
        elif isinstance(result, jax.Array) and result.dtype == "float32":
            assert np.isfinite(result).all()
    assert not re.search(r"\b(nan|inf)\b", capsys.readouterr().out)


def test_the_way_from_raw_counts_to_daily_totals(named_files):
    hourly = named_files
    follow("publishing.md")
    assert pd.read_csv("rejected.csv")["series"].tolist() == ["stuck"]
    daily = pd.read_csv("daily.csv").query("imputed == 0").dropna().set_index(["series", "start"])
    counted = hourly.groupby(hourly.index.strftime("%Y-%m-%d")).sum().unstack()
    assert len(daily) > 5
    assert daily["value"].tolist() == counted[daily.index].tolist()
    assert Path("audit.html").stat().st_size > 10_000


# The RMSE that each must reach.
EXAMPLES = {
    "one_series": 5.5,
    "sensor_bank": 1.9,
    "speed_field": 1.8,
    "one_call": 2.8,
    "tuning": 7.7,
    "learned_weights": 2.4,
    "trusted_readings": 1.8,
    "forecaster": 2.9,
    "stream": 2.5,
    "likelihood": 1.9,
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example(name, request, capsys):
    if name == "speed_field":
        request.getfixturevalue("real_data")
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    errors = re.findall(r"RMSE\D* (\d+\.\d\d)", capsys.readouterr().out)
    assert min(map(float, errors)) < EXAMPLES[name]
    assert Path(f"{name}.png").stat().st_size > 10_000


def test_the_example_with_a_local_cluster():
    line = [sys.executable, ROOT / "examples" / "larger_than_memory.py"]
    shown = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    assert float(re.fullmatch(r"4 chunks: RMSE (.+) mph\n", shown)[1]) < 4


def test_every_public_name_and_option_is_in_the_docs():
    options = {o for c in main.commands.values() for p in c.params for o in p.opts if o[:2] == "--"}
    assert [o for o in options if not re.search(rf"{o}\b", "".join(PAGES.values()))] == []
    assert [n for n in lcrjax.__all__ if f"::: lcrjax.{n}\n" not in PAGES["api.md"]] == []
