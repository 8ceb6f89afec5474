"""Turn the keywords of a call into the estimator that fills its bank."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.imputation.estimators import Fitted, Learner, Named
from lcrjax.imputation.grouping import canonical_order
from lcrjax.imputation.matching import place
from lcrjax.imputation.runner import Runner
from lcrjax.imputation.season import SAMPLE, find_period
from lcrjax.imputation.series import standardise
from lcrjax.imputation.trial import Plan
from lcrjax.model.fitted import Model, given_groups
from lcrjax.model.settings import check_keywords
from lcrjax.model.solver import adaptive
from lcrjax.solvers import arguments as check

_NO_CORRECTION = (
    "The parameters hold a correction network, which is not used: it was trained for a model "
    "without a calendar. Their weights still apply. Tune again to save them without it."
)
# To find a cycle.
_ENOUGH_SERIES = 48


class Choice(NamedTuple):
    """An estimator, how to hide cells from it, and what the user should be told."""

    estimator: Learner | Fitted | Named
    plan: Plan
    notes: tuple[str, ...] = ()


def choose(
    bank: Bank,
    runner: Runner,
    model: Any,
    params: dict[str, Any],
    period: int | None,
    start: int | None,
    groups: Any,
) -> Choice:
    """Read ``model`` as a fitted model, the default one, or another solver."""
    period = None if period is None else check.count("period", period, 2)
    if isinstance(model, Model):
        fitted = Fitted(place(model, bank, start), runner)
        given = params | ({"period": period} if period else {})
        if not all(np.array_equal(value, fitted.used.get(k, ())) for k, value in given.items()):
            raise ValueError("A fitted model keeps its params and period. Pass them to fit.")
        return Choice(fitted, _plan(bank, np.argsort(fitted.placed.rows), model.period))
    if start is not None:
        raise ValueError("start says where data lies for a fitted model. Pass one as model.")
    if model is not None and not callable(model):
        raise TypeError(
            f"model must be a solver, such as lcrjax.lcr, or a fitted model, got {model!r}."
        )
    if (keywords := _default_keywords(model, params)) is None:
        order = np.arange(len(bank.values))
        plan = _plan(bank, order, period or params.get("period") or _period_of(bank, order))
        return Choice(Named(params, runner, model or adaptive, bank.shape), plan)

    notes = () if keywords.pop("correction", None) is None else (_NO_CORRECTION,)
    check_keywords(keywords)
    order = canonical_order(bank.values)
    period = period or keywords.get("period") or _period_of(bank, order)
    # Even less than two days of a table begin a calendar, which updates can build on.
    keywords["period"] = period or (bank.timeline.cycle if bank.timeline else None)
    rows = None if groups is None else given_groups(groups, len(order))
    learner = Learner(keywords, runner, bank.values, order, _clock(bank, keywords["period"]), rows)
    return Choice(learner, _plan(bank, order, period), notes)


def _plan(bank: Bank, order: np.ndarray, period: int | None) -> Plan:
    clock = _clock(bank, period)
    return Plan(order, period, 0 if clock is None else int(clock[0]))


def _default_keywords(model: Any, params: dict[str, Any]) -> dict[str, Any] | None:
    """Return the keywords if the default model is meant, and one set of them serves the bank."""
    if isinstance(model, partial) and model.func is adaptive and not model.args:
        model, params = adaptive, model.keywords | params
    params = {k: value for k, value in params.items() if value is not None}
    axes = {"gamma": 0, "eta": 0, "sharpness": 0, "blend": 0, "kernel": 1}
    per_problem = any(np.ndim(params.get(k, 0)) > n for k, n in axes.items())
    shaped = per_problem or params.keys() & {"observed", "state"}
    return params if model in (None, adaptive) and not shaped else None


def _period_of(bank: Bank, order: np.ndarray) -> int | None:
    """Return the cycle that the times name, if it recurs; without such a cycle, the data's own."""
    y = bank.values
    if bank.timeline and (cycle := bank.timeline.cycle):
        return cycle if 2 * cycle <= y.shape[1] else None
    rows = order[~np.isnan(y).all(1)[order]][:: -(-y.size // SAMPLE)]
    rows = rows[:: len(rows) // _ENOUGH_SERIES or 1]
    return find_period(standardise(y[rows])[0]) if len(rows) else None


def _clock(bank: Bank, period: int | None) -> np.ndarray | None:
    return bank.timeline.clock if bank.timeline and bank.timeline.cycle == period else None
