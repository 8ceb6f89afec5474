"""The code in the README, the docs and the examples runs, and its own assertions hold."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import lcrjax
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


@pytest.mark.parametrize(
    "page",
    [name for name, text in PAGES.items() if "```python" in text and name != "publishing.md"],
)
def test_a_page_runs_and_shows_finite_results(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))
    exec(compile(code, page, "exec"), {})
    shown = capsys.readouterr().out
    assert re.search(r"\d", shown)
    assert not re.search(r"\bnan\b", shown)


def test_the_way_from_raw_counts_to_daily_totals():
    sample = pd.read_csv(
        ROOT / "examples" / "simulated_speeds.csv", comment="#", index_col=0, parse_dates=True
    )
    hourly = (10 * sample[::12]).round().assign(stuck=3600)
    Path("raw").mkdir()
    for date, day in hourly.groupby(hourly.index.normalize()):
        lines = day.T.astype("Int64").to_csv(sep=";", header=False).replace("\n", ";\n")
        header = ";".join(["Name", *(f"{hour}:00" for hour in range(24))])
        Path(f"raw/{date:%Y_%m_%d}_24mq.csv").write_text(f"{header}\n{lines}")
    for kind, code in re.findall(r"```(python|sh)\n(.*?)```", PAGES["publishing.md"], re.DOTALL):
        exec(code, {}) if kind == "python" else main(code.split()[1:], standalone_mode=False)
    assert pd.read_csv("rejected.csv")["series"].tolist() == ["stuck"]
    daily = pd.read_csv("daily.csv").query("imputed == 0").dropna().set_index(["series", "start"])
    counted = hourly.groupby(hourly.index.strftime("%Y-%m-%d")).sum().unstack()
    assert len(daily) > 5
    assert daily["value"].tolist() == counted[daily.index].tolist()
    assert Path("audit.html").stat().st_size > 10_000


@pytest.mark.parametrize(
    "name",
    [
        "one_series",
        "sensor_bank",
        "speed_field",
        "one_call",
        "tuning",
        "learned_weights",
        "trusted_readings",
    ],
)
def test_an_example(name, request, capsys):
    if name == "speed_field":
        request.getfixturevalue("real_data")
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert re.search(r"RMSE\D* \d+\.\d\d", capsys.readouterr().out)
    assert Path(f"{name}.png").stat().st_size > 10_000


def test_the_example_with_a_local_cluster():
    line = [sys.executable, ROOT / "examples" / "larger_than_memory.py"]
    shown = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    assert float(re.fullmatch(r"4 chunks: RMSE (.+) mph\n", shown)[1]) < 4


def test_every_public_name_and_option_is_in_the_docs():
    options = {o for c in main.commands.values() for p in c.params for o in p.opts if o[:2] == "--"}
    assert [o for o in options if not re.search(rf"{o}\b", "".join(PAGES.values()))] == []
    assert [n for n in lcrjax.__all__ if f"::: lcrjax.{n}\n" not in PAGES["api.md"]] == []
