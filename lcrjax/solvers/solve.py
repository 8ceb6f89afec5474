"""The LCR problem: scale it, choose its defaults, hand it to the loop, and report."""

import dataclasses
import math
from functools import partial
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
from lcrjax.solvers.dispatch import PER_CELL, Inputs
from lcrjax.solvers.scaling import Scaled, per_cell, sanitise, scale_data
from lcrjax.solvers.solution import TOLERANCE, Solution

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


class Posed(NamedTuple):
    """A flat batch that is ready for the loop.

    Attributes:
        inputs: The arguments that have no value per cell.
        valid: Which problems had no bad argument.
        data: The scaled data, packed.
        weights: The weights in effect.
        tables: What ``LCR.gain`` reads beside the coefficients.
    """

    inputs: Inputs
    valid: Array
    data: Scaled
    weights: _Weights
    tables: tuple[Array, ...]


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
        return cpu_chunk(shape[0], self.coupled(shape[1:]), self.flip, dtype, threaded)

    def solve(self, inputs: Inputs, cpu: bool, watch: loop.Watch | None = None) -> Solution:
        """Solve a flat batch on one device."""
        y = inputs["y"]
        shape = self.coupled(y.shape[1:])
        transform = (
            cpu_transform(len(y), shape, self.flip, y.dtype) if cpu else Fourier(shape, self.flip)
        )
        return self.solve_with(inputs, transform, watch)

    def coupled(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the axes that are transformed, for a problem of this shape."""
        return (math.prod(shape),) if self.vectorised else shape

    def solve_with(
        self, inputs: Inputs, transform: Transform, watch: loop.Watch | None = None
    ) -> Solution:
        """Solve a flat batch with this transform."""
        return self.conclude(*self.pose(inputs, transform), inputs["y"].shape, transform, watch)

    def pose(self, inputs: Inputs, transform: Transform) -> tuple[Posed, State]:
        """Return all that the steps need, and where they start."""
        inputs, valid = sanitise(inputs)
        shape = inputs["y"].shape
        layout = (len(inputs["y"]), -1) if self.vectorised else shape
        data = scale_data(inputs, layout, transform.reduce)
        weights = self._weights(inputs, data, transform)
        y, seen = transform.pack(data.y), transform.pack(data.seen)

        if "v" in inputs:
            v = transform.pack(inputs["v"].reshape(layout) / per_cell(data.unit, data.y))
            state = State(v, transform.spread(inputs["count"], v))
        elif self.accelerate:
            rows = data.y.reshape(shape), data.seen.reshape(shape), per_cell(data.mean, inputs["y"])
            start = by_rows(interpolate, *rows, cells=transform.block)
            state = init(transform.pack(start.reshape(layout)))
        else:
            state = init(y, y * transform.spread(data.unit / weights.lam, y))

        spectra = [
            transform.spectrum(inputs[name], axis)
            for name, axis in (("kernel", -1), ("spatial_kernel", -2))
            if name in inputs
        ]
        own = (
            transform.spread(a / weights.lam, transform.frequency(-1))
            for a in (math.sqrt(transform.size), weights.gamma)
        )
        given = {name: a for name, a in inputs.items() if name not in PER_CELL}
        return Posed(given, valid, data._replace(y=y, seen=seen), weights, (*own, *spectra)), state

    def conclude(
        self,
        posed: Posed,
        state: State,
        shape: tuple[int, ...],
        transform: Transform,
        watch: loop.Watch | None = None,
    ) -> Solution:
        """Take the steps from ``state``, and report in the units and the shape of the input."""
        inputs, valid, data, weights, _ = posed
        problem = self.splitting(posed, transform)
        objective = partial(self._objective, posed, transform)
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
            a = transform.unpack(a)
            return (a * per_cell(data.unit, a)).reshape(shape)

        whole = restore(x)
        return Solution(
            x=jnp.where(per_cell(valid, whole), whole, jnp.nan),
            iterations=count,
            residual=residual,
            converged=residual <= (TOLERANCE if self.tol is None else self.tol),
            objective=jnp.where(valid, objective(x) * data.unit, jnp.nan),
            history=None if end.history is None else end.history * unit[:, None],
            state=State(restore(end.state.v), count),
            params=self._params(inputs, data, weights),
        )

    def splitting(self, posed: Posed, transform: Transform) -> Splitting:
        """Return the problem for the loop."""
        data, (_, eta, lam, _) = posed.data, posed.weights

        def prox(u: Array) -> Array:
            return transform.filter(u, partial(self.gain, transform), *posed.tables)

        def project(misfit: Array) -> Array:
            distance = transform.total(jnp.square, misfit)
            radius = posed.inputs["epsilon"] / data.unit
            return transform.spread(ball_slack(distance, radius), data.y)

        slack = (
            project if "epsilon" in posed.inputs else transform.spread(lam / (lam + eta), data.y)
        )
        return Splitting(data.y, data.seen, prox, slack, RELAXATION if self.accelerate else 1.0)

    def gain(
        self, transform: Transform, c: Array, threshold: Array, stiffness: Array, *spectra: Array
    ) -> Array:
        """Return the factor by which the x-step scales each coefficient."""
        kept = shrinkage(transform.power(c), threshold) if self.l1 else jnp.ones_like(threshold)
        return kept * (1 / (1 + math.prod(spectra, start=stiffness))) if spectra else kept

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

    def _objective(self, posed: Posed, transform: Transform, x: Array) -> Array:
        (gamma, eta, *_), root = posed.weights, math.sqrt(transform.size)

        def penalty(c: Array, count: Array, *spectra: Array) -> Array:
            power = transform.power(c)
            terms = math.prod(spectra, start=transform.spread(gamma / 2, power)) * power
            return count * (terms + root * magnitude(power) if self.l1 else terms)

        def square(x: Array, y: Array, seen: Array) -> Array:
            return jnp.where(seen, x - y, 0) ** 2

        value = transform.measure(x, penalty, transform.multiplicity(), *posed.tables[2:])
        if "epsilon" in posed.inputs:
            return value
        misfit = transform.total(square, x, posed.data.y, posed.data.seen)
        return value + jnp.where(jnp.isinf(eta), 0, eta) / 2 * 2 ** sum(self.flip) * misfit

    def _params(self, inputs: Inputs, data: Scaled, weights: _Weights) -> dict[str, Array]:
        params = {k: a for k, a in inputs.items() if k in ("epsilon", "kernel", "spatial_kernel")}
        if "kernel" in inputs:
            params["gamma"] = weights.gamma / data.unit
        if "epsilon" not in inputs:
            params["eta"] = weights.eta / data.unit
        return {k: jnp.broadcast_to(a, (len(data.unit), *a.shape[1:])) for k, a in params.items()}
