"""Fill a bank, fit a model to it, or test how well it can be filled."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lcrjax.execution.groups import Runner
from lcrjax.execution.spreading import check_mesh
from lcrjax.imputation import baselines
from lcrjax.imputation.diagnosis import diagnose
from lcrjax.imputation.estimators import Fitted, Learner, Named
from lcrjax.imputation.flagging import flag_cells
from lcrjax.imputation.grouping import canonical_order
from lcrjax.imputation.intervals import intervals, unbounded
from lcrjax.imputation.matching import complete, labels_of, place
from lcrjax.imputation.results import Cells, Evaluation, Flag, Imputation
from lcrjax.imputation.running import Placed, bound_bank, fill_bank
from lcrjax.imputation.scoring import tabulate
from lcrjax.imputation.series import standardise
from lcrjax.imputation.trial import Fill, Plan, try_out
from lcrjax.learning.season import SAMPLE, find_period
from lcrjax.model.fitted import Labels, Model, given_groups
from lcrjax.model.settings import check_keywords
from lcrjax.model.solver import adaptive
from lcrjax.solvers import arguments as check
from lcrjax.tables.bank import Bank

_NO_CORRECTION = (
    "The parameters hold a correction network, which is not used: it was trained for a model "
    "without a calendar. Their weights still apply. Tune again to save them without it."
)


class Procedure:
    """The choices for one bank."""

    def __init__(
        self,
        bank: Bank,
        *,
        model: Model | Callable[..., Any] | None = None,
        params: Mapping[str, Any] | None = None,
        tune: bool = False,
        bounds: Any = None,
        period: int | None = None,
        start: int | None = None,
        groups: Any = None,
        mesh: Any = None,
        progress: bool | None = None,
    ) -> None:
        check_mesh(mesh)
        self._bank, self._tune, self._runner = bank, tune, Runner(mesh, progress)
        self._notes = list(bank.warnings)
        self._decimals, signed = bank.decimals, np.zeros(len(bank.values), bool)
        period = None if period is None else check.count("period", period, 2)
        params = dict(params or {})
        self._estimator: Learner | Fitted | Named
        if isinstance(model, Model):
            if params or period not in (None, model.period):
                raise ValueError("A fitted model keeps its params and period. Pass them to fit.")
            placed = place(model, bank, start)
            self._estimator, order = Fitted(placed, self._runner), np.argsort(placed.rows)
            period, signed = model.period, np.asarray(placed.model._signed)[placed.rows, 0]
            if bank.layout:  # a few readings are no proof that a series holds whole numbers
                labels = placed.model._labels
                whole = np.array(labels.whole)[placed.rows] if labels else np.False_
                self._decimals = np.where((bank.decimals == 0) & ~whole, np.nan, bank.decimals)
        elif start is not None:
            raise ValueError("start says where data lies for a fitted model. Pass one as model.")
        elif (keywords := _default_keywords(model, params)) is not None:
            order = canonical_order(bank.values)
            period = self._choose_learner(keywords, period, order, groups)
        elif model is None or callable(model):
            self._estimator = Named(params, self._runner, model or adaptive, bank.shape)
            order = np.arange(len(bank.values))
            period = period or params.get("period") or _period_of(bank, order)
        else:
            raise TypeError(
                f"model must be a solver, such as lcrjax.lcr, or a fitted model, got {model!r}."
            )
        clock = _clock(bank, period)
        self._plan = Plan(order, period, 0 if clock is None else int(clock[0]))
        self._low, self._high = dataclasses.replace(bank, decimals=self._decimals).limits(
            bounds, signed
        )

    def _choose_learner(
        self, params: dict[str, Any], period: int | None, order: np.ndarray, groups: Any
    ) -> int | None:
        """Set up the default model, and return the period that the data can be cut by."""
        bank = self._bank
        if params.pop("correction", None) is not None:
            self._notes.append(_NO_CORRECTION)
        check_keywords(params)
        told = period or params.get("period")
        period = told or _period_of(bank, order)
        # Even less than two days of a table begin a calendar, which updates can build on.
        params["period"] = period or (bank.timeline.cycle if bank.timeline else None)
        given = None if groups is None else given_groups(groups, len(order))
        clock = _clock(bank, params["period"])
        self._estimator = Learner(params, self._runner, bank.values, order, clock, given)
        return period

    def fit(self) -> Model:
        """Fit the default model."""
        if not isinstance(self._estimator, Learner):
            raise ValueError("params must hold one set of weights, and no mask or state.")
        if self._tune:
            self._estimator.tune(self._bank.values)
        return _fit(self._estimator, labels_of(self._bank))

    def impute(self, max_gap: Any = None, coverage: float | None = None) -> Imputation:
        """Fill the bank."""
        bank, y, estimator = self._bank, self._bank.values, self._estimator
        max_gap = self._steps(max_gap)
        if coverage is not None and not (
            isinstance(coverage, float | np.floating) and 0 < coverage < 1
        ):
            raise ValueError(f"coverage must lie between 0 and 1, such as 0.9, got {coverage!r}.")
        if self._tune:
            estimator.tune(y)
        gaps, placed, model = bool(np.isnan(y).any()), None, None
        if isinstance(estimator, Fitted):
            placed = estimator.placed
            model = partial(complete, placed.model, placed.model._labels)
        elif isinstance(estimator, Learner) and gaps:
            placed = estimator.fit(y)
            model = partial(complete, placed.model, labels_of(bank))
        elif isinstance(estimator, Learner):  # nothing to fill, so fit only if it is asked for
            model = partial(_fit, dataclasses.replace(estimator, runner=Runner()), labels_of(bank))

        if not gaps:
            filled = y.copy()
        else:
            filled = self._restore(
                fill_bank(placed, y, self._runner) if placed else estimator(y), y
            )
        lower, upper = self._intervals(filled, placed, coverage) if coverage else (None, None)
        flags, counts = flag_cells(y, filled, bank.merged, max_gap)
        for array in (filled, lower, upper):
            if array is not None:
                array[flags >= Flag.GAP_TOO_LONG.value] = np.nan
        # A fitted model's fills rest on its history, however little is observed here.
        fills = (counts["filled"] + counts["extrapolated"]) * (not isinstance(estimator, Fitted))
        params = {k: value for k, value in estimator.used.items() if value is not None}
        if isinstance(estimator, Learner) and not self._plan.period:
            params.pop("period", None)
        return Imputation(
            filled=bank.dress(filled),
            flags=bank.dress_flags(flags),
            lower=None if lower is None else bank.dress(lower),
            upper=None if upper is None else bank.dress(upper),
            params=params,
            warnings=self._notes + diagnose(y, bank.names, fills, self._plan.period),
            layout=bank.layout,
            _cells=Cells(bank.names, bank.times, filled, flags, lower, upper, counts | bank.counts),
            _model=model,
        )

    def evaluate(self, pattern: str = "gaps", seed: int = 0) -> Evaluation:
        """Hide known cells, and compare the fills with their truth."""
        bank, period = self._bank, self._plan.period

        def fill(y: np.ndarray) -> np.ndarray:
            if self._tune:  # on what stays in view, or the test would have been seen
                self._estimator.tune(y)
                self._tune = False
            return self._fill(y)

        methods: list[Fill] = [
            fill,
            baselines.linear,
            partial(baselines.seasonal, period=period),
            partial(baselines.weekly, period=period),
        ]
        seed = check.count("seed", seed, 0)
        # Tuning sees the cells that later trials hide, so it gets as few of those as will do.
        trial = try_out(bank.values, methods, pattern, self._plan, seed, thorough=not self._tune)
        doubts = diagnose(bank.values, bank.names, np.zeros(len(bank.values)), period)
        return tabulate(trial, bank.names, pattern, self._notes + doubts)

    def _intervals(
        self, filled: np.ndarray, placed: Placed | None, coverage: float
    ) -> list[np.ndarray]:
        """Calibrate on held-out cells where the model is refitted, and else ask the model."""
        y = self._bank.values
        count = (~np.isnan(y)).sum(1)
        if count.min() == y.shape[1]:
            return [filled.copy(), filled.copy()]
        if isinstance(self._estimator, Fitted):
            ends = bound_bank(self._estimator.placed, y, coverage, self._runner, draw=True)
        else:
            if count.max() > 1:
                trial = try_out(y, [self._fill], "gaps", self._plan, 0)
                ends = intervals(y, filled, trial, coverage, self._plan.order)
            else:
                ends = np.stack([filled, filled])
            if placed and (placed.model._groups.known & ~placed.model._groups.mature).any():
                own = bound_bank(placed, y, coverage, self._runner, draw=False)
                np.copyto(ends, own, where=~np.isnan(own))
            ends[:, unbounded(y, self._plan.period)] = np.array([-np.inf, np.inf])[:, None, None]
        return [
            self._bound(f(end, filled, out=end), y)
            for f, end in zip((np.minimum, np.maximum), ends, strict=True)
        ]

    def _fill(self, y: np.ndarray) -> np.ndarray:
        return self._restore(self._estimator(y), y)

    def _restore(self, estimate: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not np.isfinite(estimate).all(1)[~np.isnan(y).all(1)].all():
            raise ValueError("The model gave fills that are not finite. Check its weights.")
        return self._bound(estimate, y)

    def _bound(self, estimate: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Round and clip the fills in place, and put the observations back."""
        for row, decimals in zip(estimate, self._decimals, strict=True):
            if not np.isnan(decimals):
                row.round(int(decimals), out=row)
        np.clip(estimate, self._low, self._high, out=estimate, casting="same_kind")
        estimate += 0.0  # no negative zero
        np.copyto(estimate, y, where=~np.isnan(y))
        return estimate

    def _steps(self, max_gap: Any) -> int | None:
        if max_gap is None:
            return None
        if isinstance(max_gap, int | np.integer) and not isinstance(max_gap, np.timedelta64):
            return check.count("max_gap", max_gap, 0)
        if self._bank.steps_in is None:
            raise TypeError(
                f"max_gap must be a whole number of steps for data without times, got {max_gap!r}."
            )
        return self._bank.steps_in(max_gap)


def _fit(learner: Learner, labels: Labels | None) -> Model:
    return complete(learner.fit(learner.values).model, labels)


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
    return find_period(standardise(y[rows])[0]) if len(rows) else None


def _clock(bank: Bank, period: int | None) -> np.ndarray | None:
    return bank.timeline.clock if bank.timeline and bank.timeline.cycle == period else None
