"""Follow one long compiled loop from the host: show its progress, and stop it on Ctrl-C."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from lcrjax.execution.threads import keeping_x64, progress_bar

# A program finds its bar by a traced ticket, so that one compilation serves every call.
_bars: dict[int, tqdm] = {}
_tickets = itertools.count()


def goes_on(ticket: Array, done: Array) -> Array:
    """Report the steps done so far, from inside a loop, and say whether it is still wanted."""
    return jax.pure_callback(_report, jax.ShapeDtypeStruct((), bool), ticket, done)


def _report(ticket: Any, done: Any) -> np.bool_:
    if (bar := _bars.get(int(np.asarray(ticket)))) is not None:
        bar.update(int(np.asarray(done)) - bar.n)
    return np.bool_(bar is not None)


def watched(run: Callable[[np.int32], Any], steps: int, label: str, progress: bool | None) -> Any:
    """Return ``run(ticket)``. It works in a thread, so that this one is free to take a signal."""
    ticket = np.int32(next(_tickets))
    with progress_bar(steps, label, progress) as bar, ThreadPoolExecutor(1) as pool:
        _bars[int(ticket)] = bar
        try:
            return pool.submit(
                keeping_x64(lambda t: jax.block_until_ready(run(t))), ticket
            ).result()
        finally:
            del _bars[int(ticket)]
