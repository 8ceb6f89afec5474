"""Learn a solver's weights by gradient, through its iterations."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lcrjax.backends.mesh import automatically
from lcrjax.core import xp
from lcrjax.progress import progress_bar
from lcrjax.solvers import arguments as check
from lcrjax.solvers.custom import flat_twin
from lcrjax.solvers.recipes import lcr
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.trees import flatten, nest
from lcrjax.tuning.binding import Bound
from lcrjax.tuning.coordinates import KNOWN, VECTORS, Params
from lcrjax.tuning.descent import Dataset, Descent, Progress
from lcrjax.tuning.portions import join, portions

_MOST_STEPS = 150


class Tuned(NamedTuple):
    """The result of ``tune``.

    Attributes:
        params: Keywords for the model: the best that were seen, the start included.
        losses: The validation loss at the start, and then before each step. Under ``jit``, the
            least of them stands for the steps that were not needed.
        converged: Whether more steps would gain nothing.
    """

    params: dict[str, Any]
    losses: Any
    converged: Any


def tune(
    y: ArrayLike | Sequence[ArrayLike],
    *,
    model: Callable[..., Solution] = lcr,
    start: Mapping[str, Any] | None = None,
    hidden: ArrayLike | Sequence[ArrayLike] | None = None,
    per_sensor: bool = False,
    loss: Callable[[Array, Array], Array] | None = None,
    optimizer: Any = None,
    steps: int | None = None,
    seed: int | Array = 0,
    progress: bool | None = None,
) -> Tuned:
    """Hide observed cells, and learn the weights and taps that fill them best.

    It learns whatever the model reports in ``Solution.params``, except infinities and weights of
    zero. Each step descends on fresh hold-outs, and other ones decide which step was best. It works
    under ``jit`` and ``vmap``.

    Args:
        y: The data, with time last and NaN in its gaps. A list of such arrays, of different
            shapes, gets one setting for all.
        model: Any solver. Bind its other keywords with ``functools.partial``.
        start: Keywords to start from, in place of the model's defaults.
        hidden: The cells to descend and to validate on, in place of those that ``hold_out`` draws.
        per_sensor: Learn one set for each problem (each series, for ``lcr``), drawn towards what
            all share.
        loss: A function of ``(estimate, truth)`` with one value per cell, such as
            ``optax.huber_loss``. By default, the squared error.
        optimizer: An optax optimiser, which works on the weights' logarithms. By default, Adam.
        steps: The most gradient steps. By default it goes on until it has converged, and warns if
            150 were too few.
        seed: Picks the held-out cells.
        progress: Show a bar. By default, on a terminal.
    """
    most = _MOST_STEPS if steps is None else check.count("steps", steps, 1)
    model, trees = flat_twin(model)
    start = flatten(dict(start or {}))
    several = isinstance(y, list | tuple) and len({np.shape(a) for a in y}) > 1
    if several and per_sensor:
        raise ValueError("per_sensor needs one data set. Tune each of them alone.")
    masks: Any = hidden if several else [hidden]
    arrays: Any = y if several else [y]
    if masks is not None and (not isinstance(masks, list | tuple) or len(masks) != len(arrays)):
        raise ValueError("hidden must be a list with one mask for each data set.")
    parts = [
        _datasets(model, start, a, masks and masks[i], per_sensor) for i, a in enumerate(arrays)
    ]
    key = seed if getattr(seed, "ndim", 0) or _is_key(seed) else jax.random.key(seed)
    descents = [
        Descent(list(datasets), key, loss, optimizer, per_sensor)  # type: ignore[arg-type]
        for datasets in zip(*parts, strict=True)
    ]
    with progress_bar("tuning", progress) as tick:
        found = [_descend(d, most, partial(tick, 1 / most / len(descents))) for d in descents]
    params, losses = join([own.params for own in found]), _pooled(found)
    converged: Any = jnp.stack([own.converged for own in found]).all()
    if not xp.is_traced(losses):
        params = {k: compact(k, a) for k, a in params.items()}
        losses, converged = np.asarray(losses), bool(converged)
        if steps is None and not converged:
            warnings.warn(
                f"tune has not converged in {most} steps. Go on from its params as start.",
                stacklevel=2,
            )
    return Tuned(nest(start | params, trees), losses, converged)


def compact(name: str, value: ArrayLike) -> Any:
    """Return one weight, or one kernel, if every problem has the same. A number is Python's."""
    array = np.asarray(value)
    if name in KNOWN:
        each = array.reshape(-1, *array.shape[array.ndim - (name in VECTORS) :])
        array = each[0] if (each == each[:1]).all() else array
    return array if array.ndim else array.item()


def _is_key(seed: Any) -> bool:
    return jnp.issubdtype(getattr(seed, "dtype", int), jax.dtypes.prng_key)


def _datasets(
    model: Callable[..., Solution], start: Params, y: Any, hidden: Any, per_sensor: bool
) -> list[Dataset]:
    """Check one data set, and return the portions of it to learn on."""
    y, bound = check.data(y, 1), partial(model, **start).keywords
    if not xp.is_traced(y) and (infinite := np.isinf(np.asarray(y))).any():
        raise ValueError(
            f"y is infinite at {np.argwhere(infinite)[0].tolist()}. Use NaN for a gap."
        )
    cells = check.cells(y, bound.get("observed"), bound.get("weights"))
    if cells.observed is not None:
        y = xp.where(cells.observed, y, np.nan)
    if cells.weights is not None:
        y = xp.where(cells.weights == 0, np.nan, y)
    if hidden is not None:
        hidden = check.mask("hidden", hidden, y.shape)
        hidden = hidden.__array_namespace__().broadcast_to(hidden, y.shape)
    if not xp.is_traced(y, hidden):
        seen = ~np.isnan(np.asarray(y))
        if hidden is not None and not (np.asarray(hidden) & seen).any():
            raise ValueError("hidden marks no observed cell. Mark the cells to learn from as True.")
        if hidden is None and seen.sum(-1).max() < 2:
            raise ValueError(
                "No series has two observations, so none can be hidden to test a fill."
            )
    return [
        Dataset(Bound.of(model, own), y[rows], None if hidden is None else hidden[rows], growth)
        for rows, own, growth in portions(model, y, start, per_sensor)
    ]


class _Descended(NamedTuple):
    """``Tuned`` for one portion, and the cells that its losses were taken on."""

    params: Params
    losses: xp.Either
    converged: Array
    cells: xp.Either


def _scanned(descent: Descent, start: Progress, most: int) -> tuple[Progress, Array]:
    def step_or_rest(old: Progress, index: Array) -> tuple[Progress, Array]:
        return lax.cond(old.converged, lambda: (old, old.least), lambda: descent.step(old, index))

    return lax.scan(step_or_rest, start, lax.iota(jnp.int32, most))


def _descend(descent: Descent, most: int, tick: Callable[[], object]) -> _Descended:
    descent = jax.device_put(descent)
    found: Progress = automatically(Descent.init, None, descent)
    first = found.first_loss()

    if xp.is_traced(first):
        found, shares = automatically(partial(_scanned, most=most), None, descent, found)
    elif not np.isfinite(first):
        raise ValueError("The loss is not finite at the start. Check start and loss.")
    else:  # from the host, for the bar and for Ctrl-C
        curve: list[np.ndarray] = []
        while len(curve) < most and not found.converged:
            found, share = automatically(Descent.step, None, descent, found, np.int32(len(curve)))
            curve.append(np.asarray(share))
            tick()
        shares = np.array(curve)
    params = found.params(found.best)
    # The defaults may differ between problems, and then beat every shared setting.
    if not xp.is_traced(first) and len(descent.datasets) == 1 and found.least == 1:
        params = found.first
    cells = found.trials[0].hidden.sum(dtype=first.dtype)
    if not xp.is_traced(first):  # JAX would compile again for each length of the curve
        first, cells = jax.device_get((first, cells))
    losses = first + abs(first) * xp.pad(shares - 1, (1, 0))
    return _Descended(params, losses, found.converged, cells)


def _pooled(portions: list[_Descended]) -> Any:
    """Return the mean of their losses. One that has ended sooner stays at its least."""
    steps = max(len(own.losses) for own in portions)
    total = sum(
        own.cells * xp.pad(own.losses, (0, steps - len(own.losses)), "minimum") for own in portions
    )
    return total / xp.maximum(sum(own.cells for own in portions), 1)
