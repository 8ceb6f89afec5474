"""The compiled loop of gradient steps on a solver's weights."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcrjax.core.loop import iterate_watched
from lcrjax.execution.watching import goes_on, watched
from lcrjax.learning.portions import Params
from lcrjax.model.state import Learned
from lcrjax.solvers.dispatch import VECTORS
from lcrjax.solvers.solution import Solution

# Kernels are widened to the Laplacian of size 4, so that smaller sizes are special cases.
_TAPS = 9
# One unit of the optimiser is a factor of exp(unit) on a weight, and a share of their norm on taps.
_UNITS = {"kernel": 0.05, "spatial_kernel": 0.05, "sharpness": 0.1, "blend": 0.3}


@dataclasses.dataclass
class Descent:
    """Call it for the best weights on some rows, and the losses on the way."""

    model: Callable[..., Solution]
    score: Callable[[Array, Array], Array]
    optimizer: Any
    steps: int
    per_sensor: bool
    progress: bool | None

    def __call__(
        self, y: np.ndarray, weight: np.ndarray, start: Params, label: str
    ) -> tuple[Params, np.ndarray]:
        truth, train = np.where(weight > 0, y, 0), np.where(weight > 0, np.nan, y)
        first = self.model(train, **start)
        if not weight.any():  # a stretch of dead sensors
            return first.params, np.zeros(self.steps + 1, y.dtype)
        first_loss = self._error(first.x, jnp.asarray(truth), jnp.asarray(weight))
        if not np.isfinite(first_loss):
            raise ValueError("The loss is not finite at the start. Check start and loss.")
        base = _starting_point(first, y.shape, self.per_sensor)
        data = (
            train,
            truth,
            weight,
            {"state": first.state} if isinstance(first.state, Learned) else {},
        )
        descend = partial(self._descend, start, base, abs(float(first_loss)) or 1.0)
        program = jax.jit(descend).lower(data, np.int32(0)).compile()
        ((curve, path),) = watched([partial(program, data)], label, self.progress)
        losses = np.concatenate([[first_loss], curve])
        best = int(np.nanargmin(losses))
        return {k: a[best - 1] for k, a in path.items()} if best else first.params, losses

    def _error(self, x: Array, truth: Array, weight: Array) -> Array:
        return (self.score(jnp.where(weight > 0, x, 0), truth) * weight).sum() / weight.sum()

    def _descend(
        self, start: Params, base: Params, scale: float, data: tuple, ticket: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Return the loss and the weights before each step."""
        import optax

        train, truth, weight, fixed = data

        def relative(moves: dict[str, Array]) -> Array:
            x = self.model(train, **start | fixed | _moved(base, moves)).x
            return self._error(x, truth, weight) / scale

        def one_step(carry: tuple) -> tuple:
            moves, state = carry
            value, gradient = jax.value_and_grad(relative)(moves)
            gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
            extra = {"value": value, "grad": gradient, "value_fn": relative}
            updates, state = self.optimizer.update(gradient, state, moves, **extra)
            entry = value * scale, _moved(base, moves)
            return (optax.apply_updates(moves, updates), state), entry

        moves = {name: jnp.zeros_like(value) for name, value in base.items()}
        carry = moves, self.optimizer.init(moves)
        return iterate_watched(one_step, carry, self.steps, partial(goes_on, ticket, self.steps))[1]


def _starting_point(first: Solution, shape: tuple[int, ...], per_sensor: bool) -> dict[str, Any]:
    base = {}
    for name, value in first.params.items():
        array = np.asarray(value)
        if not per_sensor:
            each = array.reshape(-1, *array.shape[first.converged.ndim :])
            array = np.median(each, 0).astype(array.dtype)
        if name in VECTORS:
            room = min(_TAPS, shape[-1 if name == "kernel" else -2]) - array.shape[-1]
            array = np.pad(array, [(0, 0)] * (array.ndim - 1) + [(max(room // 2, 0),) * 2])
        base[name] = array
    return base


def _moved(base: dict[str, Any], moves: dict[str, Array]) -> dict[str, Array]:
    params = {}
    for name, value in base.items():
        move = moves[name] * _UNITS.get(name, 1.0)
        if name in VECTORS:
            # The taps keep their sum, or the kernel would pull the level towards zero.
            size = np.linalg.norm(value, axis=-1, keepdims=True)
            params[name] = value + size * (move - move.mean(-1, keepdims=True))
        else:
            finite = np.isfinite(value)
            params[name] = jnp.where(finite, np.where(finite, value, 0) * jnp.exp(move), value)
    return params
