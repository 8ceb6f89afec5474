"""A bank as the model will see it: the stage ``align``, with a fitted model or without one."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.evaluation.holdouts import Plan
from lcrjax.imputation.alignment import Order, align, covariates_of, start_of
from lcrjax.imputation.constraints import read_angles, read_constraints, read_meters
from lcrjax.imputation.grouping import canonical_order
from lcrjax.imputation.holidays import as_entries, with_holidays
from lcrjax.imputation.period import period_of
from lcrjax.imputation.request import Request, keywords_of
from lcrjax.model.arguments import OWN_READINGS, are_own_readings
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import Window
from lcrjax.model.state.kinds import Constraints
from lcrjax.screening.codes import find_codes
from lcrjax.solvers import arguments as check

# Memory goes by the period, so it may be only this many times as long as the data.
_MOST_CYCLES = 100


class Task(NamedTuple):
    """All that is known of a bank before anything is screened or fitted.

    Attributes:
        window: Its readings, in the model's order.
        order: How that differs from its own.
        plan: How its cells are hidden.
        constraints: What was said of its series.
        keywords: Those of the default model, or of the solver.
        decimals: The decimal places of each series' fills.
        notes: What to tell the user.
        model: The fitted model, if one is given.
        start: How many steps after that model's first the bank begins.
        named: Whether a solver fills it.
        dated: Whether the window's clock is the table's own.
        codes: The readings that are a logger's codes, if no fitted model is given.
    """

    window: Window
    order: Order
    plan: Plan
    constraints: Constraints
    keywords: dict[str, Any]
    decimals: np.ndarray
    notes: list[str]
    model: Model | None = None
    start: int = 0
    named: bool = False
    dated: bool = False
    codes: np.ndarray | np.bool = np.False_


def read_task(bank: Bank, request: Request) -> Task:
    """Check a request against its bank."""
    return (_for_model if isinstance(request.model, Model) else _afresh)(bank, request)


def _for_model(bank: Bank, request: Request) -> Task:
    model, order, window, start = align(bank, request)
    plan = Plan(np.arange(order.size), model.period, window.clock[0])
    # A table's few readings, or none, are no proof that a series holds whole numbers.
    decimals = order.to_model(bank.decimals.astype(float))
    decimals[(decimals == 0) & ~model.kinds.whole & bool(bank.layout)] = np.nan
    unplaced = request.start is None and start_of(model, bank) is None
    notes = [OWN_READINGS] * (unplaced and are_own_readings(model, window.y))
    said = model.kinds.constraints, keywords_of(model)
    return Task(window, order, plan, *said, decimals, notes, model, start)


def _afresh(bank: Bank, request: Request) -> Task:
    if request.start is not None:
        raise ValueError("start says where data lies for a fitted model. Pass one as model.")
    if request.rename:
        raise ValueError(
            "rename carries the history of a fitted model. Pass one, or pass it to fit."
        )
    if request.model is not None and not callable(request.model):
        raise TypeError(
            f"model must be a solver, such as lcrjax.lcr, or a fitted model, got {request.model!r}."
        )
    default, series, line = request.default_keywords(), np.arange(len(bank.values)), bank.timeline
    named, keywords = default is None, dict(request.params or {}) if default is None else default
    more = request.holidays, bank.covariates, request.nights, request.positions, request.graph
    if named and any(given is not None for given in more):
        raise ValueError(
            "Holidays, covariates, nights, positions and graphs need the default model."
        )
    keywords.pop("correction", None)  # parameter files of format 1 may hold one, which is not used

    # A logger's codes must not choose the period, nor the order of the series.
    codes, plain = find_codes(bank.values), bank
    if codes.any():
        plain = dataclasses.replace(bank, values=np.where(codes, np.nan, bank.values))
    drawn, order = series if named else canonical_order(plain.values), Order(series, len(series))
    period = None if request.period is None else check.count("period", request.period, 2)
    period = period or keywords.get("period") or period_of(plain, drawn)
    # Even less than two days of a table begin a calendar, which updates can build on.
    cycle = period or (line.cycle if line else None)
    if period and period > _MOST_CYCLES * max(bank.values.shape[1], 1000):
        raise ValueError(
            f"period is {period:,} steps, but the data has only {bank.values.shape[1]:,}. "
            "Give the steps in a day, or leave it out."
        )
    own = line.clock if line and line.cycle == cycle else None
    clock = (np.arange(bank.values.shape[1]) if own is None else own).astype(np.int32)
    window = Window(bank.values, clock, covariates=covariates_of(bank, order))
    said = Constraints(angles=read_angles(bank, series, Constraints()), missing=bank.marks)
    said = read_meters(bank, series, said)
    return Task(
        with_holidays(window, as_entries(request.holidays, bank), request.holidays, bank, cycle),
        order,
        Plan(drawn, period, clock[0], others=not named),
        read_constraints(request, bank.names, series, len(series), said),
        keywords if named else keywords | {"period": cycle},
        bank.decimals.astype(float),
        [],
        named=named,
        dated=own is not None,
        codes=codes if codes.any() else np.False_,
    )
