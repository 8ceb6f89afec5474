"""From series to the rows that the groups solve, and back."""

from collections.abc import Callable

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import Window
from lcrjax.model.state.kinds import Constraints


def as_rows(constraints: Constraints, window: Window) -> Window:
    """Return a window of series as one of rows."""
    if not constraints.angles:
        return window
    source = constraints.sources(len(window.y))
    covariates, weights = window.covariates, window.weights
    if covariates is not None and covariates.shape[1] > 1:
        covariates = covariates[:, source]
    weights = None if weights is None else weights[source]
    return window._replace(y=constraints.encode(window.y), covariates=covariates, weights=weights)


def encode(model: Model, window: Window) -> Window:
    """Return the rows that the groups see: angles in two parts, with no gain and no covariate."""
    rows = as_rows(model.kinds.constraints, window)
    return rows._replace(y=plain(model, rows, rows.y))


def plain(model: Model, rows: Window, y: Array) -> Array:
    """Take the level, the annual cycle and the covariates out of values on these rows."""
    gain, shift = gain_and_shift(model, rows, y.dtype)
    y = y if gain is None else y / gain
    y = y if shift is None else y - shift
    if model.effects.covariates is None or rows.covariates is None:
        return y
    return model.effects.covariates.remove(y, rows.covariates)


def decoder(model: Model, rows: Window) -> Callable[[Array], Array]:
    """Return what undoes ``plain``."""
    gain, shift = gain_and_shift(model, rows, rows.y.dtype)

    def decode(x: Array) -> Array:
        if model.effects.covariates is not None and rows.covariates is not None:
            x = model.effects.covariates.add(x, rows.covariates)
        x = x if shift is None else x + shift
        return x if gain is None else x * gain

    return decode


def gain_and_shift(model: Model, window: Window, dtype: np.dtype) -> list[Array | None]:
    """Return what the level and the annual cycle do to each cell, or None where that is nothing."""
    if not (level := model.health.level):
        return [None, None]
    first = 0 if window.lag is None else model.steps + window.lag
    gain, shift = level.gain(first + np.arange(len(window.clock), dtype=np.int32)), None
    if model.calendar and model.calendar.year and model.period:
        factor, shift = model.calendar.year.terms(first, window, model.period)
        gain, shift = (
            gain * factor,
            shift.astype(dtype) if xp.is_jax(shift) or shift.any() else None,
        )
    return [gain.astype(dtype) if xp.is_jax(gain) or (gain != 1).any() else None, shift]
