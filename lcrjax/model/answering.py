"""Run a question to a model as one program, on each window of a batch."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lcrjax.backends.batch import Cells
from lcrjax.backends.mesh import automatically
from lcrjax.core import xp
from lcrjax.model import arguments
from lcrjax.model.fitted import Model, place
from lcrjax.model.state.context import Window
from lcrjax.solvers import arguments as check
from lcrjax.solvers.scaling import mark_gaps

#: Takes a model, a window and what else was asked, and returns tables like the window's.
Question = Callable[[Model, Window, Any], list[Any]]


class Keywords(NamedTuple):
    """Those that all questions take. ``fill`` describes them."""

    start: Any
    context: Any
    weights: Any
    holidays: Any
    covariates: Any


class _Windows(NamedTuple):
    """The arrays that each window of a batch has for itself. ``start`` is as for ``place``."""

    cells: Cells
    start: Any
    holidays: Any
    covariates: Any
    own: Any


def answer(
    question: Question,
    model: Model,
    y: Any,
    keywords: Keywords,
    own: Callable[[Any, tuple[int, ...]], Any] = lambda y, batch: None,
) -> list[Array]:
    """Return the question's tables in the shape of ``y``.

    ``own`` gets the checked data and the batch's shape, and returns what else each window is asked.
    """
    start, context, given = keywords.start, keywords.context, y
    y, batch = arguments.new_data(model, y, 0 if start is None else np.ndim(start))
    if start is None:
        arguments.warn_of_own_readings(model, given, y)
        start = model.steps
    elif xp.surely(((start := arguments.read_start(start, batch)) == 0).all()):
        start = None
    windows = _Windows(
        check.cells(y, None, keywords.weights),
        start,
        arguments.read_holidays(keywords.holidays, y.shape[-1], batch),
        arguments.read_covariates(keywords.covariates, y, model, batch),
        own(y, batch),
    )
    context = None if context is None else check.count("context", context, 0)
    if not xp.is_staging():
        return _compiled(question, context, batch, *xp.on_device((model, windows)))
    # A model that is a constant of the caller's program is worked through now, in NumPy.
    windows = windows._replace(cells=xp.on_device(windows.cells), start=xp.on_host(start))
    return _answers(question, context, batch, xp.on_host(model), windows)


@np.errstate(all="ignore")
def _answers(
    question: Question,
    context: int | None,
    batch: tuple[int, ...],
    model: Model,
    windows: _Windows,
) -> list[Array]:
    def whole(model: Model, windows: _Windows) -> list[Array]:
        one = functools.partial(_one, question, context, _trainable(model))
        if not batch:
            return one(windows)
        y, count = windows.cells.y, math.prod(batch)
        shapes = y.shape, batch, (*batch, y.shape[-1]), None, None

        def flat(shape: tuple[int, ...] | None, a: Array) -> Array:
            a = jnp.asarray(a) if shape is None else jnp.broadcast_to(a, shape)
            return a.reshape(count, *a.shape[len(batch) :])

        parts = zip(shapes, windows, strict=True)
        each = _Windows(*(jax.tree.map(functools.partial(flat, s), part) for s, part in parts))
        return [x.reshape(y.shape) for x in jax.vmap(one)(each)]

    return automatically(whole, windows.cells.y, model, windows)


_compiled = jax.jit(_answers, static_argnums=(0, 1, 2))


def _trainable(model: Model) -> Model:
    """Only the weights get a gradient. The rest is state, or has been estimated."""
    constant = jax.tree.map(xp.stop_gradient, model)
    return dataclasses.replace(constant, weights=model.weights)


def _one(question: Question, context: int | None, model: Model, given: _Windows) -> list[Array]:
    cells = given.cells
    y = mark_gaps(cells._replace(y=model.kinds.constraints.marked(cells.y)))
    rows, weights = y.reshape(-1, y.shape[-1]), cells.weights
    if weights is not None:
        weights = jnp.broadcast_to(weights, y.shape).reshape(rows.shape)
    window = place(model, rows, given.start, context)
    window = window._replace(covariates=given.covariates, weights=weights)
    tables = question(model, window.on_holidays(given.holidays, model.period), given.own)
    bad = jnp.isinf(y) & jnp.isfinite(cells.y)  # a bad traced weight
    return [jnp.where(bad, jnp.nan, x.reshape(y.shape)) for x in tables]
