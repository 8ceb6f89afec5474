"""Run pieces of work on host threads, with a prompt end on Ctrl-C."""

import collections
import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from lcrjax.backends.batch import Tick

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.lru_cache(1)
def _blas_libraries(modules: int) -> ThreadpoolController:
    """Looking for them takes milliseconds, and only a new import can bring another."""
    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """Limits BLAS to one thread. The limit is the process's, so the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limits = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            libraries = _blas_libraries(len(sys.modules))
            if any(library["num_threads"] > 1 for library in libraries.info()):
                self._limits.enter_context(libraries.limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


one_blas_thread = _OneBlasThread()


def map_on_cores(
    work: Callable[[Item, Tick], Result], items: Sequence[Item], tick: Tick
) -> Iterator[Result]:
    """Yield ``work`` of each item. Compiled programs release the GIL, so threads are enough.

    ``work`` reports shares of its own item. Once the caller has left, a report ends the work.
    """
    ended, lock = threading.Event(), threading.Lock()
    # JAX's context managers are local to a thread.
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def report(share: float) -> None:
        with lock:
            if ended.is_set():
                raise CancelledError
            tick(share / len(items))

    def in_thread(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(item, report)

    _keep_freed_blocks()
    pool = ThreadPoolExecutor(max(min(len(items), cores()), 1))
    try:
        futures = collections.deque(pool.submit(in_thread, item) for item in items)
        while futures:
            # Once Polars has been imported, Ctrl-C no longer ends a wait without a limit.
            if wait([futures[0]], timeout=0.1).done:
                yield futures.popleft().result()
    finally:
        ended.set()
        pool.shutdown(wait=False, cancel_futures=True)


def aligned_empty(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """Return an array on a 64-byte boundary, which JAX can adopt on a CPU without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _keep_freed_blocks() -> None:
    """Let the allocator reuse blocks of a few megabytes, and not fetch them anew for each call.

    glibc returns freed memory to the system unless it has seen a larger block freed, of at most
    32 MB. The page faults can add half to the time of a step.
    """
    np.empty(31 * 2**20, np.uint8)
