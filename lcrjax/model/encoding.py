"""From series to the rows that the groups solve, and back."""

from typing import NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import AROUND, Window
from lcrjax.model.state.kinds import Constraints
from lcrjax.model.terms.effects import Covariates
from lcrjax.model.terms.level import Gain


class Encoding(NamedTuple):
    """What lies between a window's rows and those of usual days: the level and the covariates."""

    gain: Gain
    effects: Covariates | None
    covariates: Array | None

    @classmethod
    def of(cls, model: Model, rows: Window) -> "Encoding":
        """Return that of a window of rows."""
        gain, first = Gain(), 0 if rows.lag is None else model.steps + rows.lag
        if model.level and model.period:
            gain = model.level.gain(first, rows, model.period, model.scale.units)
        return cls(gain, model.effects.covariates, rows.covariates)

    def encode(self, y: Array) -> Array:
        """Take them out."""
        y = self.gain.remove(y)
        if self.effects and self.covariates is not None:
            y = self.effects.remove(y, self.covariates)
        return y

    def decode(self, x: Array) -> Array:
        """Put them back."""
        if self.effects and self.covariates is not None:
            x = self.effects.add(x, self.covariates)
        return self.gain.apply(x)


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
    """Return the rows that the groups see: angles in two parts, with no level and no covariate."""
    rows = as_rows(model.kinds.constraints, window)
    return rows._replace(y=Encoding.of(model, rows).encode(rows.y))


def after_context(model: Model, rows: Window) -> Window:
    """Put the model's latest readings before encoded rows, as many as those ask for."""
    context, size = model.context, model.context.steps_for(rows)
    if not size or rows.lag is None:
        return rows._replace(context=0)

    def padded(a: Array | None, value: float) -> Array | None:
        if a is None:
            return None
        widths = [(0, 0)] * (a.ndim - 1) + [(size, 0)]
        return xp.pad(a, widths, constant_values=np.array(value, a.dtype))

    past = model.scale.units.undo(context.before(rows.lag, size).astype(rows.y.dtype))
    return Window(
        xp.hstack([past, rows.y]),
        context.leading(rows, size),
        rows.lag - size,
        padded(rows.holidays, False),
        padded(rows.covariates, np.nan),
        padded(rows.weights, 1),
        around=padded(rows.around, AROUND + 1),
        context=size,
    )
