"""A bad argument gets an error that names it."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import lcrjax

Y = np.ones((3, 10), np.float32)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 5}, "tau=5 is too large .* Use tau=4"),
        ({"tau": -1}, "tau must be 0 or more"),
        ({"tau": 1.5}, "tau must be a Python integer"),
        ({"gamma": -1.0}, "gamma must be finite and 0 or more, got -1"),
        ({"gamma": [1.0, np.nan, 1.0]}, "gamma must be"),
        ({"gamma": [1.0, 2.0]}, r"gamma has shape \(2,\)"),
        ({"eta": 0}, "eta must be above 0"),
        ({"lam": np.inf}, "lam must be finite"),
        ({"eta": 1, "epsilon": 1}, "eta and epsilon"),
        ({"kernel": np.ones(11)}, "kernel has 11 taps"),
        ({"kernel": 1.0}, "list of taps"),
        ({"observed": np.ones((3, 9), bool)}, r"observed has shape \(3, 9\)"),
        ({"observed": np.ones((3, 10))}, "observed must be boolean"),
        ({"flip": (True, False)}, "flip must be"),
        ({"iterations": 0}, "iterations must be 1 or more"),
        ({"tol": -1}, "tol must be"),
        ({"tol": 1e-3, "history": True}, "history needs"),
        ({"state": Y}, "earlier solution's .state"),
        ({"y": Y + 1j}, "y is complex"),
        ({"y": ["1", "a"]}, "y must hold numbers"),
        ({"y": [[1, 2], [3]]}, "y is ragged"),
        ({"y": []}, "no cells"),
        ({"y": 3.0}, "at least 1 axis"),
    ],
)
def test_bad_argument(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lcrjax.lcr(**{"y": Y} | options)


def test_a_keyword_of_another_model_is_refused():
    with pytest.raises(TypeError, match="circnnm has no keyword 'gamma'"):
        lcrjax.circnnm(Y, gamma=1.0)


def test_a_state_of_other_data_is_refused():
    with pytest.raises(ValueError, match="state comes from data of shape"):
        lcrjax.lcr(Y[:2], state=lcrjax.lcr(Y).state)


def test_a_bad_concrete_weight_raises_under_jit_too():
    with pytest.raises(ValueError, match="gamma must be"):
        jax.jit(lambda y: lcrjax.lcr(y, gamma=-1.0))(Y)


def test_importing_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax; before = dict(jax.config.values); from lcrjax import *\n"
        "assert all(jax.config.values[k] == v for k, v in before.items())\n"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
