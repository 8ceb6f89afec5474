"""Run pieces of work on host threads, with a progress bar and a prompt end on Ctrl-C."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def progress_bar(total: int, label: str, show: bool | None) -> tqdm:
    """Return a bar on standard error. With ``show=None`` it appears on a terminal, after 1 s."""
    return tqdm(
        total=total,
        desc=label,
        disable=None if show is None else not show,
        delay=1 if show is None else 0,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )


def keeping_x64(work: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """Carry this thread's precision into another: JAX's context managers are local to a thread."""
    x64 = jax.config.read("jax_enable_x64")

    def in_thread(item: Item) -> Result:
        with jax.enable_x64(x64):
            return work(item)

    return in_thread


def map_on_cores(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    label: str,
    progress: bool | None,
) -> list[Result]:
    """Return ``work`` of each item. Compiled programs release the GIL, so threads are enough."""
    with progress_bar(len(items), label, progress) as bar, pool_for(len(items)) as pool:
        futures = [pool.submit(keeping_x64(work), item) for item in items]
        for future in as_completed(futures):
            future.result()
            bar.update()
    return [future.result() for future in futures]


@contextlib.contextmanager
def pool_for(jobs: int, wait: bool = True) -> Iterator[ThreadPoolExecutor]:
    """Give this many jobs a thread each, up to one per core. Leaving drops those still waiting."""
    _keep_freed_blocks()
    pool = ThreadPoolExecutor(max(min(jobs, cores()), 1))
    try:
        yield pool
    finally:
        pool.shutdown(wait, cancel_futures=True)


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
