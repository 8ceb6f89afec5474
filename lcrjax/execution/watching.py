"""Follow long compiled loops from the host: show their progress, and stop them on Ctrl-C."""

import dataclasses
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from lcrjax.execution.threads import keeping_x64, pool_for, progress_bar

Result = TypeVar("Result")

_TICKS = 1000  # of the bar, for each run


@dataclasses.dataclass
class _Loop:
    bar: tqdm
    done: int = 0


# A program finds its bar by a traced ticket, so that one compilation serves every call.
_loops: dict[int, _Loop] = {}
_tickets = itertools.count()
_lock = threading.Lock()


def goes_on(ticket: Array, steps: int, done: Array) -> Array:
    """Report the steps done so far, from inside a loop, and say whether it is still wanted."""
    return jax.pure_callback(_report, jax.ShapeDtypeStruct((), bool), ticket, done / steps)


def _report(ticket: Any, share: Any) -> np.bool_:
    if (loop := _loops.get(int(np.asarray(ticket)))) is not None:
        before, loop.done = loop.done, max(int(_TICKS * np.asarray(share)), loop.done)
        with _lock:
            loop.bar.update(loop.done - before)
    return np.bool_(loop is not None)


def watched(
    runs: Sequence[Callable[[np.int32], Result]], label: str, progress: bool | None
) -> list[Result]:
    """Return each ``run(ticket)``. They work in threads, so that this one can take a signal."""

    def finish(job: tuple[Callable[[np.int32], Result], int]) -> Result:
        result = jax.block_until_ready(job[0](np.int32(job[1])))
        _report(job[1], 1.0)
        return result

    tickets = [next(_tickets) for _ in runs]
    with progress_bar(_TICKS * len(runs), label, progress) as bar, pool_for(len(runs)) as pool:
        _loops.update({ticket: _Loop(bar) for ticket in tickets})
        try:
            return list(pool.map(keeping_x64(finish), zip(runs, tickets, strict=True)))
        finally:
            for ticket in tickets:
                del _loops[ticket]
