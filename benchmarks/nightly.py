"""A simulated year of files through the command, one by one: its time and its peak memory."""

import argparse
import tempfile
import time
from pathlib import Path

import pandas as pd

import lcrjax
from benchmarks.common import in_fresh_process, peak_gigabytes, table
from lcrjax.command.interface import main
from lcrjax.data.writing import write_table


def write_files(folder: str, sensors: int, weeks: int) -> int:
    """Write a file for each week, and return their bytes."""
    y = lcrjax.datasets.simulate(sensors, 2016 * weeks)[1]
    times = pd.date_range("2024-01-01", periods=y.shape[1], freq="5min", name="time")
    for week in range(weeks):
        own = slice(2016 * week, 2016 * (week + 1))
        frame = pd.DataFrame(y[:, own].T, times[own]).add_prefix("detector ").reset_index()
        with Path(folder, f"{week:02}.csv").open("wb") as file:
            write_table(frame, file.name, file)
    return sum(path.stat().st_size for path in Path(folder).iterdir())


def command(*arguments: str) -> tuple[float, float]:
    """Return the seconds and the peak gigabytes of a command."""
    start = time.perf_counter()
    main([*arguments, "--quiet"], standalone_mode=False)
    return time.perf_counter() - start, peak_gigabytes()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=1000)
    parser.add_argument("--weeks", type=int, default=52)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as home:
        size = in_fresh_process("benchmarks.nightly", "write_files", home, *vars(given).values())
        files = sorted(map(str, Path(home).glob("*.csv")))
        line = "impute", *files, "--screen", "-o", f"{home}/filled/"
        seconds, peak = in_fresh_process("benchmarks.nightly", "command", *line)
    row = f"{given.sensors:,}", len(files), f"{size / 1e6:.0f}", f"{seconds:.0f}", f"{peak:.2f}"
    print(table(["sensors", "files", "MB", "seconds", "peak GB"], [row]))
