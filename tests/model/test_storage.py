"""Model files."""

import io
import json
from pathlib import Path

import chex
import numpy as np
import pandas as pd
import pytest

import lcrjax

# Three weeks of the sites a, b and c, summed over six hours. It must never be written again.
VERSION_1 = Path(__file__).with_name("version_1.lcr")
# Four weeks of such sites along a road, with rain, holidays and a last night that is kept apart.
VERSION_2 = VERSION_1.with_name("version_2.lcr")
# Two years in steps of three hours: counts a, which doubles, and b; a temperature; a new sensor.
VERSION_3 = VERSION_1.with_name("version_3.lcr")
# Five weeks of the sites a and b in steps of six hours, and two days of a new one.
VERSION_4 = VERSION_1.with_name("version_4.lcr")


def edited(**changes):
    arrays, file = dict(np.load(VERSION_1)), io.BytesIO()
    header = json.loads(arrays["header"].tobytes()) | changes.pop("header", {})
    arrays |= {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)} | changes
    np.savez(file, **{name: a for name, a in arrays.items() if a is not None})
    return file.getvalue()


def test_a_model_comes_back_whole(model, tmp_path):
    lcrjax.save_model(model, tmp_path / "city.lcr")
    chex.assert_trees_all_equal(lcrjax.load_model(tmp_path / "city.lcr"), model)
    assert [path.name for path in tmp_path.iterdir()] == ["city.lcr"]


def test_a_file_of_version_1_opens_whole_and_fills_as_it_did(tmp_path):
    model = lcrjax.load_model(VERSION_1)
    lcrjax.save_model(model, tmp_path / "again.lcr")
    chex.assert_trees_all_equal(lcrjax.load_model(tmp_path / "again.lcr"), model)
    times = pd.date_range("2024-01-22", periods=4, freq="6h")
    today = pd.DataFrame({"b": [314, 2695, 2241, 1437], "a": np.nan}, times)
    np.testing.assert_allclose(
        lcrjax.impute(today, model=model).filled["a"], [246, 2180, 1833, 1173], rtol=0.01
    )


def test_a_file_of_version_2_opens_whole_and_fills_as_it_did():
    model, times = lcrjax.load_model(VERSION_2), pd.date_range("2024-01-30", periods=8, freq="6h")
    today = {"b": [260, 2600, 1500, 1400, *[-1] * 4], "a": np.nan, "c": np.nan, "d": np.nan}
    today = pd.DataFrame(today | {"rain": [0, 0, 2, 0, 0, 0, 0, 0.0]}, times)
    result = lcrjax.impute(today, model=model, coverage=0.9)
    old = [
        [198, 1984, 1207, 1069, 270, 1437, 1304, 847],
        [197, 1969, 1185, 1061, 270, 1426, 1302, 842],
    ]
    # Its last night is taken in on loading, and so its calendar is shrunk as today's are.
    np.testing.assert_allclose(result.filled[["a", "d"]].T, old, rtol=0.02)
    assert model.steps == 116
    assert (result.upper["a"] - result.lower["a"]).between(5, 1000).all()


@pytest.mark.parametrize(
    ("day", "old"), [("2024-01-01", [358.25, 345.25, -2.2]), ("2024-07-01", [410.62, 653.5, 17.79])]
)
def test_a_file_of_version_3_keeps_its_year(day, old):
    blank = pd.DataFrame(np.nan, pd.date_range(day, periods=8, freq="3h"), ["a", "b", "t", "new"])
    filled = lcrjax.impute(blank, model=lcrjax.load_model(VERSION_3)).filled
    np.testing.assert_allclose(filled.mean()[:3], old, rtol=0.01, atol=0.1)


def test_a_file_of_version_4_fills_as_it_did():
    times = pd.date_range("2024-02-05", periods=4, freq="6h")
    today = pd.DataFrame({"b": [330, 3200, 2400, 1400], "a": np.nan, "new": np.nan}, times)
    filled = lcrjax.impute(today, model=lcrjax.load_model(VERSION_4)).filled
    np.testing.assert_allclose(
        filled[["a", "new"]].T, [[218, 2129, 1603, 940], [125, 1091, 807, 489]], rtol=0.01
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda whole: whole[: len(whole) // 2], "is damaged"),
        (lambda whole: whole[:3000] + bytes(50 * [1]) + whole[3050:], "is damaged"),
        (lambda whole: b"", "not an lcrjax model"),
        (lambda whole: b'{"format": "lcrjax-params"}', "not an lcrjax model"),
        (lambda whole: edited(header={"version": 99}), "version 99.*Upgrade"),
        (lambda whole: edited(header={"settings": {"period": 5}}), "damaged.*wrong shape"),
        (lambda whole: edited(members=np.zeros((1, 3), np.int32)), "damaged.*groups"),
        (lambda whole: edited(clock=None), "damaged.*clock"),
        (lambda whole: edited(clock=np.array([{}])), "damaged.*pickle"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, content, message):
    (path := tmp_path / "city.lcr").write_bytes(content(VERSION_1.read_bytes()))
    with pytest.raises(ValueError, match=message):
        lcrjax.load_model(path)
