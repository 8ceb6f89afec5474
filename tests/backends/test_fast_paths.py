"""Chunks, threads and the CPU's transforms give the plain result."""

import os
import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import lcrjax
from benchmarks.references import paper_method
from lcrjax.backends import host, passes, planning
from lcrjax.backends.batch import Grid
from lcrjax.backends.threads import map_on_cores

PAPER = {"lam": 3.0, "gamma": 3.0, "eta": 300.0, "tau": 2, "iterations": 4}


def follow_the_paper():
    for shape, ndim, flip, kind in [
        ((500, 288), 1, True, "Factored"),
        ((2, 34, 595), 2, True, "Factored"),
        ((70, 2018), 1, False, "Fourier"),
        ((2**18,), 1, False, "FourStep"),
    ]:
        y = np.resize(lcrjax.datasets.simulate(7, 999)[1], shape).astype("f")
        grid = Grid(shape[-ndim:], (flip,) * ndim)
        assert type(planning.cpu_transform(int(np.prod(shape[:-ndim])), grid, "f")).__name__ == kind
        solver = partial(lcrjax.lcr_nd, ndim=ndim, flip=flip, accelerate=False, **PAPER)
        for got in (solver(y), jax.jit(solver)(y)):
            np.testing.assert_allclose(
                got.x, paper_method(y, ndim=ndim, flip=flip, **PAPER), atol=2e-3
            )
        print(kind)


def test_large_shapes_follow_the_paper_with_every_optimisation_on():
    """The suite's own process compiles without them."""
    env = os.environ | {"XLA_FLAGS": "", "PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run([sys.executable, __file__], env=env, capture_output=True, text=True)
    assert done.stdout.split() == ["Factored", "Factored", "Fourier", "FourStep"], done.stderr


@pytest.mark.parametrize(
    ("solver", "shape"),
    [
        (partial(lcrjax.lcr_2d, spatial_tau=1, iterations=37), (17, 15)),
        (partial(lcrjax.lcr_vec, epsilon=20.0, tol=1e-3), (7, 44)),
        (partial(lcrjax.lkc, flip=True, history=True, iterations=4), (200,)),
        (partial(lcrjax.lcr_2d, gamma=[1.0, 2.0, 3.0], iterations=1), (3, 20, 15)),
    ],
)
def test_blocks_from_the_host_give_the_plain_result(waves, monkeypatch, x64, solver, shape):
    y = waves(*shape, dtype=float)[1]
    plain = solver(y)
    monkeypatch.setattr(host, "LARGE", 1)
    monkeypatch.setattr(host, "_CALL", 1000)
    got = solver(y)
    chex.assert_trees_all_close(got._replace(residual=0), plain._replace(residual=0), rtol=1e-7)
    np.testing.assert_allclose(got.residual, plain.residual, rtol=0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"spatial_tau": 1, "iterations": 23},
        {"accelerate": False, "iterations": 1},
        {"weights": np.linspace(0.1, 2, 35), "tol": 1e-3},
    ],
)
def test_a_vast_matrix_takes_its_steps_in_passes(waves, monkeypatch, x64, options):
    y = waves(41, 35, dtype=float)[1]
    plain = lcrjax.lcr_2d(y, **options)
    for module, name in ((host, "LARGE"), (passes, "VAST"), (passes, "_BLOCK")):
        monkeypatch.setattr(module, name, 1)
    for name in ("_advance", "_advance_and_test"):  # they hold several whole matrices at once
        monkeypatch.delattr(host, name)
    got = lcrjax.lcr_2d(y, **options)
    chex.assert_trees_all_close(got._replace(residual=0), plain._replace(residual=0), rtol=1e-7)
    np.testing.assert_allclose(got.residual, plain.residual, rtol=0.3)


def test_a_state_s_network_counts_as_vast():
    assert passes.suits_grid(Grid((11160, 8064), (False, False)))


@pytest.mark.parametrize("shape", [(5, 11), (3, 5, 11)])
def test_an_interrupt_stops_a_long_solve(waves, monkeypatch, shape):
    pytest.importorskip("polars")  # its handler of the signal resumes a wait
    threads, advance, sent = [], host._advance, threading.Lock()

    def interrupting(*arguments):
        threads.append(threading.current_thread())
        if len(threads) >= 3 and sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return advance(*arguments)

    monkeypatch.setattr(host, "LARGE", 1)
    monkeypatch.setattr(host, "_CALL", 1000)
    monkeypatch.setattr(host, "_advance", interrupting)
    with pytest.raises(KeyboardInterrupt):
        lcrjax.lcr_2d(waves(*shape)[1], iterations=10**6)
    assert len(threads) < 10**4
    for thread in set(threads):
        thread.join(30)
        assert not thread.is_alive()


def test_threads_give_the_result_of_one_program(waves):
    y = waves(3, 101, 600)[1]
    y[1, 7, 0] = np.inf
    gamma = np.linspace(1, 5, 101)
    solver = partial(lcrjax.lcr, gamma=gamma, observed=np.arange(600) % 7 > 0, iterations=5)
    chex.assert_trees_all_close(solver(y), jax.jit(solver)(y), rtol=1e-3)


def test_threads_keep_the_callers_device(waves):
    y, (_, first, second, *_) = waves(300, 600)[1], jax.devices("cpu")
    with jax.default_device(first):
        assert lcrjax.lcr(y, iterations=1).x.devices() == {first}
        assert lcrjax.lcr(jax.device_put(y, second), iterations=1).x.devices() == {second}
        found = map_on_cores(lambda *_: jax.numpy.zeros(1).devices(), [0], print)
        assert list(found) == [{first}]


def test_parallel_keeps_float64_inside_a_context(waves, x64):
    y = waves(300, 600, dtype=float)[1]
    assert lcrjax.parallel(lcrjax.lcr)(y, iterations=1).x.dtype == np.float64


def test_gradients_pass_through_parallel_and_its_chunks(waves):
    y = waves(250, 600)[1]

    def loss(solver, rows):
        return jax.grad(lambda g: solver(rows, gamma=g, iterations=3).x[-1].std())(2.0)

    np.testing.assert_allclose(
        loss(lcrjax.parallel(lcrjax.lcr), y), loss(lcrjax.lcr, y[-1:]), rtol=2e-3
    )


def test_an_interrupt_cancels_the_waiting_work():
    started = []

    def work(item, tick):
        started.append(item)
        np.linalg.svd(np.eye(100))
        if item == 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(map_on_cores(work, range(5000), print))
    assert len(started) < 5000


def test_progress_is_shown_on_request(waves, capsys):
    lcrjax.parallel(lcrjax.lcr, progress=True)(waves(300, 600)[1], iterations=1)
    assert "solving" in capsys.readouterr().err


if __name__ == "__main__":
    follow_the_paper()
