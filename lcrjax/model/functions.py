"""``fill``, ``draw``, ``interval`` and ``surprise``: a model's answers, as pure functions."""

import warnings
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from lcrjax.backends.batch import Cells
from lcrjax.backends.groups import TRACED
from lcrjax.core import xp
from lcrjax.model import inference
from lcrjax.model.fitted import Model, check_model, check_series, place
from lcrjax.model.state.context import Window
from lcrjax.model.state.parts import map_axes
from lcrjax.solvers import arguments as check
from lcrjax.solvers.scaling import mark_gaps

OWN_READINGS = (
    "These are the last readings that the model has seen, but they are placed after themselves, as "
    "new data. To fill them where they lie, pass start: 0 for the history, or "
    "model.steps - y.shape[-1] for its end."
)
# A trace shows no values, so a model made in one is known by the array that it came from.
_SOURCES: weakref.WeakValueDictionary[int, Tracer] = weakref.WeakValueDictionary()
# The series and the steps that are compared with the context, and how many readings must agree.
_COMPARED, _PROOF = 32, 8


def fill(
    model: Model,
    y: ArrayLike,
    *,
    start: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Array:
    """Return ``y`` with its gaps filled by a fitted model. Nothing is learned.

    It works under ``jit``, ``vmap`` and ``grad``, and its gradient in ``y`` is exact. Steps without
    any reading are a forecast. The fills obey the model's bounds and sums, and are not rounded. A
    series that has shown no value at all stays NaN, unless the model knows its neighbours.

    Args:
        model: From ``fit``.
        y: An array of the model's series in their order, with time last and NaN in its gaps.
        start: How many steps after the history's first ``y`` begins; it may be traced. By default
            ``y`` follows all that the model has seen.
        weights: The confidence in each reading: ``0.001/v`` for one whose error has ``v`` times the
            variance of its series around the daily profile. So the default, 1, is nearly exact,
            0.001 is as noisy as the series itself, and 0 is a gap. The other readings are kept.
        holidays: A boolean for each step. By default, every day is an ordinary one.
        covariates: Those that the model was fitted with, in their order and with time last. By
            default, they are at their means.

    >>> import lcrjax
    >>> day = np.array([1.0, 5.0, 9.0, 3.0])
    >>> model = lcrjax.fit(np.tile(day, 28), period=4)
    >>> fill(model, np.full(4, np.nan)).round().tolist()
    [1.0, 5.0, 9.0, 3.0]
    """
    return _answer(_fill, model, y, start, weights, holidays, covariates)[0]


def draw(
    key: Array,
    model: Model,
    y: ArrayLike,
    *,
    start: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Array:
    """Return one plausible table: the readings, and in their gaps a draw from the calibrated model.

    Draws are as rough as real data, so a statistic's spread over many is what the gaps leave
    uncertain. ``key`` is from ``jax.random.key``, and the other arguments are those of ``fill``.
    """
    return _answer(_draw, model, y, start, weights, holidays, covariates, key_words(key, "key"))[0]


def interval(
    model: Model,
    y: ArrayLike,
    *,
    coverage: ArrayLike = 0.9,
    start: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Return the lower and upper ends that hold the share ``coverage`` of the true values.

    At a reading, both are its value. The other arguments are those of ``fill``.
    """
    if not isinstance(coverage, Tracer):
        coverage = np.float32(check_coverage(jax.device_get(coverage)))
    lower, upper = _answer(_interval, model, y, start, weights, holidays, covariates, coverage)
    return lower, upper


def surprise(
    model: Model,
    y: ArrayLike,
    *,
    start: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Array:
    """Return each reading's error when it alone is left out, in standard deviations.

    It is positive for a reading that is too high, NaN in a gap, and 0 in a series that the model
    has not learned. The arguments are those of ``fill``.
    """
    return _answer(_surprise, model, y, start, weights, holidays, covariates)[0]


def _fill(model: Model, window: Window) -> list[Array]:
    return [inference.fill(model, window, TRACED)]


def _draw(model: Model, window: Window, words: Array) -> list[Array]:
    return inference.draws(model, window, [seed_of(words, 0)], TRACED)[0]


def _interval(model: Model, window: Window, coverage: Array) -> list[Array]:
    return inference.interval(model, window, coverage, TRACED)[1:]


def _surprise(model: Model, window: Window) -> list[Array]:
    return [inference.surprise(model, window, TRACED)]


def _answer(
    question: Callable[..., list[Array]],
    model: Model,
    y: Any,
    start: Any,
    weights: Any,
    holidays: Any,
    covariates: Any,
    *more: Any,
) -> list[Array]:
    given, y = y, new_data(model, y)
    if start is None and (_SOURCES.get(id(model.context)) is given or are_own_readings(model, y)):
        warnings.warn(OWN_READINGS, stacklevel=3)
    context = True
    if start is not None:
        start = check.real_array("start", start)
        if start.ndim or start.dtype.kind not in "iu":
            raise TypeError(f"start must be one whole number of steps, got {start!r}.")
        # Nothing lies before the history, so the context can then be left out.
        start, context = start.astype(np.int32), isinstance(start, jax.Array) or bool(start != 0)
    beside = read_holidays(holidays, y.shape[-1]), read_covariates(covariates, y, model)
    arrays = model, check.cells(y, None, weights), model.steps if start is None else start
    return _compiled(question, context, *on_device((*arrays, *beside, more)))


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    question: Callable[..., list[Array]],
    context: bool,
    model: Model,
    cells: Cells,
    start: Array,
    holidays: Array | None,
    covariates: Array | None,
    more: tuple,
) -> list[Array]:
    y = mark_gaps(cells._replace(y=model.kinds.constraints.marked(cells.y)))
    rows, weights = y.reshape(-1, y.shape[-1]), cells.weights
    if weights is not None:
        weights = jnp.broadcast_to(weights, y.shape).reshape(rows.shape)
    window = place(model, rows, start, context)
    window = window._replace(covariates=covariates, weights=weights)
    window = window.on_holidays(holidays, model.period)
    bad = jnp.isinf(y) & jnp.isfinite(cells.y)  # a bad traced weight
    return [jnp.where(bad, jnp.nan, x.reshape(y.shape)) for x in question(model, window, *more)]


def static_data(y: Any) -> Any:
    """Check an array for the default model, whose lengths set those of its transforms."""
    if any(map(jax.export.is_symbolic_dim, shape := getattr(y, "shape", ()))):
        raise TypeError(
            f"The data has the symbolic shape {shape}, but the model needs fixed sizes. Export "
            "one length and pad shorter data with NaN; a batch under vmap may be symbolic."
        )
    return check.data(y, 1)


def new_data(model: Model, y: Any) -> Any:
    """Check an array of a model's series."""
    check_model(model)
    if hasattr(y, "columns") or hasattr(y, "iloc"):
        raise TypeError("fill takes arrays. For a table, call lcrjax.impute(table, model=model).")
    y = static_data(y)
    check_series(model, y.shape)
    return y


def read_holidays(holidays: Any, steps: int) -> Any:
    """Check a mask of steps."""
    if holidays is None:
        return None
    mask = holidays if isinstance(holidays, jax.Array) else np.asarray(holidays)
    if mask.dtype != bool or mask.shape != (steps,):
        raise TypeError(
            f"For an array, holidays must be one boolean for each of the {steps} steps, got "
            f"{mask.dtype} of shape {mask.shape}. Dates need a table, and concrete data."
        )
    return mask


def read_covariates(covariates: Any, y: Any, model: Model | None = None) -> Any:
    """Check an array of covariates, and return it as ``Window`` takes it."""
    if covariates is None:
        return None
    given = check.real_array("covariates", covariates).astype(y.dtype)
    if given.shape[-1:] != y.shape[-1:]:
        raise ValueError(
            f"covariates has shape {given.shape}, but the data has {y.shape[-1]} steps."
        )
    each = given.ndim == 3 and given.shape[1] == np.prod(y.shape[:-1])
    given = given if each else given.reshape(-1, 1, y.shape[-1])
    if model:
        check_covariates(model, len(given))
    return given


def check_covariates(model: Model, given: int) -> None:
    """Refuse another number of covariates than the model has."""
    wanted = len(model.effects.covariates.knots) if model.effects.covariates else 0
    if wanted != given:
        raise ValueError(f"The model was fitted with {wanted} covariates, but {given} are given.")


def check_coverage(coverage: Any) -> float:
    """Refuse what is no share."""
    if not (np.ndim(coverage) == 0 and np.asarray(coverage).dtype.kind == "f" and 0 < coverage < 1):
        raise ValueError(f"coverage must lie between 0 and 1, such as 0.9, got {coverage!r}.")
    return float(coverage)


def key_words(key: Any, name: str) -> Any:
    """Return the bits of one random key."""
    if jax.dtypes.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.ndim != 1:
        raise TypeError(
            f"{name} must be one key from jax.random.key, got {key!r:.60}. For several, use vmap."
        )
    return key


def seed_of(words: Any, index: int) -> Any:
    """Return the seed of a key's draw with this number."""
    return xp.hashed(np.uint32(1), *words, index)


def note_source(model: Model, y: Any) -> Model:
    """Remember the traced array that a model has just seen."""
    if isinstance(y, Tracer):
        _SOURCES[id(model.context)] = y
    return model


def are_own_readings(model: Model, y: Any) -> bool:
    """Say whether an array ends as the context does, and not merely as each of its days does."""
    if y.ndim > 2 or any(isinstance(a, Tracer) for a in (y, model.context.readings)):
        return False
    rows, steps = (
        min(len(model.kinds.signed), _COMPARED),
        min(y.shape[-1], len(model.context.clock)),
    )

    def corner(a: Any, steps: int | None) -> np.ndarray:  # so that little leaves the device
        a, first = a.reshape(-1, a.shape[-1]), a.shape[-1] - (steps or a.shape[-1])
        if isinstance(a, jax.Array) and a.size > 2**20:
            return jax.device_get(jax.lax.slice(a, (0, first), (rows, a.shape[1])))
        return jax.device_get(a)[:rows, first:]

    units = map_axes(lambda a, _: corner(a, None), model.scale.units)
    readings, seen = (corner(a, None) for a in (model.context.readings, model.context.seen))
    with np.errstate(all="ignore"):
        tail, past = units.apply(corner(y, steps)), np.where(seen, readings, np.nan)

        def agrees(kept: np.ndarray) -> bool:
            same, both = (
                np.isclose(tail, kept[:, -steps:], 1e-5),
                np.isfinite(tail + kept[:, -steps:]),
            )
            return bool(same.sum() >= max(_PROOF, 0.9 * both.sum()))

        return agrees(past) and not agrees(np.roll(past, model.period or 1, 1))


def on_device(arrays: Any) -> Any:
    """Move NumPy arrays explicitly, as ``jax.transfer_guard`` wants it."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), arrays)
