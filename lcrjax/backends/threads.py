"""Run pieces of work on host threads, with a prompt end on Ctrl-C."""

import collections
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

from lcrjax.backends.batch import Tick

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
