"""One ADMM step of a vast matrix on a CPU: in place, in passes over blocks that fit the cache.

One program would stream the whole matrix through memory a dozen times a step, into buffers that the
system must map anew for each call. That is twice as slow, and takes a gigabyte more.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lcrjax.backends.batch import Grid
from lcrjax.backends.threads import aligned_empty, map_on_cores
from lcrjax.core import State, loop
from lcrjax.core.admm import ADMM
from lcrjax.core.transforms import times

#: From this many cells, a matrix is solved so.
VAST = 2**24
# Fewer cells stay in the cache; more repay the calls.
_BLOCK = 2**20


def suits_grid(grid: Grid) -> bool:
    """Say whether a problem has the two passes, and is large enough."""
    return len(grid.shape) == 2 and not any(grid.flip) and math.prod(grid.shape) >= VAST


def suits_method(method: loop.Method, schedule: loop.Schedule) -> bool:
    """Say whether its steps need no sum over the whole matrix."""
    return isinstance(method, ADMM) and method.objective.radius is None and not schedule.history


class Passes:
    """The steps of one problem, whose transform is ``Fourier``."""

    def __init__(self, method: loop.Method, state: State) -> None:
        from scipy import fft

        whole: Any = jax.tree.map(np.asarray, method)
        self._on_rows, self._on_columns = (
            dataclasses.replace(whole, objective=dataclasses.replace(whole.objective, **unused))
            for unused in ({"l1": None, "stiffness": ()}, dict.fromkeys(("y", "seen", "weights")))
        )
        self._v: Any = aligned_empty(state.v.shape, state.v.dtype)
        self._steps: Any = np.asarray(state.steps)
        self._v[...] = state.v
        _, rows, length = self._v.shape
        self._spectra = np.empty((1, rows, length // 2 + 1), np.result_type(self._v, 1j))

        def forward(own: slice) -> None:
            u = _argument(_cut(self._on_rows, 1, own), State(self._v[:, own], self._steps))
            self._spectra[:, own] = fft.rfft(np.asarray(u))

        _sweep(forward, rows, length)

    def state(self) -> State:
        """Return the state, which the next step overwrites."""
        return State(jax.device_put(self._v, may_alias=True), jax.device_put(self._steps))

    def step(self, report: bool = False) -> Any:
        """Take a step. With ``report``, return its estimate and its residual."""
        from scipy import fft

        v, spectra = self._v, self._spectra
        estimate = aligned_empty(v.shape, v.dtype) if report else None

        def across(own: slice) -> None:
            c = aligned_empty(spectra[..., own].shape, spectra.dtype)
            c[...] = spectra[..., own]
            c = fft.fft(c, axis=1, overwrite_x=True)
            c *= np.asarray(_gain(_cut(self._on_columns, 2, own), c))
            spectra[..., own] = fft.ifft(c, axis=1, overwrite_x=True)

        def along(own: slice) -> Any:  # it ends this step, and begins the next
            x, old = fft.irfft(spectra[:, own], v.shape[2]), State(v[:, own], self._steps)
            found = map(np.asarray, _following(_cut(self._on_rows, 1, own), old, x, report))
            v[:, own], spectra[:, own] = next(found), fft.rfft(next(found))
            if estimate is not None:
                estimate[:, own] = next(found)
            return next(found, None)

        _sweep(across, spectra.shape[2], v.shape[1])
        shares = _sweep(along, *v.shape[1:])
        self._steps = self._steps + np.int32(1)
        if estimate is None:
            return None
        return jax.device_put((estimate, np.linalg.norm(shares, axis=0)), may_alias=True)


def _sweep(visit: Callable[[slice], Any], count: int, cells: int) -> list[Any]:
    width = max(_BLOCK // cells // 16, 1) * 16  # the FFT takes several lines at once
    blocks = [slice(first, first + width) for first in range(0, count, width)]
    return list(map_on_cores(lambda own, _: visit(own), blocks, lambda _: None))


def _cut(method: ADMM, axis: int, own: slice) -> ADMM:
    index = (slice(None),) * axis + (own,)
    return jax.tree.map(lambda a: a[index] if a.ndim == 3 and a.shape[axis] > 1 else a, method)


@jax.jit
def _argument(method: ADMM, state: State) -> jax.Array:
    return method.around(lambda u: u, state)[1]


@jax.jit
def _gain(method: ADMM, c: jax.Array) -> jax.Array:
    return method.gain(times(c, method.objective.transform.size**-0.5))


@functools.partial(jax.jit, static_argnums=3)
def _following(method: ADMM, state: State, x: jax.Array, report: bool) -> tuple[jax.Array, ...]:
    new, estimate, residual = method.step(state, lambda _: x)
    return (new.v, _argument(method, new), estimate, residual)[: 4 if report else 2]
