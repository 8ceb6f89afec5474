"""The audit page, in a browser."""

import shutil

import numpy as np
import pytest
from click.testing import CliRunner

from lcrjax.command.interface import main

HOSTILE = "</script><img src=x onerror=alert(1)><!--"


@pytest.fixture
def browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("install Chromium to test the audit page")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def test_a_manager_finds_a_detector_and_its_rejected_readings(
    table, tmp_path, monkeypatch, browser
):
    monkeypatch.chdir(tmp_path)
    frame = table.rename(columns={"a": HOSTILE})
    frame.iloc[200, 0], frame.iloc[300:400, 1] = 9999, np.nan
    frame.to_csv(tmp_path / "in.csv")
    line = "impute in.csv -o out.csv --screen --evaluate --report a.html"
    assert CliRunner().invoke(main, line.split(), catch_exceptions=False).exit_code == 0

    page, events = browser.new_page(), []
    for kind in ("request", "pageerror", "dialog", "console"):
        page.on(kind, lambda event: events.append(getattr(event, "url", event)))
    page.goto((tmp_path / "a.html").as_uri())

    def column(table, i):
        return page.locator(f"#{table} tbody td:nth-child({i})").all_inner_texts()

    assert column("detectors", 1)[0] == HOSTILE
    assert column("errors", 1) == ["lcrjax", "linear", "seasonal", "weekly"]
    assert column("log", 1) == ["2024-01-09 08:00", "2024-01-13 12:00"]
    assert column("log", 4) == ["rejected: sentinel", "outage"]
    page.locator("#log tbody tr").first.click()
    page.get_by_text("Showing only 2024-01-06 08:00").wait_for()
    shown = page.evaluate("[current.raw[200], current.values.slice(0, 200)]")
    assert shown == [9999, table["a"][:200].tolist()]
    page.get_by_role("button", name="Filled").click()
    assert (column("detectors", 1)[0], column("detectors", 4)[0]) == ("b", "9.9%")
    page.get_by_label("Find a detector").fill("F")
    assert column("detectors", 1) == ["f"]
    assert page.locator("img").count() == 0
    assert [event for event in events if not str(event).startswith(("file:", "blob:"))] == []
