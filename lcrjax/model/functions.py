"""``fill``, ``draw``, ``interval``, ``std``, ``log_prob`` and ``surprise``, as pure functions."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lcrjax.backends.groups import TRACED
from lcrjax.core import xp
from lcrjax.model import inference
from lcrjax.model.answering import Keywords, answer
from lcrjax.model.arguments import check_coverage, key_words, seed_of
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import Window
from lcrjax.solvers import arguments as check


def fill(
    model: Model,
    y: ArrayLike,
    *,
    start: ArrayLike | None = None,
    context: int | None = None,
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
            Further leading axes are a batch of windows.
        start: How many steps after the history's first ``y`` begins, for all windows or for each;
            it may be traced. By default ``y`` follows all that the model has seen.
        context: How many of the model's stored steps before ``y`` to condition on; by default all,
            which is a week. The work follows this number plus the length of ``y``.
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
    return answer(_fill, model, y, Keywords(start, context, weights, holidays, covariates))[0]


def draw(
    key: Array,
    model: Model,
    y: ArrayLike,
    *,
    start: ArrayLike | None = None,
    context: int | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Array:
    """Return one plausible table: the readings, and in their gaps a draw from the calibrated model.

    Draws are as rough as real data, so a statistic's spread over many is what the gaps leave
    uncertain. ``key`` is from ``jax.random.key``, and the other arguments are those of ``fill``.
    """
    words = key_words(key, "key")

    def seeds(y: Any, batch: tuple[int, ...]) -> Array:
        return seed_of(words, np.arange(math.prod(batch), dtype=np.uint32).reshape(batch))

    return answer(_draw, model, y, Keywords(start, context, weights, holidays, covariates), seeds)[
        0
    ]


def interval(
    model: Model,
    y: ArrayLike,
    *,
    coverage: ArrayLike = 0.9,
    start: ArrayLike | None = None,
    context: int | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Return the lower and upper ends that hold the share ``coverage`` of the true values.

    At a reading, both are its value. The other arguments are those of ``fill``.
    """
    if not xp.is_traced(coverage):
        coverage = np.float32(check_coverage(jax.device_get(coverage)))
    keywords = Keywords(start, context, weights, holidays, covariates)
    lower, upper = answer(_interval, model, y, keywords, lambda _, b: xp.broadcast_to(coverage, b))
    return lower, upper


def std(
    model: Model,
    y: ArrayLike,
    *,
    start: ArrayLike | None = None,
    context: int | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Array:
    """Return the standard deviation of each gap's true value, and 0 at a reading.

    It is infinite in a series of which too little is known. The arguments are those of ``fill``.
    """
    return answer(_std, model, y, Keywords(start, context, weights, holidays, covariates))[0]


def log_prob(
    model: Model,
    y: ArrayLike,
    *,
    hidden: ArrayLike | None = None,
    start: ArrayLike | None = None,
    context: int | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Array:
    """Return the log density of each reading, in the data's units, when it alone is left out.

    For low counts, that is the logarithm of a probability. It is 0 in a gap, and in a series of
    which too little is known. Bounds and sums take no part in it.

    Args:
        model: From ``fit``.
        y: As for ``fill``, like the other keywords.
        hidden: Booleans for the readings to leave out together. Each of those then gets its density
            given the readings in view, and all other cells get 0.
    """

    def masks(y: Any, batch: tuple[int, ...]) -> Any:
        if hidden is None:
            return None
        return xp.broadcast_to(check.mask("hidden", hidden, y.shape), y.shape)

    keywords = Keywords(start, context, weights, holidays, covariates)
    return answer(_log_prob, model, y, keywords, masks)[0]


def surprise(
    model: Model,
    y: ArrayLike,
    *,
    start: ArrayLike | None = None,
    context: int | None = None,
    weights: ArrayLike | None = None,
    holidays: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> Array:
    """Return each reading's error when it alone is left out, in standard deviations.

    It is positive for a reading that is too high, NaN in a gap, and 0 in a series that the model
    has not learned. The arguments are those of ``fill``.
    """
    return answer(_surprise, model, y, Keywords(start, context, weights, holidays, covariates))[0]


def _fill(model: Model, window: Window, _: None) -> list[xp.Array]:
    return [inference.fill(model, window, TRACED)]


def _draw(model: Model, window: Window, seed: xp.Array) -> list[xp.Array]:
    return [next(inference.draws(model, window, [seed], TRACED))[0]]


def _interval(model: Model, window: Window, coverage: xp.Array) -> list[xp.Array]:
    return list(inference.intervals(model, window, [coverage], TRACED))[1:]


def _std(model: Model, window: Window, _: None) -> list[xp.Array]:
    return [inference.std(model, window, TRACED)]


def _log_prob(model: Model, window: Window, hidden: xp.Array | None) -> list[xp.Array]:
    hidden = None if hidden is None else hidden.reshape(window.y.shape)
    return [inference.log_prob(model, window, hidden, TRACED)]


def _surprise(model: Model, window: Window, _: None) -> list[xp.Array]:
    return [inference.surprise(model, window, TRACED)]
