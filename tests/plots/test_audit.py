"""The audit page in a real browser, beside the files that the same run wrote."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from axe_playwright_python.sync_playwright import Axe
from click.testing import CliRunner
from playwright.sync_api import expect, sync_playwright

from lcrjax.command.interface import main

HOSTILE = "</script><img src=x onerror=alert(1)><!--{{script}}&a=#"
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def playwright():
    with sync_playwright() as started:
        yield started


@pytest.fixture(scope="module")
def browser(playwright):
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("install Chromium to test the audit page")
    quiet = ["--disable-background-networking", "--disable-component-update"]
    started = playwright.chromium.launch(executable_path=path, args=quiet)
    yield started
    started.close()


def run(folder, frame, line, **saving):
    frame.to_csv(folder / "in.csv", **saving)
    words = [str(folder / w) if re.search(r"\.[a-z]+$", w) else w for w in line.split()]
    done = CliRunner().invoke(main, words, catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def audit(table, tmp_path_factory):
    """Return the folder of a run on 18 detectors, with faults of several kinds."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("audit")
    frame = pd.DataFrame(rng.poisson(np.tile(table, 3)), table.index, dtype=float)
    frame.columns = [HOSTILE, *(f"MQ{i}" for i in range(1, 18))]
    frame["MQ9"] = frame["MQ9"] * 97 + 3
    frame.iloc[200, 0], frame.iloc[300:400, 1], frame["MQ2"] = 9999, np.nan, 3600
    frame.iloc[900:, 3], frame.iloc[940:960, 3] = 0, np.nan
    frame.iloc[500:, 4] = (1.6 * frame.iloc[500:, 4]).round()
    line = "impute in.csv -o out.csv --screen --evaluate --coverage 0.9 --report a.html"
    run(folder, frame, f"{line} --totals totals.csv --flags flags.csv --rejected rejected.csv")
    return folder


@pytest.fixture
def visit(browser):
    """Open a page. Any error in it fails the test, and so does any request that leaves it."""
    contexts, events = [], []

    def opened(folder, address="", **options):
        contexts.append(
            browser.new_context(**{"viewport": {"width": 1280, "height": 800}} | options)
        )
        page = contexts[-1].new_page()
        for kind in ("request", "pageerror", "dialog", "console"):
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        page.goto((folder / "a.html").as_uri() + address)
        page.wait_for_selector("body[data-ready]")
        return page

    yield opened
    for context in contexts:
        context.close()
    assert [event for event in events if not str(event).startswith(("file:", "blob:"))] == []


def rows(page, name):
    """Return a table's rows in view."""
    titles = page.locator(f"#{name} th").all_text_contents()
    cells = page.locator(f"#{name} td").all_text_contents()
    return pd.DataFrame(np.reshape(cells, (-1, len(titles))), columns=titles)


def show(page, name):
    page.get_by_label("Find a detector").fill(name)
    page.keyboard.press("Enter")
    expect(page.locator("#name")).to_have_text(name)


def spot(page, share):
    """Return the place on the screen of a share of the chart's width."""
    page.locator("#chart").scroll_into_view_if_needed()
    box = page.locator("#chart").bounding_box()
    return box["x"] + 58 + share * (box["width"] - 66), box["y"] + 90


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=0)


def test_the_shares_are_those_of_the_output(audit, visit):
    page, x, flags = visit(audit), read(audit, "out"), read(audit, "flags")
    empty = x[flags.columns].isna()
    shares = {
        "Observed": flags == "observed",
        "Filled": (flags != "observed") & ~empty,
        "Empty": empty,
    }
    tiles = page.locator("#figures dd").all_text_contents()
    assert tiles == [f"{a.mean(axis=None):.1%}" for a in shares.values()]
    for text in ("#published", "#lines"):
        assert f"({tiles[1]})" in page.inner_text(text)
    listed = rows(page, "detectors").set_index("Detector")
    assert listed.index[:2].tolist() == ["MQ3", "MQ2"]
    assert listed.loc["MQ2", "Empty"] == "100.0%"
    for title, a in shares.items():
        assert listed.loc["MQ1", title] == f"{a['MQ1'].mean():.1%}"
    assert "from 2024-01-01 00:00 to 2024-02-11 23:00" in page.inner_text("#scope")
    assert rows(page, "faults")[["Detector", "Status"]].to_numpy().tolist() == [
        ["MQ3", "dead"],
        ["MQ2", "stuck"],
    ]
    assert rows(page, "changes")["Detector"].tolist() == ["MQ4"]
    assert page.inner_text("#name") != "MQ2"
    assert page.locator("img").count() == 0


def test_the_expected_error_is_that_of_a_typical_detector(audit, visit):
    page = visit(audit)
    said = float(re.search(r"off by about ([\d.]+) counts per hour", page.inner_text("#trust"))[1])
    errors = rows(page, "detectors")["Mean error"].tolist()
    page.locator("#detectors").get_by_role("button", name="Next").click()
    errors += rows(page, "detectors")["Mean error"].tolist()
    errors = [float(text.replace(",", "")) for text in errors if text]
    assert said == pytest.approx(np.median(errors), rel=0.05)
    assert said < np.mean(errors) / 3


def test_the_chart_gives_the_outputs_own_numbers(audit, visit):
    page, x, totals = visit(audit), read(audit, "out"), read(audit, "totals")
    for name in (HOSTILE, "MQ9", "MQ1"):
        show(page, name)
        assert page.evaluate("[...curve.value]") == x[name].tolist()
        assert page.inner_text("#reading") == ""
        page.mouse.move(*spot(page, 320 / 1007))
        assert f"{x[name].iloc[320]:,.0f}" in page.inner_text("#reading")
    value, lower, upper = (f"{x[f'MQ1{end}'].iloc[320]:,.0f}" for end in ("", "_lower", "_upper"))
    day = [f"{v:,.0f}" for v in totals.loc["MQ1"].iloc[13, 1:4]]
    assert page.inner_text("#reading") == (
        f"2024-01-14 08:00: filled {value}, between {lower} and {upper}.\n"
        f"The total from 2024-01-14 00:00: {day[0]}, between {day[1]} and {day[2]}."
    )
    page.locator("#totals").get_by_role("button", name="Next").click()
    assert rows(page, "totals").iloc[-1, 1:5].tolist() == [*day, "100%"]
    band = """() => {
        const {canvas} = chart, pen = canvas.getContext("2d");
        const {data} = pen.getImageData(0, 0, canvas.width, canvas.height);
        return new Uint32Array(data.buffer).filter(pixel => pixel === 0xffb8d5f7).length
    }"""
    assert page.evaluate(band) > 100


def test_the_log_is_the_file_of_rejections_and_has_a_filter(audit, visit):
    page, rejected = visit(audit), pd.read_csv(audit / "rejected.csv").sort_values("start")
    log = rows(page, "log")
    assert log["Readings"].tolist() == [f"{count:,}" for count in rejected["readings"]]
    assert log["Reason"].tolist() == rejected["reason"].tolist()
    page.locator("#reason").select_option("outage")
    assert rows(page, "log")["Readings"].tolist() == ["100", "20"]
    page.locator("#reason").select_option("sentinel")
    assert "such as -1 or 9999" in page.inner_text("#meanings")
    page.locator("#log tbody tr").click()
    expect(page.locator("#reading")).to_contain_text("The reading 9,999 was rejected: sentinel.")
    expect(page.locator("#chart")).to_be_in_viewport(ratio=1)
    assert page.locator("#detectors [aria-current=true] td").first.inner_text() == HOSTILE


def test_searching_keeps_the_order_and_says_when_nothing_is_found(audit, visit):
    page = visit(audit)
    assert "do not work come first" in page.inner_text("#order")
    page.get_by_role("button", name="Detector", exact=True).first.click()
    page.get_by_role("button", name="Detector").first.click()
    page.get_by_label("Find a detector").fill("mq1 ")
    assert rows(page, "detectors")["Detector"].tolist() == [
        f"MQ{i}" for i in (*range(17, 9, -1), 1)
    ]
    page.get_by_label("Find a detector").fill("x1")
    assert "No detector's name contains “x1”" in page.inner_text("#detectors")


def test_the_address_holds_the_view(audit, visit):
    page = visit(audit)
    show(page, HOSTILE)
    page.mouse.move(*spot(page, 0.5))
    page.mouse.down()
    page.mouse.move(1279, spot(page, 0.5)[1] + 250, steps=3)  # past the chart's edge
    page.mouse.up()
    page.locator("#reason").select_option("outage")
    assert re.fullmatch(r"Showing only 2024-01-2.* to 2024-02-11 23:00.", page.inner_text("#shown"))
    other = visit(audit, "#" + page.url.partition("#")[2])
    for part in ("#name", "#shown", "#log", "#detectors"):
        assert other.inner_text(part) == page.inner_text(part)
    assert visit(audit, "#detector=gone&from=x&to=99999&sort-log=77&reason=no").inner_text("#name")


def test_the_picture_of_the_network_opens_a_day(audit, visit):
    page = visit(audit)
    width = page.locator("#network").bounding_box()["width"]
    place = {"x": 96 + 13.5 / 42 * (width - 96), "y": 2.5 * 18}
    page.locator("#network").hover(position=place)
    assert page.inner_text("#network-reading").startswith("MQ1, 2024-01-14: of 24 cells, 24 filled")
    page.locator("#network").click(position=place)
    expect(page.locator("#reading")).to_contain_text("2024-01-14 00:00: filled")


def test_the_keyboard_reaches_everything(audit, visit):
    page, stops = visit(audit), []
    while len(stops) < 70 and (not stops or stops[-1] != "BODY"):
        page.keyboard.press("Tab")
        stops.append(page.evaluate("document.activeElement.tagName"))
    assert stops[-1] == "BODY"
    assert stops.count("TR") == 5
    page.locator("#detectors tbody tr").first.focus()
    for key in ("End", "ArrowUp", "Home", "ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#chart")).to_be_focused()
    assert page.inner_text("#name") == "MQ1"
    for key in ("Home", "ArrowRight", "+", "+"):
        page.keyboard.press(key)
    assert page.get_attribute("#chart", "aria-valuetext").startswith("2024-01-01 01:00: observed")
    assert "to 2024-01-11" in page.inner_text("#shown")
    event = "new KeyboardEvent('keydown', {key: 'F5', bubbles: true, cancelable: true})"
    reload = f"element => element.dispatchEvent({event})"
    assert all(page.locator(part).first.evaluate(reload) for part in ("#chart", "#log tbody tr"))


def test_a_phone(audit, visit):
    page = visit(audit, **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    date = page.locator("#log td").nth(1).bounding_box()
    assert date["height"] < 45
    assert date["x"] + date["width"] <= 390
    page.touchscreen.tap(*spot(page, 0.5))
    assert re.match("2024-01-2[12]", page.inner_text("#reading"))
    session, spans = page.context.new_cdp_session(page), []
    for start, end in (([0.4, 0.6], [0.1, 0.9]), ([0.2], [0.7])):  # a pinch, and a drag
        for kind, shares in (
            ("Start", start),
            ("Move", np.add(start, end) / 2),
            ("Move", end),
            ("End", []),
        ):
            points = [dict(zip("xy", spot(page, share), strict=True)) for share in shares]
            session.send(
                "Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points}
            )
        spans.append(page.evaluate("chart.to - chart.from"))
    assert spans == pytest.approx([1007 / 4, 1007 / 8], rel=0.1)


def test_paper(audit, visit):
    page = visit(audit)
    assert len(re.findall(rb"/Type /Page\b", page.pdf())) <= 6
    page.emulate_media(media="print")
    assert "Rows 1 to 12 of 18. The others are not printed" in page.inner_text("#detectors")
    assert page.get_by_role("button", name="Next").count() == 0


@pytest.mark.parametrize("options", [{}, PHONE])
def test_accessibility(audit, visit, options):
    found = Axe().run(visit(audit, **options))
    assert found.violations_count == 0, found.generate_report()


def test_undated_data_with_a_warning_and_no_evaluation(bank, tmp_path, visit):
    frame = pd.DataFrame(bank[1].T.round(2), columns=["a", "b", "c", "d", "e", "e"])
    run(tmp_path, frame, "impute in.csv -o out.csv --report a.html", index=False)
    page = visit(tmp_path)
    assert "was not measured" in page.inner_text("#trust")
    assert "not screened" in page.inner_text("#published")
    assert "No time column was found" in page.inner_text("#warnings")
    show(page, "e (2)")
    assert page.evaluate("[...curve.value]") == pd.read_csv(tmp_path / "out.csv")["e.1"].tolist()
    page.keyboard.press("End")
    assert page.inner_text("#reading").startswith("step 240: ")
    assert Axe().run(page).violations_count == 0


def test_the_curves_of_a_large_table_are_marked_as_means(table, tmp_path, visit, monkeypatch):
    monkeypatch.setattr("lcrjax.plots.audit.curves._CELLS", 2100)
    run(tmp_path, table, "impute in.csv -o out.csv --report a.html")
    page = visit(tmp_path)
    show(page, "b")
    np.testing.assert_allclose(
        page.evaluate("[...curve.value]"), table["b"].to_numpy().reshape(-1, 3).mean(1), atol=0.5
    )
    page.keyboard.press("Home")
    assert "mean of 3 steps, all observed, ≈" in page.inner_text("#reading")
    assert "each point is the mean of 3 steps" in page.inner_text("#shown")


def test_a_doubtful_night_comes_first(table, tmp_path, visit):
    run(tmp_path, table[:984], "fit in.csv -o m.lcr")
    run(tmp_path, table[984:] * 1000, "impute in.csv -o out.csv --model m.lcr --report a.html")
    page = visit(tmp_path)
    expect(page.locator("#doubtful")).to_be_in_viewport()
    assert "SHA-256 of the model before" in page.inner_text("#settings")


def test_an_evaluation_alone(table, tmp_path, visit):
    run(tmp_path, table[:336], "evaluate in.csv --report a.html")
    page = visit(tmp_path)
    assert rows(page, "detectors")["Mean error"].astype(float).is_monotonic_decreasing
    assert not page.locator("#chart").is_visible()


def test_the_annual_table(table, tmp_path, visit):
    year = pd.DataFrame(np.resize(table, (8760, 6)), pd.date_range("2023", periods=8760, freq="h"))
    year.iloc[500:900, 0] = np.nan
    run(tmp_path, year.add_prefix("MQ"), "impute in.csv -o out.csv --annual y.csv --report a.html")
    shown, written = rows(visit(tmp_path), "annual"), read(tmp_path, "y")
    for title, key in (("AADT", "aadt"), ("Lower", "aadt_lower"), ("30th hour", "hour_30")):
        assert shown[title].tolist() == [f"{value:,.0f}" for value in written[key]]


def test_firefox(audit, tmp_path):
    """Playwright drives only its own build of Firefox, so Mozilla's driver takes the system's."""
    if not (path := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("install Firefox to test the audit page in it")
    address = (audit / "a.html").as_uri() + "#detector=MQ9"
    line = [sys.executable, Path(__file__).with_name("in_firefox.py"), path, address]
    done = subprocess.run(line, capture_output=True, check=True, cwd=tmp_path, timeout=120)
    last, reading = json.loads(done.stdout.splitlines()[-1])
    assert f"23:00: observed {read(audit, 'out')['MQ9'].iloc[-1]:,.0f}." in last
    assert "was rejected: stuck" in reading


def test_a_change_opens_around_its_day_and_back_returns(audit, visit):
    page = visit(audit, "#detector=MQ1")
    page.click("#changes tbody tr")
    expect(page.locator("#history")).to_contain_text("Change of level")
    expect(page.locator("#shown")).to_contain_text("only")
    expect(page.locator("#changed")).to_be_visible()
    page.go_back()
    expect(page.locator("#name")).to_have_text("MQ1")
    expect(page.locator("#changed")).to_be_hidden()


def test_an_unknown_detector_is_named_and_no_other_shows(audit, visit):
    page = visit(audit, "#detector=NOPE")
    expect(page.locator("#unknown")).to_contain_text("NOPE")
    expect(page.locator("#chart")).to_be_hidden()
    page.click("#detectors tbody tr")
    expect(page.locator("#chart")).to_be_visible()


def test_the_top_and_the_record_count_alike(audit, visit):
    page = visit(audit, "#find=MQ1")
    empty = re.search(r"([\d,]+) \S+ are empty", page.inner_text("#published"))[1]
    assert f"Left {empty} cells empty" in page.inner_text("#lines")
    faulty = page.locator("#faults tbody tr").count()
    assert f"{faulty} series need attention" in page.inner_text("#lines")
    page.emulate_media(media="print")
    expect(page.locator("#order")).to_contain_text("contains “MQ1”")


def test_the_detector_behind_a_large_error_is_named_and_a_thin_one_has_none(table, tmp_path, visit):
    frame = table.mask(np.random.default_rng(0).random(table.shape) < 0.1)
    frame = frame.assign(b=100 * frame["b"], thin=frame["c"][:20])
    run(tmp_path, frame, "impute in.csv -o out.csv --evaluate --no-extrapolate --report a.html")
    page = visit(tmp_path, "#detector=thin")
    assert "Most of all b does" in page.inner_text("#trust")
    assert re.search(r"steps: \d+ · Readings tested: \d$", page.inner_text("#facts"))
