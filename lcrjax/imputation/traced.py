"""``fit`` and ``update`` of JAX's arrays: the driver's stages, as one program on the device."""

import dataclasses
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from lcrjax.backends.groups import TRACED
from lcrjax.backends.mesh import automatically
from lcrjax.core import xp
from lcrjax.data.bank import numeric_marks, sentinels
from lcrjax.evaluation.holdouts import Plan
from lcrjax.evaluation.trials import Fit, take_in
from lcrjax.imputation.constraints import read_constraints
from lcrjax.imputation.grouping import canonical_order
from lcrjax.imputation.request import Request, given_groups, specify
from lcrjax.model import arguments
from lcrjax.model.fitted import Model, place
from lcrjax.model.fitting import Spec
from lcrjax.model.state.context import Window
from lcrjax.model.state.kinds import Constraints


def host_keyword(request: Request, covariates: Any, missing: Any, table: Any) -> str | None:
    """Return a keyword of the call that needs the host, if there is one."""

    def is_array(a: Any, kinds: str) -> bool:
        return a is None or (xp.is_array(a) and a.dtype.kind in kinds)

    needs = {"tune": request.tune, "screen": request.screen}
    needs |= {
        name: getattr(request, name) is not None for name in ("reject", "keep", "rename", "mesh")
    }
    needs |= {
        "holidays": not is_array(request.holidays, "b"),
        "covariates": not is_array(covariates, "biuf"),
    }
    needs |= {name: xp.is_traced(getattr(request, name)) for name in ("bounds", "sums")}
    needs |= {
        "missing": not all(isinstance(a, int | float | np.number) for a in sentinels(missing))
    }
    needs |= {name: value is not None for name, value in table.items()}
    return next((name for name, needed in needs.items() if needed), None)


def refuse(keyword: str) -> TypeError:
    """Return the error for such a keyword in a trace."""
    return TypeError(
        f"{keyword}, as it is given, needs concrete data on the host. Under jit, vmap or grad, "
        "pass an array with NaN in its gaps, holidays as a mask, covariates as an array, and "
        "bounds, sums and missing as plain numbers."
    )


def fit(data: Any, request: Request, covariates: Any, missing: Any, calibrate: bool) -> Model:
    """Fit an array with time last. More than 256 series are grouped in their given order."""
    y = arguments.static_data(data)
    names = (
        list(np.ndindex(y.shape[:-1])) if y.ndim > 2 else range(np.prod(y.shape[:-1], dtype=int))
    )
    series, said = np.arange(len(names)), Constraints(missing=numeric_marks(missing))
    said = read_constraints(request, names, series, len(series), said)
    keywords = dict(request.params or {})
    if request.period is not None:
        keywords["period"] = request.period
    groups, geometry = given_groups(request.groups, series), None
    if request.located:
        from lcrjax.imputation.places import locate

        geometry = locate(request.positions, request.graph, names, y.dtype, series)(series)

    def fitted(y: xp.Either, beside: tuple) -> Model:
        window = _window(y, *beside)
        y = said.marked(_constant(window.y))
        spec = specify(y, keywords, said, groups, request.nights, traced=True)
        arrays = xp.on_device((spec, window._replace(y=y)))
        if geometry:  # it sets shapes, so it is a part of the program
            return jax.jit(partial(_fit, calibrate=calibrate, geometry=geometry))(*arrays)
        return _compiled_fit(*arrays, calibrate=calibrate)

    model = automatically(fitted, None, y, _beside(y, request, covariates))
    return arguments.note_source(model, data)


def _fit(spec: Spec, window: Window, *, calibrate: bool, geometry: Any = None) -> Model:
    order = canonical_order(window.y)
    if len(spec.members) == 1:  # as on the host, so that both draw the same probes and trials
        spec = spec._replace(members=order[None])
    plan = Plan(order, spec.settings.period, np.int32(0))
    window = window.on_holidays(window.holidays, spec.settings.period)
    fitted = Fit(spec, window, plan, TRACED, geometry and (lambda known: geometry))
    return fitted.calibrated if calibrate else fitted.model


_compiled_fit = jax.jit(_fit, static_argnames="calibrate")


def update(model: Model, data: Any, request: Request, covariates: Any, missing: Any) -> Model:
    """Take in an array that follows all that the model has seen."""
    y, said = arguments.new_data(model, data)[0], model.kinds.constraints
    series = np.arange(len(model.kinds.signed))
    said = read_constraints(request, range(len(series)), series, len(series), said)
    model = dataclasses.replace(model, kinds=model.kinds._replace(constraints=said))
    marks = said if missing is None else Constraints(missing=numeric_marks(missing))
    arrays = xp.on_device((model, y, _beside(y, request, covariates, model), marks))
    return arguments.note_source(automatically(_update, None, *arrays), data)


@jax.jit
def _update(model: Model, y: Array, beside: tuple, marks: Constraints) -> Model:
    window = _window(y, *beside)
    placed = place(model, marks.marked(_constant(window.y)), model.steps)
    placed = placed._replace(covariates=window.covariates)
    return take_in(model, placed.on_holidays(window.holidays, model.period), TRACED)


def _beside(y: Any, request: Request, covariates: Any, model: Model | None = None) -> tuple:
    holidays = arguments.read_holidays(request.holidays, y.shape[-1])
    return holidays, arguments.read_covariates(covariates, y, model)


def _window(y: Any, holidays: Any, covariates: Any) -> Window:
    y, covariates = xp.on_device((y, covariates))
    clock = np.arange(y.shape[-1], dtype=np.int32)
    rows = y.reshape(-1, y.shape[-1])
    return Window(rows, clock, None, holidays, jax.lax.stop_gradient(covariates))


@jax.custom_jvp
def _constant(y: xp.Either) -> xp.Either:
    return y


@_constant.defjvp
def _no_gradient(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warnings.warn(
        "No gradient passes through fit or update to their data: the model counts as a constant. "
        "To say that this is meant, pass them jax.lax.stop_gradient(y).",
        stacklevel=2,
    )
    return jax.lax.stop_gradient(primals[0]), jax.numpy.zeros_like(tangents[0])
