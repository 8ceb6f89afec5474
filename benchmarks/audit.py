"""The size of the audit page of a simulated year, and how long Chromium takes to open it."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks import common
from benchmarks.annual import simulated_year

OPTIONS = "-o out.parquet --screen --coverage 0.9 --totals t.csv --annual y.csv --report a.html"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detectors", type=int, default=1000)
    count = parser.parse_args().detectors
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        simulated_year(count).to_parquet(Path(folder, "in.parquet"))
        line = [sys.executable, "-m", "lcrjax", "impute", "in.parquet", *OPTIONS.split()]
        subprocess.run(line, cwd=folder, check=True, capture_output=True)
        path = Path(folder, "a.html")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()

        def opened() -> None:
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-ready]")

        def shown() -> None:
            page.locator("#find").fill(f"S{count - 1}")
            page.keyboard.press("Enter")
            page.wait_for_selector("#chart:focus")

        seconds = [f"{common.timed(step)[0]:.2f}" for step in (opened, shown)]
        row = [f"{count:,}", f"{path.stat().st_size / 1e6:.0f}", *seconds]
    print(common.table(["detectors", "MB", "opens in (s)", "a detector opens in (s)"], [row]))


if __name__ == "__main__":
    main()
