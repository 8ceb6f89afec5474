"""Match a bank to a fitted model: its series by label, and its steps by time."""

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.core.rows import take_rows
from lcrjax.data.bank import Bank
from lcrjax.data.stamps import DAY
from lcrjax.imputation.constraints import read_angles, read_constraints, read_meters
from lcrjax.imputation.grouping import closest_rows
from lcrjax.imputation.holidays import as_entries, day_of, with_holidays
from lcrjax.imputation.renaming import rename_model
from lcrjax.imputation.request import Request, keywords_of
from lcrjax.model.arguments import check_covariates
from lcrjax.model.fitted import Model, check_model, check_series, place, useful_context
from lcrjax.model.growth import with_angles, with_series
from lcrjax.model.process.group import padded_length
from lcrjax.model.state.context import Window
from lcrjax.model.state.labels import Labels
from lcrjax.model.state.meters import find_meters
from lcrjax.model.state.settings import check_keywords, read_settings, read_weights
from lcrjax.reporting.tables import label
from lcrjax.solvers import arguments as check


class Order(NamedTuple):
    """The model's series for each of a bank's, and how many the model has."""

    series: np.ndarray
    size: int

    def to_model(self, a: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """Return the bank's rows in the model's order, with ``fill`` for each that it lacks."""
        if self._is_plain():
            return a
        source = np.full(self.size, len(a))
        source[self.series] = np.arange(len(a))
        return take_rows(a, source, fill)

    def to_bank(self, a: np.ndarray) -> np.ndarray:
        """Undo ``to_model``."""
        return a if self._is_plain() else a[self.series]

    def _is_plain(self) -> bool:
        return np.array_equal(self.series, np.arange(self.size))


def labels_of(bank: Bank, holidays: tuple[str, ...]) -> Labels | None:
    """Return what a model must keep of a table, to find its way in the next."""
    if not bank.layout:
        return None
    roles, line = bank.layout.get("roles", {}), bank.timeline
    covariates = tuple(str(name) for name, role in roles.items() if role == "covariate")
    when = (line.step, line.wall, line.utc, line.zone) if line else (None,) * 4
    return Labels(names_of(bank), *when, holidays, covariates, bank.memory)  # type: ignore[call-arg]


def covariates_of(bank: Bank, order: Order) -> np.ndarray | None:
    """Return the bank's covariates as ``Window`` takes them."""
    if (given := bank.covariates) is None or given.shape[1] == 1:
        return given
    return np.stack([order.to_model(c[np.arange(len(bank.values)) % len(c)]) for c in given])


def align(bank: Bank, request: Request) -> tuple[Model, Order, Window, int]:
    """Return the request's model made ready for a bank, and the bank's order, window and start.

    New series join the model, and what the request says again overrides what it was told.
    """
    check_model(request.model)
    model, line = _with_params(jax.device_get(request.model), request), bank.timeline
    model = rename_model(model, request.rename) if request.rename else model
    check_covariates(model, 0 if bank.covariates is None else len(bank.covariates))
    labels, start = model.labels if bank.layout else None, request.start
    if labels and line and labels.step not in (None, line.step):
        raise ValueError(
            f"The table has steps of {line.step}, but the model was fitted on steps of "
            f"{labels.step}. Resample it, or if only rows are absent, pass freq={labels.step!r}."
        )
    if (dated := start_of(model, bank)) is not None:
        if start is not None:
            raise ValueError("start is for data without dates. This table's own say where it lies.")
        start = dated
    start = int(model.steps) if start is None else check.count("start", start, -(2**30))

    model, order = _with_names(model, bank)
    model = with_angles(model, read_angles(bank, order.series, model.kinds.constraints))
    said = read_constraints(request, bank.names, order.series, order.size, model.kinds.constraints)
    said = read_meters(bank, order.series, said)
    y, kinds = order.to_model(bank.values), model.kinds._replace(constraints=said)
    # A young series may prove to be a meter. One that is a meter stays so until an update.
    known = np.zeros(len(y), bool) if kinds.meters is None else kinds.meters
    kinds = kinds._replace(
        meters=said.settle(known | find_meters(y, known, ~model.health.learned[: len(y)]))
    )
    model = dataclasses.replace(model, kinds=kinds.pruned())

    entries = {
        *as_entries(request.holidays, bank),
        *(model.labels.holidays if model.labels and line else ()),
    }
    if entries and model.labels:
        model = dataclasses.replace(
            model, labels=model.labels._replace(holidays=tuple(sorted(entries)))
        )
    window = place(model, y, np.int32(start) if start else None, useful_context(model))
    if line and line.clock is not None and model.context.dated and line.cycle == model.period:
        window = window._replace(clock=line.clock.astype(np.int32))
    window = with_holidays(window, sorted(entries), request.holidays, bank, model.period)
    if entries and (record := model.effects.holidays) is not None and not record.any():
        record = np.zeros((len(record), 2, day_of(bank)), record.dtype)  # it may have had no dates
        model = dataclasses.replace(model, effects=model.effects._replace(holidays=record))
    return model, order, window._replace(covariates=covariates_of(bank, order)), start


def _with_params(model: Model, request: Request) -> Model:
    given = {k: a for k, a in (request.params or {}).items() if a is not None}
    check_keywords(given)
    periods = {request.period, given.get("period")} - {None, model.period}
    if periods or request.nights not in (None, bool(model.settings.night)):
        raise ValueError("A fitted model keeps its period and its nights. Pass them to fit.")
    if request.tune:
        raise ValueError("A fitted model learns nothing in impute. Pass tune=True to fit instead.")
    if not given:
        return model
    keywords = keywords_of(model) | ({"kernel": None} if "tau" in given else {}) | given
    length = padded_length(len(model.context.clock), model.period)
    settings = model.settings._replace(**read_settings(length, **keywords).keywords())
    weights = read_weights(keywords, length, (), model.weights.eta.dtype)
    return dataclasses.replace(model, settings=settings, weights=weights)


def _with_names(model: Model, bank: Bank) -> tuple[Model, Order]:
    if not (labels := model.labels) or not bank.layout:
        check_series(model, bank.shape)
        return model, Order(np.arange(len(bank.values)), len(bank.values))
    known, names = {key: i for i, key in enumerate(_numbered(labels.names))}, names_of(bank)
    series = np.array([known.get(key, -1) for key in _numbered(names)])
    if (new := series < 0).all():
        raise ValueError(
            f"The model knows none of the table's series, such as {label(bank.names[0])!r}. "
            f"Its own have names such as {label(labels.names[0])!r}."
        )
    if new.any():
        added = tuple(name for name, is_new in zip(names, new, strict=True) if is_new)
        # In a long table, a new station's quantities have the bounds of the other stations'.
        quantity = {name[-1]: i for i, name in enumerate(labels.names) if len(name) > 1}
        peers = [quantity.get(name[-1], -1) for name in added]
        model = with_series(model, series[closest_rows(bank.values, new)], peers)
        model = dataclasses.replace(model, labels=labels._replace(names=labels.names + added))
        series[new] = len(known) + np.arange(len(added))
    return model, Order(series, len(model.kinds.signed))


def start_of(model: Model, bank: Bank) -> int | None:
    """Return how many steps after the history's first a bank begins, if both have dates."""
    labels, line = model.labels, bank.timeline
    if not labels or not line or labels.wall is None or line.wall is None:
        return None
    if labels.zone and line.zone and labels.zone != line.zone:
        raise ValueError(
            f"The table's times are in {line.zone}, but the model learned its calendar in "
            f"{labels.zone}. Convert them with tz_convert, or pass --timezone {labels.zone}."
        )
    if labels.utc is not None and line.utc is not None and line.length < DAY:
        return round((line.utc - labels.utc) / line.length)
    return round((line.wall - labels.wall) / line.length)


def names_of(bank: Bank) -> tuple[tuple[str, ...], ...]:
    """Return the labels as text, so that the station 7 of one file is the "7" of another."""
    return tuple(tuple(map(str, n if isinstance(n, tuple) else (n,))) for n in bank.names)


def _numbered(names: tuple[tuple[str, ...], ...]) -> list[tuple[tuple[str, ...], int]]:
    """Tell apart the series that share a name, by their order. Spaces do not count."""
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    keys = []
    for parts in names:
        name = tuple(" ".join(part.split()) for part in parts)
        keys.append((name, counts[name]))
        counts[name] += 1
    return keys
