"""The default model as a solver: fit and fill in one call, for a batch of banks."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike

from lcrjax.core import State, loop
from lcrjax.model.estimation import estimate
from lcrjax.model.fitted import group_shape
from lcrjax.model.group import blank, padded, padded_length
from lcrjax.model.learning import learn
from lcrjax.model.scaling import Units
from lcrjax.model.settings import Settings, Weights, read_settings, read_weights
from lcrjax.model.state import Learned, join_groups, split_groups
from lcrjax.solvers import arguments as check
from lcrjax.solvers.dispatch import Inputs, executor
from lcrjax.solvers.scaling import sanitise
from lcrjax.solvers.solution import TOLERANCE, Solution


def adaptive(
    y: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    eta: ArrayLike | None = None,
    tau: int | None = None,
    kernel: ArrayLike | None = None,
    sharpness: ArrayLike | None = None,
    blend: ArrayLike | None = None,
    period: int | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    state: Any = None,
) -> Solution:
    """Fit the default model to ``y`` and fill it: ``fit`` and ``fill`` as a solver.

    Around each sensor's calendar, on its warped scale, the problem is
    ``min ½·Σ|c|²/p + γ/2·‖ℓ ⋆ x‖² + η/2·‖P(x - y)‖²`` with ``c = UᵀFx``. The scale, the calendar,
    the basis U and the power p are learned from ``y`` first; gradients treat them as constants.
    More than 256 sensors are solved in groups of consecutive rows, so put related sensors next to
    each other, as ``impute`` does.

    Args:
        y: The data, ``(..., sensors, time)`` or one series, with NaN in its gaps.
        observed: Booleans; False marks more gaps.
        gamma: The weight of smoothness; by default 0.003.
        eta: The weight of the data; by default 1000.
        tau: The size of the Laplacian kernel; by default 1.
        kernel: The taps of any short kernel. It overrides ``tau``.
        sharpness: An exponent on the learned power; by default 1. Less flattens the spectrum.
        blend: How far each weekday departs from the daily profile. The default, 0.65, gives the
            pattern that was learned, and 0 none. It needs ``period``.
        period: The steps in a day, or in another cycle. It adds the calendar.
        iterations: The steps after the learning; by default 24 to 72, more for less data. With
            ``tol``, their limit; by default 2000.
        tol: Stop at this residual. Reverse-mode gradients need it left out.
        state: An earlier solution's ``state``: skip the learning, and go on from there.

    >>> import numpy as np
    >>> t = np.arange(200)
    >>> y = np.stack([np.sin(t / 5), 3 + 2 * np.sin(t / 5)])
    >>> x = adaptive(y, observed=np.stack([t > 9, t >= 0])).x
    >>> bool(abs(x - y).max() < 0.2)
    True
    """
    y = check.data(y, 1)
    ndim = min(y.ndim, 2)
    settings = read_settings(y.shape[-1], period=period, iterations=iterations, tol=tol)
    lead, length = y.shape[:-ndim], padded_length(y.shape[-1], settings.period)
    given = {"gamma": gamma, "eta": eta, "sharpness": sharpness, "blend": blend}
    weights = read_weights(given | {"tau": tau, "kernel": kernel}, length, lead, y.dtype)
    inputs: Inputs = {"y": y, **weights._asdict()}
    if observed is not None:
        inputs["observed"] = check.mask("observed", observed, y.shape)
    groups, size = group_shape(y.shape[-2] if ndim == 2 else 1)
    if state is not None:
        held = jax.tree.leaves(_memory(size, length, settings.period, y.dtype))
        expected = (*lead, groups * sum(a.size for a in held))
        if not isinstance(state, Learned) or state.memory.shape != expected:
            raise ValueError(
                "state must come from adaptive, on data of the same shape and period. "
                "Leave it out to learn afresh."
            )
        inputs |= {"memory": state.memory.astype(y.dtype), "count": state.steps}
    job = Adaptive(ndim, settings)
    if groups == 1:
        return executor.get()(job, inputs)
    return join_groups(executor.get()(job, split_groups(inputs)), y.shape[-2])


def _memory(sensors: int, length: int, period: int | None, dtype: DTypeLike) -> tuple:
    """Return a pattern of what a state holds: the units, the group and the iterate."""
    column = np.zeros((sensors, 1), dtype)
    v = np.broadcast_to(column[..., None], (sensors, 1, length))
    return Units(column.astype(np.int32), column), blank(sensors, period, dtype), v


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """The static choices of a solve with the default model."""

    ndim: int
    settings: Settings
    #: It tells a watch of no steps.
    steps = 1

    def chunk(self, shape: tuple[int, ...], dtype: DTypeLike, threaded: bool) -> int:
        """Take one problem at a time: each already fills the cache."""
        return 1

    def solve(self, inputs: Inputs, cpu: bool, watch: loop.Watch | None = None) -> Solution:
        """Solve a flat batch on one device."""
        inputs, valid = sanitise(inputs)
        batch = {k: jnp.broadcast_to(a, (len(valid), *a.shape[1:])) for k, a in inputs.items()}
        if not cpu:
            return jax.vmap(self._solve_problem)(batch, valid)
        return lax.map(lambda problem: self._solve_problem(*problem), (batch, valid))

    def _solve_problem(self, inputs: Inputs, valid: Array) -> Solution:
        shape, period = inputs["y"].shape, self.settings.period
        y = jnp.where(inputs.get("observed", True), inputs["y"], jnp.nan).reshape(-1, shape[-1])
        valid &= ~jnp.isinf(y).any()
        clock, state = lax.iota(jnp.int32, shape[-1]), None
        if "memory" in inputs:
            pattern = _memory(len(y), padded_length(shape[-1], period), period, y.dtype)
            with jax.numpy_dtype_promotion("standard"):
                units, group, v = ravel_pytree(pattern)[1](lax.stop_gradient(inputs["memory"]))
            state = State(v, inputs["count"])
        else:
            units = Units.of(lax.stop_gradient(y), y.dtype)
            group = learn(units.apply(y), clock, jnp.array(False), period)
        weights = Weights(*(inputs[name] for name in Weights._fields))
        found = estimate(
            group, weights, *padded(units.apply(y), clock, period), self.settings, False, state
        )
        with jax.numpy_dtype_promotion("standard"):
            memory = ravel_pytree((units, group, found.state.v))[0]
        residual, tol = jnp.where(valid, found.residual, jnp.nan), self.settings.tol
        return Solution(
            x=jnp.where(valid, units.undo(found.x[:, : len(clock)]).reshape(shape), jnp.nan),
            iterations=found.state.steps,
            residual=residual,
            converged=residual <= (TOLERANCE if tol is None else tol),
            objective=jnp.where(valid, found.objective, jnp.nan),
            history=None,
            state=Learned(memory, found.state.steps),
            params=weights._asdict(),
        )
