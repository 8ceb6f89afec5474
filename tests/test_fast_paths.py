"""Chunks, threads and the CPU's transforms give the plain result."""

import itertools
import signal
import threading
from functools import partial

import chex
import jax
import numpy as np
import pytest

import lcrjax
from benchmarks.references import paper_method
from lcrjax.core import pieced, planning
from lcrjax.execution import groups, host, stepping, watching
from lcrjax.execution.threads import map_on_cores

PAPER = {"lam": 3.0, "gamma": 3.0, "eta": 300.0, "tau": 2, "iterations": 4}


@pytest.mark.parametrize(
    ("shape", "ndim", "flip", "kind"),
    [
        ((500, 288), 1, True, "Factored"),
        ((2, 34, 595), 2, True, "Factored"),
        ((70, 2018), 1, False, "Fourier"),
        ((520, 2018), 1, True, "Banked"),
        ((2**18,), 1, False, "FourStep"),
    ],
)
def test_large_shapes_follow_the_paper(waves, shape, ndim, flip, kind):
    y = waves(*shape)[1]
    chosen = planning.cpu_transform(int(np.prod(shape[:-ndim])), shape[-ndim:], [flip] * ndim, "f4")
    assert type(chosen).__name__ == kind
    got = lcrjax.lcr_nd(y, ndim=ndim, flip=flip, accelerate=False, **PAPER).x
    np.testing.assert_allclose(got, paper_method(y, ndim=ndim, flip=flip, **PAPER), atol=2e-3)


@pytest.mark.parametrize(
    ("solver", "shape"),
    [
        (partial(lcrjax.lcr_2d, spatial_tau=1), (67, 45)),
        (partial(lcrjax.lcr_vec, epsilon=20.0), (67, 44)),
        (partial(lcrjax.lcr, flip=True, history=True), (67 * 45,)),
        (partial(lcrjax.lcr_vec, flip=True, accelerate=False), (1, 67, 44)),
        (partial(lcrjax.lcr_2d, gamma=[1.0, 2.0, 3.0]), (3, 20, 45)),
    ],
)
def test_blocks_give_the_plain_result(waves, monkeypatch, solver, shape):
    y = waves(*shape)[1]
    plain = solver(y, iterations=4)
    monkeypatch.setattr(pieced, "_BLOCK", 700)
    monkeypatch.setattr(stepping, "_BLOCK", 300)
    for name in ("_LONG", "_HUGE"):
        monkeypatch.setattr(planning, name, 1)
    monkeypatch.setattr(host, "WATCHED", 1)
    chex.assert_trees_all_close(lcrjax.parallel(solver)(y, iterations=4), plain, rtol=2e-3)


@pytest.mark.parametrize("shape", [(37, 50), (90, 1)])
def test_host_threads_resume_a_solve_in_float64(waves, monkeypatch, x64, shape):
    y = waves(*shape, dtype=float)[1]
    monkeypatch.setattr(stepping, "_BLOCK", 40)
    monkeypatch.setattr(host, "WATCHED", 1)
    solver = partial(lcrjax.parallel(lcrjax.lcr_2d), y, iterations=3)
    resumed, plain = solver(state=solver().state), lcrjax.lcr_2d(y, iterations=6)
    chex.assert_trees_all_close(resumed, plain, rtol=1e-9, atol=1e-9)


def test_an_interrupt_stops_the_host_threads(waves, monkeypatch):
    calls, columns = itertools.count(), stepping._columns

    def interrupting(*arguments):
        if next(calls) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return columns(*arguments)

    monkeypatch.setattr(host, "WATCHED", 1)
    monkeypatch.setattr(stepping, "_columns", interrupting)
    with pytest.raises(KeyboardInterrupt):
        lcrjax.parallel(lcrjax.lcr_2d)(waves(5, 11)[1], iterations=10**6)
    assert next(calls) < 10**5


@pytest.mark.parametrize(
    ("call", "shape"),
    [
        (partial(lcrjax.parallel(lcrjax.lcr_2d), iterations=10**6, history=True), (5, 11)),
        (partial(lcrjax.parallel(lcrjax.lcr_2d), iterations=10**6), (3, 5, 11)),
    ],
)
def test_an_interrupt_stops_long_solves(waves, monkeypatch, call, shape):
    reports, sent = [], threading.Lock()

    def report(ticket, done, report=watching._report):
        reports.append(float(done))
        if len(reports) >= 3 and sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return report(ticket, done)

    monkeypatch.setattr(host, "WATCHED", 1)
    monkeypatch.setattr(watching, "_report", report)
    with pytest.raises(KeyboardInterrupt):
        call(waves(*shape)[1])
    assert reports[0] == 0
    assert len(reports) < 10**5


def test_an_interrupt_ends_impute_at_once_and_starts_no_further_stage(bank, monkeypatch):
    stages, caught, program = [], threading.Event(), groups.program

    def interrupting(function, cells, **static):
        stages.append(threading.current_thread())
        if len(stages) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            stages.append(caught.wait(30))
        return program(function, cells, **static)

    monkeypatch.setattr(groups, "program", interrupting)
    with pytest.raises(KeyboardInterrupt):
        lcrjax.impute(bank[1])
    caught.set()
    stages[0].join()
    assert stages[2:] == [True]


def test_impute_reports_each_stage(bank, monkeypatch):
    shares = []

    def update(bar):
        bar.n += 1
        shares.append((bar.desc, bar.n / bar.total))

    monkeypatch.setattr(groups.tqdm, "update", update)
    lcrjax.impute(bank[1], progress=True)
    assert shares == [*(("learning", i / 7) for i in range(1, 8)), ("filling", 1)]


def test_a_bank_in_pieces_keeps_each_series_own_weights(waves):
    y, gamma = waves(1030, 2018)[1], np.linspace(1, 50, 1030)
    whole, some = (lcrjax.lcr(y[r], gamma=gamma[r], iterations=3).x for r in np.s_[:, ::103])
    np.testing.assert_allclose(whole[::103], some, atol=2e-3)


def test_parallel_gives_the_plain_result(waves):
    y = waves(3, 101, 600)[1]
    y[1, 7, 0] = np.inf
    gamma = np.linspace(1, 5, 101)
    solver = partial(lcrjax.lcr, gamma=gamma, observed=np.arange(600) % 7 > 0, iterations=5)
    chex.assert_trees_all_close(lcrjax.parallel(solver)(y), solver(y), rtol=1e-3)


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

    def work(item):
        started.append(item)
        np.linalg.svd(np.eye(100))
        if item == 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        map_on_cores(work, range(5000), "test", False)
    assert len(started) < 5000


def test_progress_is_shown_on_request(waves, capsys):
    lcrjax.parallel(lcrjax.lcr, progress=True)(waves(300, 600)[1], iterations=1)
    assert "solving" in capsys.readouterr().err
