"""Learn a solver's weights by gradient, through its unrolled iterations."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lcrjax.core.loop import iterate_watched
from lcrjax.execution.watching import goes_on, watched
from lcrjax.learning.holdout import hold_out, importance
from lcrjax.models import arguments as check
from lcrjax.models.dispatch import VECTORS
from lcrjax.models.learned.groups import Learned
from lcrjax.models.recipes import lcr
from lcrjax.models.solution import Solution

# Kernels are widened to the Laplacian of size 4, so that smaller sizes are special cases.
_TAPS = 9
# One unit of the optimiser is a factor of exp(unit) on a weight, and a share of their norm on taps.
_UNITS = {"kernel": 0.05, "spatial_kernel": 0.05, "sharpness": 0.1, "blend": 0.3}
# The rate stays high enough to travel from a far start, and falls over this many last steps.
_RATE, _SETTLING = 0.5, 25
# Shared weights are learned on at most this many cells, since a gradient stores about 25 copies.
_MOST_CELLS = 2**22


class Tuned(NamedTuple):
    """The result of ``tune``.

    Attributes:
        params: Keywords for the model: the best that were seen, the start included.
        losses: The held-out loss at the start, and then before each step.
    """

    params: dict[str, Any]
    losses: np.ndarray


def tune(
    y: ArrayLike,
    *,
    model: Callable[..., Solution] = lcr,
    start: Mapping[str, Any] | None = None,
    hidden: ArrayLike | None = None,
    per_sensor: bool = False,
    loss: Callable[[Array, Array], Array] | None = None,
    optimizer: Any = None,
    steps: int = 40,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuned:
    """Hide observed cells, and learn the weights and taps that fill them best.

    It learns whatever the model reports in ``Solution.params``, except zeros and infinities.

    Args:
        y: The data, with time last and NaN in its gaps.
        model: Any solver without ``tol``. Bind its other keywords with ``functools.partial``.
        start: Keywords to start from, in place of the model's defaults.
        hidden: The cells to hold out. By default, about 8% in the shape of the data's own gaps.
        per_sensor: Learn one set for each problem (each series, for ``lcr``), not one for all.
        loss: A function of ``(estimate, truth)`` with one value per cell, such as
            ``optax.huber_loss``. By default, the squared error.
        optimizer: An optax optimiser, which works on the weights' logarithms. By default, Adam.
        steps: The number of gradient steps.
        seed: Picks the held-out cells.
        progress: Show a bar. By default, on a terminal.
    """
    import optax  # here, since it takes as long to load as JAX does

    y, start = np.asarray(check.data(y, 1)), dict(start or {})
    steps = check.count("steps", steps, 1)
    if np.isinf(y).any():
        raise ValueError(
            f"y is infinite at {np.argwhere(np.isinf(y))[0].tolist()}. Use NaN for a gap."
        )
    bound = getattr(model, "keywords", {}) | start
    if bound.get("tol") is not None:
        raise ValueError(
            "tol stops early, which has no gradient. Give the model iterations instead."
        )
    if bound.get("observed") is not None:
        y = np.where(check.mask("observed", bound["observed"], y.shape), y, np.nan)
    given = (
        None if hidden is None else np.broadcast_to(check.mask("hidden", hidden, y.shape), y.shape)
    )
    part, growth = _affordable_part(model, y, start, per_sensor)
    start = _rescale(start, 1 / growth)
    y, weight = y[part], _weights(y[part], None if given is None else given[part], seed)
    truth, train = np.where(weight > 0, y, 0), np.where(weight > 0, np.nan, y)
    score = loss or optax.squared_error

    def error(x: Array, truth: Array, weight: Array) -> Array:
        return (score(jnp.where(weight > 0, x, 0), truth) * weight).sum() / weight.sum()

    first = model(train, **start)
    first_loss = error(first.x, jnp.asarray(truth), jnp.asarray(weight))
    if not np.isfinite(first_loss):
        raise ValueError("The loss is not finite at the start. Check start and loss.")
    base = _starting_point(first, y.shape, per_sensor)
    fixed = {"state": first.state} if isinstance(first.state, Learned) else {}
    settle = optax.cosine_decay_schedule(_RATE, min(steps, _SETTLING), 0.05)
    rate = optax.join_schedules([lambda _: _RATE, settle], [max(steps - _SETTLING, 0)])
    optimizer = optax.with_extra_args_support(optimizer or optax.adam(rate, 0.7, 0.8, 1e-12))

    def descend(data: tuple, ticket: Array) -> tuple[Array, dict[str, Array]]:
        train, truth, weight, fixed = data

        def relative(moves: dict[str, Array]) -> Array:
            x = model(train, **start | fixed | _moved(base, moves)).x
            return error(x, truth, weight) / scale

        def one_step(carry: tuple) -> tuple:
            moves, state = carry
            value, gradient = jax.value_and_grad(relative)(moves)
            gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
            extra = {"value": value, "grad": gradient, "value_fn": relative}
            updates, state = optimizer.update(gradient, state, moves, **extra)
            entry = value * scale, _moved(base, moves)
            return (optax.apply_updates(moves, updates), state), entry

        moves = {name: jnp.zeros_like(value) for name, value in base.items()}
        carry = moves, optimizer.init(moves)
        return iterate_watched(one_step, carry, steps, partial(goes_on, ticket, steps))[1]

    scale = abs(float(first_loss)) or 1.0
    data = train, truth, weight, fixed
    program = jax.jit(descend).lower(data, np.int32(0)).compile()
    ((curve, path),) = watched([partial(program, data)], "tuning", progress)
    losses = np.concatenate([[first_loss], curve])
    best = int(np.nanargmin(losses))
    found = {k: a[best - 1] for k, a in path.items()} if best else first.params
    return Tuned(_rescale(start | {k: compact(k, a) for k, a in found.items()}, growth), losses)


def compact(name: str, value: ArrayLike) -> Any:
    """Return one number, or one kernel, if every problem has the same."""
    array = np.asarray(value)
    each = array.reshape(-1, *array.shape[array.ndim - (name in VECTORS) :])
    array = each[0] if (each == each[:1]).all() else array
    return array if array.ndim else array.item()


def _affordable_part(
    model: Callable[..., Solution], y: np.ndarray, start: dict[str, Any], per_sensor: bool
) -> tuple[tuple[slice, ...], float]:
    """Return the first rows of a large bank, and how much the weights grow from them to all."""
    if y.size <= _MOST_CELLS or y.ndim == 1 or per_sensor:
        return (slice(None),), 1.0
    rows = max(_MOST_CELLS * len(y) // y.size, 1)
    shapes = jax.eval_shape(lambda a: model(a, **start), y[:rows])
    coupled = shapes.converged.ndim == 0 and not isinstance(shapes.state, Learned)
    return (slice(rows),), (len(y) / rows) ** 0.5 if coupled else 1.0


def _rescale(params: dict[str, Any], growth: float) -> dict[str, Any]:
    """The l1 term grows with the root of a problem's cells, and these must keep pace."""
    grows = ("gamma", "eta", "epsilon", "lam") if growth != 1 else ()
    return {k: a * growth if k in grows and a is not None else a for k, a in params.items()}


def _weights(y: np.ndarray, hidden: np.ndarray | None, seed: int) -> np.ndarray:
    gap = np.isnan(y).reshape(-1, y.shape[-1])
    weight = np.zeros(gap.shape, y.dtype)
    if hidden is None:
        hidden = hold_out(gap, "gaps", None, seed)
        weight[hidden] = importance(gap, hidden)
    else:
        weight[hidden.reshape(gap.shape) & ~gap] = 1
        if not weight.any():
            raise ValueError("hidden marks no observed cell. Mark the cells to learn from as True.")
    return weight.reshape(y.shape)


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
