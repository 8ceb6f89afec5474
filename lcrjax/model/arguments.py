"""Check the arguments of the functions on a model."""

import math
import warnings
import weakref
from typing import Any

import jax
import numpy as np

from lcrjax.core import xp
from lcrjax.core.chance import hashed
from lcrjax.model.fitted import Model, check_model, check_series
from lcrjax.model.state.parts import map_axes
from lcrjax.solvers import arguments as check

OWN_READINGS = (
    "These are the last readings that the model has seen, but they are placed after themselves, as "
    "new data. To fill them where they lie, pass start: 0 for the history, or "
    "model.steps - y.shape[-1] for its end."
)
# A trace shows no values, so a model made in one is known by the array that it came from.
_SOURCES: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
# The series and the steps that are compared with the context, and how many readings must agree.
_COMPARED, _PROOF = 32, 8


def static_data(y: Any) -> Any:
    """Check an array for the default model, whose lengths set those of its transforms."""
    if any(map(jax.export.is_symbolic_dim, shape := getattr(y, "shape", ()))):
        raise TypeError(
            f"The data has the symbolic shape {shape}, but the model needs fixed sizes. Export "
            "one length and pad shorter data with NaN; a batch under vmap may be symbolic."
        )
    return check.data(y, 1)


def new_data(model: Model, y: Any, starts: int | None = None) -> tuple[Any, tuple[int, ...]]:
    """Check an array of a model's series, and also return the shape of its batch.

    It may have one if ``starts`` says how many leading axes at least belong to that.
    """
    check_model(model)
    if hasattr(y, "columns") or hasattr(y, "iloc"):
        raise TypeError("fill takes arrays. For a table, call lcrjax.impute(table, model=model).")
    y = static_data(y)
    for axes in () if starts is None else range(starts, y.ndim):
        if math.prod(y.shape[axes:-1]) == len(model.kinds.signed):
            return y, y.shape[:axes]
    check_series(model, y.shape)
    return y, ()


def read_start(start: Any, batch: tuple[int, ...]) -> Any:
    """Check where the windows of a batch begin."""
    start = check.real_array("start", start)
    if start.dtype.kind not in "iu" or start.shape not in ((), batch):
        each = f", or one for each window of the batch {batch}" * bool(batch)
        raise TypeError(f"start must be one whole number of steps{each}, got {start!r}.")
    return start.astype(np.int32)


def read_holidays(holidays: Any, steps: int, batch: tuple[int, ...] = ()) -> Any:
    """Check a mask of steps."""
    if holidays is None:
        return None
    mask = xp.as_array(holidays)
    if mask.dtype != bool or mask.shape not in ((steps,), (*batch, steps)):
        raise TypeError(
            f"For an array, holidays must be one boolean for each of the {steps} steps, got "
            f"{mask.dtype} of shape {mask.shape}. Dates need a table, and concrete data."
        )
    return mask


def read_covariates(
    covariates: Any, y: Any, model: Model | None = None, batch: tuple[int, ...] = ()
) -> Any:
    """Check an array of covariates, and return it as ``Window`` takes it, after the batch."""
    if covariates is None:
        return None
    given = check.real_array("covariates", covariates).astype(y.dtype)
    if given.shape[-1:] != y.shape[-1:] or given.shape[:-1][: len(batch)] != batch:
        raise ValueError(
            f"covariates has shape {given.shape}, but the data has {y.shape[-1]} steps"
            + (f" and the batch {batch}, which they must begin with." if batch else ".")
        )
    own = given.shape[len(batch) :]
    if not (len(own) == 3 and own[1] == math.prod(y.shape[len(batch) : -1])):
        given = given.reshape(*batch, -1, 1, y.shape[-1])
    if model:
        check_covariates(model, given.shape[-3])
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


def seed_of(words: Any, index: Any) -> Any:
    """Return the seed of a key's draw with this number."""
    return hashed(np.uint32(1), *words, index)


def note_source(model: Model, y: Any) -> Model:
    """Remember the traced array that a model has just seen."""
    if xp.is_traced(y):
        _SOURCES[id(model.context)] = y
    return model


def warn_of_own_readings(model: Model, given: Any, y: Any) -> None:
    """Warn if the array that was ``given`` with no start is the end of the model's history."""
    if _SOURCES.get(id(model.context)) is given or are_own_readings(model, y):
        warnings.warn(OWN_READINGS, stacklevel=4)


def are_own_readings(model: Model, y: Any) -> bool:
    """Say whether an array ends as the context does, and not merely as each of its days does."""
    if y.ndim > 2 or xp.is_traced(y, model.context, model.scale):
        return False
    rows, steps = (
        min(len(model.kinds.signed), _COMPARED),
        min(y.shape[-1], len(model.context.clock)),
    )

    def corner(a: Any, steps: int | None) -> np.ndarray:  # so that little leaves the device
        a, first = a.reshape(-1, a.shape[-1]), a.shape[-1] - (steps or a.shape[-1])
        return xp.fetch_corner(a, rows, first)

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
