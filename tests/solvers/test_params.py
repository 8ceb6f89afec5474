"""Parameters as files."""

import json

import numpy as np
import pytest

import lcrjax

VERSION_1 = """{"format": "lcrjax-params", "version": 1, "model": "lcr",
"params": {"gamma": 2.5, "eta": "inf", "kernel": [-1, 2, -1], "flip": true}}"""


def test_a_file_of_version_1_opens_and_is_written_back_the_same(tmp_path):
    (path := tmp_path / "p.json").write_text(VERSION_1)
    params = lcrjax.load_params(path)
    np.testing.assert_equal(params, {"gamma": 2.5, "eta": np.inf, "kernel": [-1, 2, -1], "flip": 1})
    lcrjax.save_params(params, path, model="lcr")
    assert json.loads(path.read_text()) == json.loads(VERSION_1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VERSION_1[:60], "damaged: it is not JSON"),
        (VERSION_1.replace('"version": 1', '"version": 2'), "version 2.*Upgrade"),
        (VERSION_1.replace("2.5", '"high"'), "damaged: gamma must be a number"),
        (VERSION_1.replace('"lcr"', '"qvc"'), "of the model qvc, not lcr"),
        ("[1, 2]", "not a file of lcrjax parameters"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, text, message):
    (path := tmp_path / "p.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        lcrjax.load_params(path, model="lcr")
