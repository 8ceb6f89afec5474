"""The LCR problem: scale it, choose its defaults, hand it to the loop, and report."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from lcrjax.core import Fourier, Splitting, State, init, loop
from lcrjax.core.blocks import by_rows
from lcrjax.core.interpolation import interpolate
from lcrjax.core.planning import cpu_chunk, cpu_transform
from lcrjax.core.proximal import ball_slack, magnitude, shrinkage
from lcrjax.core.transforms import Transform
from lcrjax.models.dispatch import Inputs
from lcrjax.models.scaling import Scaled, per_cell, sanitise, scale_data
from lcrjax.models.solution import TOLERANCE, Solution

#: Over-relaxation: 2 would double the speed on smooth terms, but never settles.
RELAXATION = 1.8
# Defaults, in units of √cells over the standard deviation. There the l1 term's threshold equals the
# size of a typical coefficient.
_GAMMA, _ETA = 2.0, 100.0
# The default λ follows the curvature of the l1 term, of both terms, or of the kernel's term alone.
# A smaller one settles long gaps sooner, a larger one the observed cells.
_LAM_L1, _LAM_BOTH, _LAM_KERNEL = 1.4, 0.14, 0.1


class _Weights(NamedTuple):
    """The weights for the scaled data, one for all problems or one each."""

    gamma: Array
    eta: Array
    lam: Array
    good_lam: Array


@dataclasses.dataclass(frozen=True)
class LCR:
    """The static choices of a solve of ``‖Fx‖₁ + γ/2·‖ℓ ⋆ x‖² + data term``."""

    ndim: int
    flip: tuple[bool, ...]
    l1: bool
    vectorised: bool
    accelerate: bool
    iterations: int
    tol: float | None
    history: bool

    @property
    def steps(self) -> int:
        """The most steps that a watch is told of."""
        return self.iterations

    def chunk(self, shape: tuple[int, ...], dtype: DTypeLike, threaded: bool) -> int:
        """Return how many problems of a flat batch a CPU should solve at a time."""
        return cpu_chunk(shape[0], self._coupled(shape[1:]), self.flip, dtype, threaded)

    def solve(self, inputs: Inputs, cpu: bool, watch: loop.Watch | None = None) -> Solution:
        """Solve a flat batch on one device."""
        y = inputs["y"]
        shape = self._coupled(y.shape[1:])
        transform = (
            cpu_transform(len(y), shape, self.flip, y.dtype) if cpu else Fourier(shape, self.flip)
        )
        return self.solve_with(inputs, transform, watch)

    def _coupled(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (math.prod(shape),) if self.vectorised else shape

    def solve_with(
        self, inputs: Inputs, transform: Transform, watch: loop.Watch | None = None
    ) -> Solution:
        """Solve a flat batch with this transform."""
        inputs, valid = sanitise(inputs)
        shape = inputs["y"].shape
        layout = (len(inputs["y"]), -1) if self.vectorised else shape
        data = scale_data(inputs, layout, transform.reduce)
        weights = self._weights(inputs, data, transform)
        problem, objective = self._splitting(inputs, data, weights, transform)

        if "v" in inputs:
            v = transform.pack(inputs["v"].reshape(layout) / per_cell(data.unit, data.y))
            state = State(v, transform.spread(inputs["count"], v))
        elif self.accelerate:
            rows = data.y.reshape(shape), data.seen.reshape(shape), per_cell(data.mean, inputs["y"])
            start = by_rows(interpolate, *rows, cells=transform.block)
            state = init(transform.pack(start.reshape(layout)))
        else:
            state = init(
                problem.y, problem.y * transform.spread(data.unit / weights.lam, problem.y)
            )

        # A large λ makes x and z agree early, however far they are from the minimiser.
        yardstick = lax.stop_gradient(data.std / jnp.maximum(weights.lam / weights.good_lam, 1))
        if self.tol is None:
            report = objective if self.history else None
            end = loop.run(problem, transform, state, self.iterations, report, watch)
        else:
            target = (self.tol * yardstick) ** 2
            end = loop.run_until(problem, transform, state, self.iterations, target, watch)

        valid = valid & data.finite & ~jnp.isnan(end.mismatch)
        # Tied to the mismatch, what follows comes last, in memory that the loop has left.
        corner = end.x[(slice(1),) * end.x.ndim]
        x = lax.dynamic_update_slice(end.x, corner * valid.any(), (0,) * end.x.ndim)
        unit = jnp.where(valid, data.unit, jnp.nan)
        residual = jnp.where(valid, magnitude(end.mismatch) / yardstick, jnp.nan)
        count = jnp.broadcast_to(end.state.steps.reshape(-1), valid.shape)

        def restore(a: Array) -> Array:
            a = transform.unpack(a) * per_cell(data.unit, data.y)
            return a.reshape(shape)

        return Solution(
            x=jnp.where(per_cell(valid, inputs["y"]), restore(x), jnp.nan),
            iterations=count,
            residual=residual,
            converged=residual <= (TOLERANCE if self.tol is None else self.tol),
            objective=jnp.where(valid, objective(x) * data.unit, jnp.nan),
            history=None if end.history is None else end.history * unit[:, None],
            state=State(restore(end.state.v), count),
            params=self._params(inputs, data, weights),
        )

    def _weights(self, inputs: Inputs, data: Scaled, transform: Transform) -> _Weights:
        typical = math.sqrt(transform.size) / data.std

        def given(name: str, default: Array) -> Array:
            # Without the l1 term only the weights' ratios matter, but the same units do no harm.
            return inputs[name] * data.unit if name in inputs else default

        gamma = given("gamma", _GAMMA * typical) if "kernel" in inputs else 0 * typical
        stiffness = gamma
        for name in ("kernel", "spatial_kernel"):
            if name in inputs:
                stiffness = stiffness * (inputs[name] ** 2).sum(-1)
        if self.l1:
            good = typical * (_LAM_L1 + _LAM_BOTH * magnitude(stiffness / typical))
        else:
            good = jnp.where(stiffness > 0, _LAM_KERNEL * stiffness, typical)
        return _Weights(gamma, given("eta", _ETA * typical), given("lam", good), good)

    def _splitting(
        self, inputs: Inputs, data: Scaled, weights: _Weights, transform: Transform
    ) -> tuple[Splitting, Callable[[Array], Array]]:
        """Return the problem for the loop, and its objective."""
        y, seen = transform.pack(data.y), transform.pack(data.seen)
        gamma, eta, lam, _ = weights
        root, spread = math.sqrt(transform.size), transform.spread
        spectra = [
            transform.spectrum(inputs[name], axis)
            for name, axis in (("kernel", -1), ("spatial_kernel", -2))
            if name in inputs
        ]

        def gain(c: Array, threshold: Array, stiffness: Array, *spectra: Array) -> Array:
            kept = shrinkage(transform.power(c), threshold) if self.l1 else jnp.ones((), y.dtype)
            return kept * (1 / (1 + math.prod(spectra, start=stiffness))) if spectra else kept

        def prox(u: Array) -> Array:
            own = (spread(a / lam, transform.frequency(-1)) for a in (root, gamma))
            return transform.filter(u, gain, *own, *spectra)

        def project(misfit: Array) -> Array:
            distance = transform.total(jnp.square, misfit)
            return spread(ball_slack(distance, inputs["epsilon"] / data.unit), y)

        def penalty(c: Array, count: Array, *spectra: Array) -> Array:
            power = transform.power(c)
            terms = math.prod(spectra, start=spread(gamma / 2, power)) * power
            return count * (terms + root * magnitude(power) if self.l1 else terms)

        def objective(x: Array) -> Array:
            value = transform.measure(x, penalty, transform.multiplicity(), *spectra)
            if "epsilon" in inputs:
                return value
            misfit = transform.total(lambda x, y, seen: jnp.where(seen, x - y, 0) ** 2, x, y, seen)
            return value + jnp.where(jnp.isinf(eta), 0, eta) / 2 * 2 ** sum(self.flip) * misfit

        slack = project if "epsilon" in inputs else spread(lam / (lam + eta), y)
        return Splitting(y, seen, prox, slack, RELAXATION if self.accelerate else 1.0), objective

    def _params(self, inputs: Inputs, data: Scaled, weights: _Weights) -> dict[str, Array]:
        params = {k: a for k, a in inputs.items() if k in ("epsilon", "kernel", "spatial_kernel")}
        if "kernel" in inputs:
            params["gamma"] = weights.gamma / data.unit
        if "epsilon" not in inputs:
            params["eta"] = weights.eta / data.unit
        return {k: jnp.broadcast_to(a, (len(data.y), *a.shape[1:])) for k, a in params.items()}
