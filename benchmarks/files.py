"""Time and memory of reading, filling and writing a CSV file, and the command's start-up."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import lcrjax
from benchmarks import common
from lcrjax.data.options import FileOptions, Options
from lcrjax.data.reading import read_bank
from lcrjax.data.writing import write_table
from lcrjax.imputation.driver import Job
from lcrjax.imputation.request import Request

STEPS = 8064  # four weeks of 5 minutes


def _write_input(path: Path, sensors: int, steps: int) -> None:
    times = pd.date_range("2024-01-01", periods=steps, freq="5min", name="time")
    frame = pd.DataFrame(lcrjax.datasets.simulate(sensors, steps)[1].T, times).add_prefix("S")
    with path.open("wb") as file:
        write_table(frame.reset_index(), path.name, file)


def stages(path: str) -> list[float]:
    """Return the seconds of the command's three stages, and its peak gigabytes."""
    reading, bank = common.timed(
        lambda: read_bank(Path(path).read_bytes(), FileOptions(), Options()), 2
    )
    parsing = common.timed(partial(pd.read_csv, path), 2)[0]
    filling, result = common.timed(lambda: Job(bank, Request()).impute())
    with open(f"{path}.out", "wb") as file:
        writing = common.timed(partial(write_table, result.filled, "out.csv", file))[0]
    return [reading, reading / parsing, filling, writing, common.peak_gigabytes()]


def _start_up(folder: Path) -> str:
    _write_input(folder / "small.csv", 12, 864)
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    fill = ["-m", "lcrjax", "impute", "small.csv", "-o", "out.csv", "-q"]
    commands = {
        "--help": ["-m", "lcrjax", "--help"],
        "importing JAX and pandas": ["-c", "import jax.numpy, pandas; jax.devices()"],
        "12 × 864": fill,
    }
    run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
    seconds = (common.timed(partial(run, [sys.executable, *c]))[0] for c in commands.values())
    return common.table(["start-up", *commands], [["seconds", *(f"{s:.2f}" for s in seconds)]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, nargs="+", default=[500, 5000])
    sizes = parser.parse_args().sensors
    with tempfile.TemporaryDirectory() as folder:
        print(_start_up(Path(folder)), end="\n\n")
        print(
            common.table(
                [
                    "simulated speeds",
                    "read (s)",
                    "× `pandas.read_csv`",
                    "fill (s)",
                    "write (s)",
                    "peak GB",
                ]
            )
        )
        for sensors in sizes:
            _write_input(path := Path(folder, "in.csv"), sensors, STEPS)
            found = common.in_fresh_process("benchmarks.files", "stages", str(path))
            print(
                common.row([f"{sensors:,} × {STEPS:,}", *(f"{v:.1f}" for v in found)]), flush=True
            )


if __name__ == "__main__":
    main()
