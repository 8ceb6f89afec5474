"""The default model's groups give one result in NumPy, compiled, and in batches."""

import contextlib
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lcrjax
from lcrjax import progress
from lcrjax.backends import groups, programs
from lcrjax.backends.threads import one_blas_thread
from lcrjax.model.process import group, learning


@pytest.mark.parametrize("width", [None, 2])
def test_compiled_groups_give_numpys_result(bank, monkeypatch, width):
    y = bank[1].copy()
    y[2, :170], y[3, 30:90] = np.nan, 55  # one borrows, and one is stuck
    monkeypatch.setattr(group, "GROUP", 2 if width else 6)
    plain = lcrjax.impute(y, period=24).filled
    monkeypatch.setattr(programs, "compiles", lambda cells: True)
    monkeypatch.setattr(groups, "at_once", lambda *_: width)
    np.testing.assert_allclose(lcrjax.impute(y, period=24).filled, plain, rtol=2e-3)


def test_a_small_bank_compiles_nothing(bank):
    """A listener hears every thread. The last line shows that it would have heard."""
    traces = []

    def note(event, *_, **__):
        traces.extend([event] * event.endswith("jaxpr_trace_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    result = lcrjax.impute(bank[1][:, :233], coverage=0.9)
    assert (traces, np.isfinite(result.upper).all()) == ([], True)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(jax.jit(lambda a: a + 1), 1.0).result()
    assert traces


def test_programs_of_old_shapes_are_freed():
    def double(a):
        return 2 * a

    shapes = jax.tree.structure((0,)), (1,)
    first = weakref.ref(programs._program(double, (), shapes, jax.default_backend()))
    for n in range(1, 35):
        assert programs.run(double, np.inf, np.ones(n, "f")).sum() == 2 * n
    assert first() is None


def test_an_accelerator_takes_as_many_groups_as_fit(monkeypatch):
    class Card:
        platform, memory_stats = "gpu", lambda _: {"bytes_limit": 10**10}

    monkeypatch.setattr(jax, "local_devices", lambda: [Card()])
    with jax.default_device(None):
        assert [groups.at_once(88, cells) for cells in (10**3, 10**6, 10**9)] == [88, 30, 1]


def test_a_full_device_gives_a_plain_message(bank, monkeypatch):
    def fail(*_, **__):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")

    monkeypatch.setattr(programs, "run", fail)
    with pytest.raises(MemoryError, match="ran out of memory"):
        lcrjax.impute(bank[1])


def test_nothing_returns_to_the_host_between_fit_and_fill(monkeypatch):
    monkeypatch.setattr(groups, "at_once", lambda *_: 3)
    both = jax.jit(lambda y: lcrjax.fill(lcrjax.fit(y, period=24), y, start=0))
    y = jax.ShapeDtypeStruct((600, 240), np.float32)
    text = jax.export.export(both, platforms=["cuda"])(y).mlir_module()
    assert "stablehlo.fft" in text
    assert "tensor<3x200x" in text
    assert not any(word in text for word in ("callback", "outfeed", "stablehlo.send", "xf64"))


def test_an_interrupt_ends_impute_at_once_and_starts_no_further_round(bank, monkeypatch):
    rounds, caught, one_round = [], threading.Event(), learning._round

    def interrupting(*arguments, **static):
        rounds.append(threading.current_thread())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        rounds.append(caught.wait(30))
        return one_round(*arguments, **static)

    monkeypatch.setattr(learning, "_round", interrupting)
    with pytest.raises(KeyboardInterrupt):
        lcrjax.impute(bank[1])
    caught.set()
    rounds[0].join()
    assert rounds[1:] == [True]


def test_impute_reports_each_group(bank, monkeypatch):
    shares = {"learning": [], "filling": []}
    monkeypatch.setattr(group, "GROUP", 2)
    monkeypatch.setattr(progress.tqdm, "update", lambda bar, share: shares[bar.desc].append(share))
    lcrjax.impute(bank[1], progress=True)
    for each in shares.values():
        assert [share for share in each if share] == pytest.approx([1 / 3] * 3)


def test_calls_that_overlap_give_blas_its_threads_back():
    def threads():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        first, second = contextlib.ExitStack(), contextlib.ExitStack()
        first.enter_context(one_blas_thread)
        second.enter_context(one_blas_thread)
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == {2}
