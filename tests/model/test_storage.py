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
    np.testing.assert_equal(dict(np.load(tmp_path / "again.lcr")), dict(np.load(VERSION_1)))
    times = pd.date_range("2024-01-22", periods=4, freq="6h")
    today = pd.DataFrame({"b": [314, 2695, 2241, 1437], "a": np.nan}, times)
    np.testing.assert_allclose(
        lcrjax.impute(today, model=model).filled["a"], [246, 2180, 1833, 1173], rtol=0.01
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda whole: whole[: len(whole) // 2], "is damaged"),
        (lambda whole: whole[:3000] + bytes(50 * [1]) + whole[3050:], "is damaged"),
        (lambda whole: b"", "not an lcrjax model"),
        (lambda whole: b'{"format": "lcrjax-params"}', "not an lcrjax model"),
        (lambda whole: edited(header={"version": 3}), "version 3.*Upgrade"),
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
