"""Learn on a large bank a few rows at a time, since a gradient stores about 25 copies of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lcrjax.model.problem import Learned
from lcrjax.solvers.custom import is_unitless
from lcrjax.solvers.solution import Solution
from lcrjax.tuning.coordinates import TAPS, Params

_MOST_CELLS = 2**22


class Portion(NamedTuple):
    """Rows to learn on, the keywords for them, and how much the weights grow from them to all."""

    rows: slice
    start: Params
    growth: float = 1.0


def portions(
    model: Callable[..., Solution], y: Any, start: Params, per_sensor: bool
) -> list[Portion]:
    """Return the first rows for weights that all share, and every row for weights of their own."""
    whole = [Portion(slice(None), start)]
    if y.size <= _MOST_CELLS or y.ndim == 1:
        return whole
    shapes = jax.eval_shape(lambda a: model(a, **start), y)
    lead, size = shapes.converged.ndim, max(_MOST_CELLS * len(y) // y.size, 1)
    coupled = lead == 0 and not isinstance(shapes.state, Learned) and not is_unitless(model)
    growth = (len(y) / size) ** 0.5 if coupled else 1.0

    def cut(name: str, a: Any, rows: slice) -> Any:
        own = shapes.params[name].ndim if name in shapes.params else lead
        axes = y.ndim if name in ("observed", "weights") else lead and own
        by_row = axes and name not in ("flip", "state") and np.ndim(a) == axes and len(a) == len(y)
        return (a if hasattr(a, "shape") else np.asarray(a))[rows] if by_row else a

    def portion(rows: slice) -> Portion:
        own = {name: cut(name, a, rows) for name, a in start.items()}
        return Portion(rows, rescale(own, 1 / growth), growth)

    firsts = range(0, len(y) if per_sensor and lead else 1, size)
    found = [portion(slice(first, first + size)) for first in firsts]
    try:
        jax.eval_shape(lambda a: model(a, **found[0].start), y[:size])
    except (TypeError, ValueError):  # the model is tied to the whole bank, by a mask or a state
        return whole
    return found


def rescale(params: Params, growth: float) -> Params:
    """The l1 term grows with the root of a problem's cells, and these must keep pace."""
    grows = ("gamma", "eta", "epsilon", "lam") if growth != 1 else ()
    return {k: a * growth if k in grows and a is not None else a for k, a in params.items()}


def join(parts: Sequence[Params]) -> Params:
    """Put the portions' weights end to end. Zeros around a shorter kernel leave it the same."""

    def padded(name: str, a: Any) -> jax.Array:
        room = max(p[name].shape[-1] for p in parts) - a.shape[-1] if name in TAPS else 0
        return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(room // 2, room - room // 2)])

    if len(parts) == 1:
        return parts[0]
    return {name: jnp.concatenate([padded(name, p[name]) for p in parts]) for name in parts[0]}
