"""Turn the keywords of a call into the estimator that fills its bank."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.imputation.estimators import Fitted, Learner, Named
from lcrjax.imputation.grouping import canonical_order, similar_groups
from lcrjax.imputation.holidays import as_entries, day_of, holiday_steps
from lcrjax.imputation.matching import labels_of, place
from lcrjax.imputation.rejections import screen_bank, screen_placed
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


@dataclasses.dataclass(frozen=True)
class Request:
    """The keywords of a call that do not describe its table. ``impute`` explains them."""

    model: Any = None
    params: Mapping[str, Any] | None = None
    tune: bool = False
    bounds: Any = None
    period: int | None = None
    start: int | None = None
    groups: Any = None
    mesh: Any = None
    progress: bool | None = None
    screen: bool = False
    reject: Any = None
    sums: Any = None
    holidays: Any = None
    positions: Any = None
    graph: Any = None


class Choice(NamedTuple):
    """An estimator, how to hide cells from it, how to screen for it, and what to tell the user."""

    estimator: Learner | Fitted | Named
    plan: Plan
    screen: Callable[[np.ndarray], np.ndarray]
    notes: tuple[str, ...] = ()


def choose(bank: Bank, runner: Runner, request: Request) -> Choice:
    """Read ``model`` as a fitted model, the default one, or another solver."""
    model, params, entries = request.model, dict(request.params or {}), as_entries(request.holidays)
    period = None if request.period is None else check.count("period", request.period, 2)
    located = request.positions is not None or request.graph is not None
    if isinstance(model, Model):
        fitted = Fitted(place(model, bank, request.start, entries), runner)
        given = params | ({"period": period} if period else {})
        if located or not all(np.array_equal(a, fitted.used.get(k, ())) for k, a in given.items()):
            raise ValueError(
                "A fitted model keeps its params and period, and its positions or graph. "
                "Pass them to fit."
            )
        plan = _plan(bank, np.argsort(fitted.placed.rows), model.period)
        return Choice(fitted, plan, partial(screen_placed, fitted.placed))
    if request.start is not None:
        raise ValueError("start says where data lies for a fitted model. Pass one as model.")
    if model is not None and not callable(model):
        raise TypeError(
            f"model must be a solver, such as lcrjax.lcr, or a fitted model, got {model!r}."
        )
    if (keywords := _default_keywords(model, params)) is None:
        if located or entries or bank.covariates is not None:
            raise ValueError("Holidays, covariates, positions and graphs need the default model.")
        order = np.arange(len(bank.values))
        plan = _plan(bank, order, period or params.get("period") or _period_of(bank, order))
        named = Named(params, runner, model or adaptive, bank.shape)
        return Choice(named, plan, partial(_screen, bank, plan, ()))

    notes = () if keywords.pop("correction", None) is None else (_NO_CORRECTION,)
    check_keywords(keywords)
    order = canonical_order(bank.values)
    period = period or keywords.get("period") or _period_of(bank, order)
    # Even less than two days of a table begin a calendar, which updates can build on.
    keywords["period"] = period or (bank.timeline.cycle if bank.timeline else None)
    rows = None if request.groups is None else given_groups(request.groups, len(order))
    learner = Learner(keywords, runner, bank.values, order, _clock(bank, keywords["period"]), rows)
    learner.labels, learner.covariates = labels_of(bank, entries), bank.covariates
    if entries:
        learner.holiday = holiday_steps(entries, bank, keywords["period"]), day_of(bank)
    if located:
        from lcrjax.imputation.places import locate

        dtype = jax.dtypes.canonicalize_dtype(bank.values.dtype)
        learner.places = locate(request.positions, request.graph, bank.names, dtype)
    plan = _plan(bank, order, period)
    return Choice(learner, plan, partial(_screen, bank, plan, entries), notes)


def _screen(bank: Bank, plan: Plan, entries: tuple[str, ...], y: np.ndarray) -> np.ndarray:
    alive, clock = plan.order[~np.isnan(y).all(1)[plan.order]], _clock(bank, plan.period)
    clock = np.arange(y.shape[1]) if clock is None else clock
    groups = similar_groups(y, alive) if len(alive) else []
    return screen_bank(y, groups, clock, plan.period, holiday_steps(entries, bank, plan.period))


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
