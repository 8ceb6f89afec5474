"""The default model as a solver: fit and fill in one call, for a batch of banks."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from lcrjax.backends.batch import Cells, Tick
from lcrjax.backends.mesh import automatically
from lcrjax.model.problem import Adaptive, Learned, memory_like
from lcrjax.model.process.group import group_shape, padded_length
from lcrjax.model.state.settings import read_settings, read_weights
from lcrjax.solvers import arguments as check
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.solver import P, Solver


class _Grouped(Solver[P]):
    """Solves a large bank's groups as separate problems."""

    def run(self, batch: Any, mesh: Mesh | None = None, tick: Tick = lambda _: None) -> Solution:
        sensors = batch.cells.y.shape[-2] if batch.ndim == 2 else 1
        if group_shape(sensors)[0] == 1:
            return super().run(batch, mesh, tick)
        parts = super().run(automatically(_split, None, jax.device_put(batch)), mesh, tick)
        return automatically(lambda found: _join(found, sensors), batch.cells.y, parts)


@_Grouped
def adaptive(
    y: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    eta: ArrayLike | None = None,
    tau: int | None = None,
    kernel: ArrayLike | None = None,
    sharpness: ArrayLike | None = None,
    blend: ArrayLike | None = None,
    kernel_shift: ArrayLike | None = None,
    tilt: ArrayLike | None = None,
    period: int | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    state: Any = None,
) -> Adaptive:
    """Fit the default model to ``y`` and fill it: ``fit`` and ``fill`` as a solver.

    Around each sensor's calendar, on its warped scale, the problem is
    ``min ½·Σ|c|²/p + γ/2·‖ℓ ⋆ x‖² + η/2·Σ w·(x - y)²`` with ``c = UᵀFx``. The scale, the
    calendar, the basis U and the power p are learned from ``y`` first. Gradients treat them as
    constants, so that in ``y`` is exact only with a ``state``.
    More than 256 sensors are solved in groups of consecutive rows, so put related sensors next to
    each other, as ``impute`` does.

    Args:
        y: The data, ``(..., sensors, time)`` or one series, with NaN in its gaps.
        observed: Booleans; False marks more gaps.
        weights: The confidence in each cell; 0 is a gap. The learning counts all others fully.
        gamma: The weight of smoothness; by default 0.003.
        eta: The weight of the data; by default 1000.
        tau: The size of the Laplacian kernel; by default 1.
        kernel: The taps of any short kernel. It overrides ``tau``.
        sharpness: An exponent on the learned power; by default 1. Less flattens the spectrum.
        blend: How far each weekday departs from the daily profile. The default, 0.65, gives the
            pattern that was learned, and 0 none. It needs ``period``.
        kernel_shift: Added to the weight that the learned kernels have earned, which lies between
            0 and 0.55. More than 48 sensors have none.
        tilt: The logarithms of four factors on the power, at cycles of 250, 50, 10 and 2 steps.
        period: The steps in a day, or in another cycle. It adds the calendar.
        iterations: The steps after the learning; by default 20 to 40, more for less data. With
            ``tol``, their limit; by default 2000.
        tol: Stop at this residual. Derivatives are then those of the minimiser.
        state: An earlier solution's ``state``: skip the learning, and go on from there.

    >>> import numpy as np
    >>> t = np.arange(200)
    >>> y = np.stack([np.sin(t / 5), 3 + 2 * np.sin(t / 5)])
    >>> x = adaptive(y, observed=np.stack([t > 9, t >= 0])).x
    >>> bool(abs(x - y).max() < 0.2)
    True
    """
    data = check.data(y, 1)
    ndim, steps = min(data.ndim, 2), data.shape[-1]
    settings = read_settings(steps, period=period, iterations=iterations, tol=tol)
    lead, length = data.shape[:-ndim], padded_length(steps, settings.period)
    given = {"gamma": gamma, "eta": eta, "sharpness": sharpness, "blend": blend}
    given |= {"tau": tau, "kernel": kernel, "kernel_shift": kernel_shift, "tilt": tilt}
    numbers = read_weights(given, length, lead, data.dtype)
    if state is not None:
        groups, size = group_shape(data.shape[-2] if ndim == 2 else 1)
        held = jax.tree.leaves(memory_like(size, length, settings.period, data.dtype))
        expected = (*lead, groups * sum(a.size for a in held))
        if not isinstance(state, Learned) or state.memory.shape != expected:
            raise ValueError(
                "state must come from adaptive, on data of the same shape and period. "
                "Leave it out to learn afresh."
            )
        state = state._replace(memory=state.memory.astype(data.dtype))
    return Adaptive(check.cells(data, observed, weights), numbers, state, ndim, settings)


@jax.jit
def _split(batch: Adaptive) -> Adaptive:
    """Give every array one more leading axis, for the groups."""
    *lead, sensors, steps = shape = batch.cells.y.shape
    groups, size = group_shape(sensors)
    padding = [(0, 0)] * len(lead) + [(0, groups * size - sensors), (0, 0)]

    def split(a: Array) -> Array:
        empty = False if a.dtype == bool else np.nan
        a = jnp.pad(jnp.broadcast_to(a, shape), padding, constant_values=empty)
        return a.reshape(*lead, groups, size, steps)

    cells: Cells = jax.tree.map(split, batch.cells)
    weights, state = jax.tree.map(
        lambda a: jnp.expand_dims(a, len(lead)), (batch.weights, batch.state)
    )
    state = state and state._replace(memory=state.memory.reshape(*lead, groups, -1))
    return dataclasses.replace(batch, cells=cells, weights=weights, state=state)


@functools.partial(jax.jit, static_argnums=1)
def _join(parts: Solution, sensors: int) -> Solution:
    """Return one solution for each bank."""
    *lead, _, _, steps = parts.x.shape
    x, count = parts.x.reshape(*lead, -1, steps)[..., :sensors, :], parts.iterations.max(-1)
    failed = jnp.isnan(parts.residual).any(-1)
    return Solution(
        x=jnp.where(failed[..., None, None], jnp.nan, x),
        iterations=count,
        residual=jnp.where(failed, jnp.nan, parts.residual.max(-1)),
        converged=parts.converged.all(-1),
        objective=parts.objective.sum(-1),
        history=None,
        state=Learned(parts.state.memory.reshape(*lead, -1), count),
        params={name: jnp.take(a, 0, len(lead)) for name, a in parts.params.items()},
    )
