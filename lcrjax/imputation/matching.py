"""Match a bank to a fitted model: its series by label, and its steps by time."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.imputation import holidays, modelling
from lcrjax.imputation.diagnosis import label
from lcrjax.imputation.grouping import closest_rows
from lcrjax.imputation.running import Placed, bank_rows, in_units
from lcrjax.model.fitted import Labels, Model, check_series
from lcrjax.model.growing import with_members
from lcrjax.model.storage import Latest
from lcrjax.solvers import arguments as check

_DAY = 86_400_000_000


def labels_of(bank: Bank, holidays: tuple[str, ...]) -> Labels | None:
    """Return what a model must keep of a table, to find its way in the next."""
    if not bank.layout:
        return None
    whole, line = tuple((bank.decimals == 0).tolist()), bank.timeline
    covariates = (
        (str(name) for name, role in bank.layout["roles"].items() if role == "covariate")
        if "roles" in bank.layout
        else ()
    )
    labels = Labels(names_of(bank), whole, holidays=holidays, covariates=tuple(covariates))
    return (
        labels._replace(step=line.step, wall=line.wall, utc=line.utc, zone=line.zone)
        if line
        else labels
    )


def complete(model: Model) -> Model:
    """Give a model a place for each series that had no reading to learn from."""
    sensors, groups = len(model._signed), _groups(model)
    if len(empty := np.setdiff1d(np.arange(sensors), np.concatenate(groups))):
        for row in empty:
            smallest = min(range(len(groups)), key=lambda i: len(groups[i]))
            groups[smallest] = np.append(groups[smallest], row)
        model = with_members(model, groups, sensors)
    return jax.device_put(model)


def place(model: Model, bank: Bank, start: Any, more: tuple[str, ...]) -> Placed:
    """Find the bank's rows and first step in the model. New series join it, and will borrow.

    The model's holidays grow by ``more``.
    """
    model, line = jax.device_get(model), bank.timeline
    entries = tuple(sorted({*more, *(model._labels.holidays if model._labels and line else ())}))
    holiday = holidays.holiday_steps(entries, bank, model.period)
    if entries and model._labels:
        model = dataclasses.replace(model, _labels=model._labels._replace(holidays=entries))
    wanted, given = (
        0 if a is None else len(a)
        for a in (model._effects and model._effects.knots, bank.covariates)
    )
    if wanted != given:
        raise ValueError(f"The model was fitted with {wanted} covariates, but {given} are given.")
    labels = model._labels if bank.layout else None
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
    clock = line.clock if line and model._dated and line.cycle == model.period else None
    if labels is None:
        check_series(model, bank.shape)
        return _on_holidays(
            Placed(model, np.arange(len(bank.values)), start, clock, holiday, bank.covariates), bank
        )

    known = {key: row for row, key in enumerate(_numbered(labels.names))}
    names = names_of(bank)
    rows = np.array([known.get(key, -1) for key in _numbered(names)])
    if (new := rows < 0).all():
        raise ValueError(
            f"The model knows none of the table's series, such as {label(bank.names[0])!r}. "
            f"Its own have names such as {label(labels.names[0])!r}."
        )
    if new.any():
        rows[new], groups = len(known) + np.arange(new.sum()), _groups(model)
        home = {row: i for i, group in enumerate(groups) for row in group.tolist()}
        for row, like in zip(rows[new], rows[closest_rows(bank.values, new)], strict=True):
            groups[home[like]] = np.append(groups[home[like]], row)
        added = tuple(name for name, is_new in zip(names, new, strict=True) if is_new)
        labels = labels._replace(
            names=labels.names + added, whole=labels.whole + (True,) * len(added)
        )
        model = dataclasses.replace(with_members(model, groups, len(labels.names)), _labels=labels)
    return _on_holidays(Placed(model, rows, start, clock, holiday, bank.covariates), bank)


def _on_holidays(placed: Placed, bank: Bank) -> Placed:
    """Give a model that meets its first holiday an empty record of them."""
    if placed.model._holidays is not None or not placed.holiday.any():
        return placed
    return holidays.remember(placed, np.full_like(bank.values, np.nan), holidays.day_of(bank))


def running_before(placed: Placed) -> np.ndarray:
    """Say which series have a reading in the model's context, before the bank begins."""
    seen = placed.model._groups.seen
    before = max(seen.shape[2] + placed.start - int(placed.model.steps), 0) * (placed.start > 0)
    return placed.of_rows(seen[..., :before].any(2))


def habits(placed: Placed, bank: Bank) -> tuple[np.ndarray, np.ndarray]:
    """Return which series were negative in the history, and the decimal places of their fills.

    A table's few readings, or none, are no proof that a series holds whole numbers.
    """
    labels, decimals = placed.model._labels, bank.decimals
    if bank.layout:
        whole = np.array(labels.whole)[placed.rows] if labels else np.False_
        decimals = np.where((decimals == 0) & ~whole, np.nan, decimals)
    return placed.model._signed[placed.rows, 0], decimals


def arrival(placed: Placed, bank: Bank) -> tuple[Model, Latest | None]:
    """Return those of a bank's steps that come after all that the model has seen, if there are any.

    The model comes with them, since it may have new series.
    """
    lag = placed.start - int(placed.model.steps)
    new = np.arange(len(placed.holiday)) >= -lag
    if not new.any():
        return placed.model, None
    y, record = modelling.without_effects(placed, bank.values), placed.model._holidays
    if placed.holiday.any():
        fresh = np.where(new[None], y, np.nan)
        record = holidays.remember(placed, fresh, holidays.day_of(bank)).model._holidays
        y = np.where(placed.holiday[None], np.nan, y)
    model, rows = placed.model, bank_rows(placed)[:-1]
    if labels := model._labels:
        whole = np.append(bank.decimals == 0, True)[rows] & labels.whole
        model = dataclasses.replace(model, _labels=labels._replace(whole=tuple(whole.tolist())))
    data = in_units(y[:, new], rows, model._units, np.arange(len(rows)))
    signed = np.append((bank.values[:, new] < 0).any(1), False)[rows, None]
    clock = None if placed.clock is None else placed.clock[new]
    return model, Latest(data, signed, np.int32(max(lag, 0)), clock, record)


def start_of(model: Model, bank: Bank) -> int | None:
    """Return how many steps after the history's first a bank begins, if both have dates."""
    labels, line = model._labels, bank.timeline
    if not labels or not line or labels.wall is None or line.wall is None:
        return None
    if labels.zone and line.zone and labels.zone != line.zone:
        raise ValueError(
            f"The table's times are in {line.zone}, but the model learned its calendar in "
            f"{labels.zone}. Convert them with tz_convert({labels.zone!r})."
        )
    if labels.utc is not None and line.utc is not None and line.length < _DAY:
        return round((line.utc - labels.utc) / line.length)
    return round((line.wall - labels.wall) / line.length)


def _groups(model: Model) -> list[np.ndarray]:
    return [rows[rows < len(model._signed)] for rows in np.asarray(model._members)]


def names_of(bank: Bank) -> tuple[tuple[str, ...], ...]:
    """Return the labels as text, so that the station 7 of one file is the "7" of another."""
    return tuple(tuple(map(str, n if isinstance(n, tuple) else (n,))) for n in bank.names)


def _numbered(names: tuple[tuple[str, ...], ...]) -> list[tuple[tuple[str, ...], int]]:
    """Tell apart the series that share a name, by their order."""
    counts: collections.Counter[tuple[str, ...]] = collections.Counter()
    keys = []
    for name in names:
        keys.append((name, counts[name]))
        counts[name] += 1
    return keys
