"""Learn a solver's weights by gradient, through its unrolled iterations."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lcrjax.learning.descent import Descent
from lcrjax.learning.holdout import hold_out, importance
from lcrjax.learning.portions import join, portions, rescale
from lcrjax.solvers import arguments as check
from lcrjax.solvers.dispatch import VECTORS
from lcrjax.solvers.recipes import lcr
from lcrjax.solvers.solution import Solution

# The rate stays high enough to travel from a far start, and falls over this many last steps.
_RATE, _SETTLING = 0.5, 25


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
    parts = portions(model, y, start, per_sensor)
    used = slice(parts[-1].rows.stop)
    weight = _weights(y[used], None if given is None else given[used], seed)
    settle = optax.cosine_decay_schedule(_RATE, min(steps, _SETTLING), 0.05)
    rate = optax.join_schedules([lambda _: _RATE, settle], [max(steps - _SETTLING, 0)])
    descent = Descent(
        model=model,
        score=loss or optax.squared_error,
        optimizer=optax.with_extra_args_support(optimizer or optax.adam(rate, 0.7, 0.8, 1e-12)),
        steps=steps,
        per_sensor=per_sensor,
        progress=progress,
    )
    labels = [f"tuning {i + 1}/{len(parts)}" if parts[1:] else "tuning" for i in range(len(parts))]
    found, curves = zip(
        *(
            descent(y[part.rows], weight[part.rows], part.start, label)
            for part, label in zip(parts, labels, strict=True)
        ),
        strict=True,
    )
    params = rescale({k: compact(k, a) for k, a in join(found).items()}, parts[0].growth)
    shares = np.array([weight[part.rows].sum() for part in parts])
    return Tuned(start | params, shares / shares.sum() @ np.array(curves))


def compact(name: str, value: ArrayLike) -> Any:
    """Return one number, or one kernel, if every problem has the same."""
    array = np.asarray(value)
    each = array.reshape(-1, *array.shape[array.ndim - (name in VECTORS) :])
    array = each[0] if (each == each[:1]).all() else array
    return array if array.ndim else array.item()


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
