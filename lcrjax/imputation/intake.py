"""Turn the data of a call into a bank, whatever its kind."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypedDict

import jax.numpy as jnp
import numpy as np

from lcrjax.backends.mesh import gather
from lcrjax.core import xp
from lcrjax.data.adapters import beside, columns_of, from_labelled, library_of
from lcrjax.data.arrays import from_array, has_time_down
from lcrjax.data.bank import Bank
from lcrjax.data.memory import recall, remember
from lcrjax.data.options import Options
from lcrjax.model.fitted import Model
from lcrjax.model.state.labels import Labels


class TableOptions(TypedDict, total=False):
    """The keywords that describe a table. ``impute`` explains them."""

    time: Any
    series: Any
    values: Any
    freq: Any
    timezone: Any
    date_order: str | None
    decimal: str | None
    quality: Any
    min_quality: float | None
    max_rows: int | None
    time_format: str | None
    angles: Any
    good: Any
    kinds: Any


def to_bank(
    data: Any, missing: Any, covariates: Any, time_axis: int | None, table: TableOptions, model: Any
) -> Bank:
    """Read the data with its covariates. A fitted model knows their names, and the step."""
    if covariates is None and isinstance(model, Model) and model.labels and library_of(data):
        covariates = list(model.labels.covariates) or None
    named = isinstance(covariates, str) or (
        isinstance(covariates, list | tuple) and np.ndim(covariates) == 1 and library_of(data)
    )
    bank = _read(data, missing, covariates if named else None, time_axis, table, model)
    if covariates is not None and not named:
        bank.covariates = beside(covariates, bank, time_axis)
    return bank


def in_steps(read: Callable[[Options], Bank], options: Options, labels: Labels | None) -> Bank:
    """Read a table, in a model's steps where it cannot show its own: one time, or working days."""
    if labels and labels.step == "B" and options.freq is None:
        options = dataclasses.replace(options, freq="B")
    bank = read(options)
    if labels and labels.step and bank.timeline and bank.values.shape[1] == 1:
        return read(dataclasses.replace(options, freq=labels.step))
    return bank


def _read(
    data: Any, missing: Any, covariates: Any, time_axis: int | None, table: TableOptions, model: Any
) -> Bank:
    if unknown := sorted(table.keys() - TableOptions.__annotations__.keys()):
        raise TypeError(
            f"There is no keyword {unknown[0]!r}. Pass a model's own keywords in params."
        )
    if xp.is_traced(data):
        raise TypeError(
            "impute cannot be traced. Under jit, vmap or grad, use lcrjax.fit and fill."
        )
    if library_of(data):
        if time_axis not in (None, 0):
            raise ValueError("time_axis is for arrays. In a table, time runs down: pass data.T.")
        labels = model.labels if isinstance(model, Model) else None
        said = Options(missing=missing, covariates=covariates, **table)
        options = recall(labels.layout if labels else None, said, columns_of(data))
        options = dataclasses.replace(options, covariates=covariates)
        bank = in_steps(functools.partial(from_labelled, data), options, labels)
        bank.memory = remember(bank, said, variables=library_of(data) == "xarray")
        return bank
    if given := [
        name for name, value in [*table.items(), ("covariates", covariates)] if value is not None
    ]:
        raise TypeError(f"{given[0]} describes a table, but data is a {type(data).__name__}.")
    if missing is None and isinstance(model, Model):
        missing = model.kinds.constraints.missing
    axis = -1 if time_axis is None else time_axis
    bank = from_array(gather(data) if xp.is_jax_array(data) else data, missing, axis)
    if time_axis is None and model is None and has_time_down(bank):
        raise ValueError(
            f"data has shape {bank.shape}, and its columns look like the series, but time is "
            "taken to be last. Pass time_axis=0, or time_axis=-1 if it is last."
        )
    if xp.is_jax_array(data) and jnp.issubdtype(data.dtype, jnp.floating):
        restore = bank.restore
        bank.restore = lambda cells: jnp.asarray(restore(cells))
    return bank
