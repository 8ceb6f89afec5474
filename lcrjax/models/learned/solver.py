"""The adaptive model as a solver."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike

from lcrjax.core import Fourier, Splitting, State, kernel_spectrum, loop
from lcrjax.core.blocks import reduce
from lcrjax.core.planning import fast_length
from lcrjax.core.proximal import magnitude
from lcrjax.models import arguments as check
from lcrjax.models.dispatch import Inputs, executor
from lcrjax.models.learned import days, rounds
from lcrjax.models.learned.basis import filtered, rotate, spectrum
from lcrjax.models.learned.groups import Learned, group_shape, join_groups, split_groups
from lcrjax.models.scaling import sanitise, scale_data
from lcrjax.models.solution import TOLERANCE, Solution
from lcrjax.models.solve import RELAXATION

_DEFAULTS = {"gamma": 0.003, "eta": 1000.0, "sharpness": 1.0, "blend": 0.65}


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
    """Solve LCR with a learned basis across sensors and a learned weight for each coefficient.

    On standardised sensors, the problem is ``min ½·Σ|c|²/p + γ/2·‖ℓ ⋆ x‖² + η/2·‖P(x - y)‖²``,
    where ``c = UᵀFx``. The basis U and the power p are learned from ``y`` first; gradients treat
    them as constants. More than 256 sensors are solved in groups of consecutive rows, so put
    related sensors next to each other, as ``impute`` does.

    Args:
        y: The data, ``(..., sensors, time)`` or one series, with NaN in its gaps.
        observed: Booleans; False marks more gaps.
        gamma: The weight of smoothness; by default 0.003.
        eta: The weight of the data; by default 1000.
        tau: The size of the Laplacian kernel; by default 1.
        kernel: The taps of any short kernel. It overrides ``tau``.
        sharpness: An exponent on the learned power; by default 1. Less flattens the spectrum.
        blend: The share of the solve by days in the result; by default 0.65. It needs ``period``.
        period: The steps in a day, or in another cycle. It adds a solve that learns which days
            are alike, for two sensors or more and up to 512 days.
        iterations: The steps after the learning; by default 20, or at most 2000 with ``tol``.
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
    ndim, tol = min(y.ndim, 2), check.tolerance(tol)
    lead = y.shape[:-ndim]
    job = Adaptive(
        ndim=ndim,
        period=None if period is None else check.count("period", period, 2),
        iterations=check.iterations(iterations, tol, 20),
        tol=tol,
    )
    inputs: Inputs = {"y": y}
    for name, value in zip(_DEFAULTS, (gamma, eta, sharpness, blend), strict=True):
        inputs[name] = check.weight(
            name, _DEFAULTS[name] if value is None else value, lead, y.dtype
        )
    steps = job.padded(y.shape[-1])
    inputs["kernel"] = check.kernel("", 1 if tau is None else tau, kernel, steps, lead, y.dtype)
    if observed is not None:
        inputs["observed"] = check.mask("observed", observed, y.shape)
    groups, size = group_shape(y.shape[-2] if ndim == 2 else 1)
    if state is not None:
        model = jax.eval_shape(lambda: rounds.blank(size, steps, y.dtype))
        expected = (*lead, groups * sum(a.size for a in model))
        if not isinstance(state, Learned) or state.memory.shape != expected:
            raise ValueError(
                "state must come from adaptive, on data of the same shape and period. "
                "Leave it out to learn afresh."
            )
        inputs |= {"memory": state.memory.astype(y.dtype), "count": state.steps}
    if groups == 1:
        return executor.get()(job, inputs)
    return join_groups(executor.get()(job, split_groups(inputs)), y.shape[-2])


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """The static choices of a solve with the adaptive model."""

    ndim: int
    period: int | None
    iterations: int
    tol: float | None

    def padded(self, steps: int) -> int:
        """Add unobserved steps, so that the ends need not meet and harmonics fall on bins."""
        if self.period and self.period < steps:
            days = (steps + self.period // 2) // self.period + 1
            whole = days if days <= 32 else fast_length(days)
            return whole * self.period
        return fast_length(max(2 * steps, 16) if steps < 1000 else steps + steps // 16)

    def chunk(self, shape: tuple[int, ...], dtype: DTypeLike, threaded: bool) -> int:
        """Take one problem at a time: each already fills the cache."""
        return 1

    @property
    def steps(self) -> int:
        """The most steps that a watch is told of."""
        return rounds.STEPS + self.iterations + days.STEPS * bool(self.period)

    def solve(self, inputs: Inputs, cpu: bool, watch: loop.Watch | None = None) -> Solution:
        """Solve a flat batch on one device. Only a single problem is watched."""
        inputs, valid = sanitise(inputs)
        batch = {k: jnp.broadcast_to(a, (len(valid), *a.shape[1:])) for k, a in inputs.items()}
        if len(valid) > 1:
            return jax.vmap(self._solve_problem)(batch, valid)
        alone = self._solve_problem({k: a[0] for k, a in batch.items()}, valid[0], watch)
        return jax.tree.map(lambda a: a[None], alone)

    def _solve_problem(
        self, inputs: Inputs, valid: Array, watch: loop.Watch | None = None
    ) -> Solution:
        shape = inputs["y"].shape
        sensors, steps = shape[0] if self.ndim == 2 else 1, shape[-1]
        data = scale_data(inputs, (sensors, steps), reduce)
        z = jnp.where(data.seen, (data.y - data.mean[:, None]) / data.std[:, None], 0)
        varies = abs(lax.stop_gradient(z)).max(1, keepdims=True) > 1e-3
        padding = [(0, 0), (0, self.padded(steps) - steps)]
        z, seen = jnp.pad(jnp.where(varies, z, 0), padding), jnp.pad(data.seen & varies, padding)
        x, memory, mismatch, objective, count = self._solve_standardised(inputs, z, seen, watch)
        x = jnp.where(varies, x[:, :steps], 0)
        x = (x * data.std[:, None] + data.mean[:, None]) * data.unit[:, None]
        valid = valid & data.finite.all()
        residual = jnp.where(valid, magnitude(mismatch), jnp.nan)
        count = count + inputs.get("count", 0)
        return Solution(
            x=jnp.where(valid, x.reshape(shape), jnp.nan),
            iterations=count,
            residual=residual,
            converged=residual <= (TOLERANCE if self.tol is None else self.tol),
            objective=jnp.where(valid, objective, jnp.nan),
            history=None,
            state=Learned(memory, count),
            params={name: inputs[name] for name in (*_DEFAULTS, "kernel")},
        )

    def _solve_standardised(
        self, weights: Inputs, y: Array, seen: Array, watch: loop.Watch | None
    ) -> tuple[Array, ...]:
        memory = weights.get("memory")
        alive, steps = seen.any(1), y.shape[1]
        if memory is None:
            model = rounds.learn(lax.stop_gradient(y), seen, alive, watch)
        else:
            model = ravel_pytree(rounds.blank(len(y), steps, y.dtype))[1](lax.stop_gradient(memory))
        eta, lam = weights["eta"], rounds.penalty(model.power)
        roughness = weights["gamma"] * kernel_spectrum(weights["kernel"], steps)[None]
        weight = jnp.exp(-weights["sharpness"] * jnp.log(model.power)) + roughness
        gain, transform = lam / (lam + weight), Fourier(y.shape)
        problem = Splitting(
            y[None],
            seen[None],
            lambda u: filtered(model.bases, gain, u),
            lam / (lam + eta),
            RELAXATION,
        )
        start = State(model.v, jnp.ones((), jnp.int32))
        watch = loop.after(watch, rounds.STEPS)
        if self.tol is None:
            end = loop.run(problem, transform, start, self.iterations, watch=watch)
        else:
            target = jnp.array(self.tol**2)
            end = loop.run_until(problem, transform, start, self.iterations, target, watch)

        x = end.x[0]
        power = (rotate(model.bases, spectrum(x[None])) ** 2).sum((1, 2))
        misfit = jnp.where(jnp.isinf(eta), 0, eta) * (jnp.where(seen, x - y, 0) ** 2).sum()
        objective = ((power * weight * transform.multiplicity()[0]).sum() + misfit) / 2
        if self.period and len(y) > 1 and 2 < steps / self.period <= days.MOST_DAYS:
            by_days = days.refill(x, seen, self.period, loop.after(watch, self.iterations))
            x = x + weights["blend"] * (by_days - x)
        memory = ravel_pytree(model._replace(v=end.state.v))[0]
        return x, memory, end.mismatch[0], objective, end.state.steps.max() - 1
