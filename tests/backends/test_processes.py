"""Two real processes on 127.0.0.1, through the example."""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

import lcrjax
from examples import several_processes as example


@contextlib.contextmanager
def workers(folder):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, example.__file__, "--address", address, "--patience", "20"]
    options = {"cwd": folder, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        started = [
            stack.enter_context(subprocess.Popen([*command, "--rank", rank], **options))
            for rank in "01"
        ]
        for process in started:
            stack.callback(process.kill)
        yield started


def test_two_processes_give_the_result_of_one(tmp_path):
    with workers(tmp_path) as both:
        assert [process.wait(300) for process in both] == [0, 0]
    y = np.vstack([example.own_rows(rank) for rank in (0, 1)])
    x = np.vstack([np.load(Path(tmp_path, f"filled_{rank}.npy")) for rank in (0, 1)])
    np.testing.assert_allclose(x, lcrjax.lcr_2d(y, flip=True).x, atol=5e-3)


def test_when_one_dies_the_other_ends_with_an_error(tmp_path):
    with workers(tmp_path) as (survivor, victim):
        assert any("holds 40 of 80 rows" in line for line in victim.stdout)
        victim.kill()
        assert survivor.wait(120) != 0
    assert not list(tmp_path.iterdir())
