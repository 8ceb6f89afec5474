"""Fill a bank, fit a model to it, or test how well it can be filled."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from lcrjax.backends.mesh import check_mesh
from lcrjax.data.bank import Bank
from lcrjax.imputation import baselines, kinds, modelling, rejections
from lcrjax.imputation.choosing import Request, choose
from lcrjax.imputation.diagnosis import diagnose
from lcrjax.imputation.drawing import Draws
from lcrjax.imputation.estimators import Fitted, Learner
from lcrjax.imputation.finishing import Rules
from lcrjax.imputation.flagging import Flagging
from lcrjax.imputation.identities import about_sums, determined, read_sums
from lcrjax.imputation.intervals import check_coverage, intervals, unbounded
from lcrjax.imputation.matching import arrival, complete, habits, running_before
from lcrjax.imputation.results import Cells, Evaluation, Imputation, Rejection, rejected_table
from lcrjax.imputation.runner import Runner
from lcrjax.imputation.running import Placed
from lcrjax.imputation.scoring import tabulate
from lcrjax.imputation.trial import Fill, try_out
from lcrjax.model.fitted import Model
from lcrjax.model.storage import Latest
from lcrjax.solvers import arguments as check


class Procedure:
    """The choices for one bank, which is screened as soon as they are made."""

    def __init__(self, bank: Bank, request: Request) -> None:
        check_mesh(request.mesh)
        self._request, self._runner = request, Runner(request.mesh, request.progress)
        self._choice = choice = choose(bank, self._runner, request)
        self._estimator, self._plan = choice.estimator, choice.plan
        self._notes, self._tune = [*bank.warnings, *choice.notes], request.tune
        self._given = bank
        bank, self._rejections = self._screened(bank)
        signed = np.zeros(len(bank.values), bool)
        if isinstance(self._estimator, Fitted):
            signed, decimals = habits(self._estimator.placed, bank)
            bank = dataclasses.replace(bank, decimals=decimals)
        elif isinstance(self._estimator, Learner) and self._rejections:
            self._estimator = dataclasses.replace(self._estimator, values=bank.values)
        signed[list(bank.angles)] = True  # an interval may reach past zero
        limits, sums = bank.limits(request.bounds, signed), read_sums(request.sums, bank)
        self._bank, self._rules = bank, Rules(bank, *limits, sums, self._plan.period)

    @property
    def rejected(self) -> Any:
        """The table of rejections."""
        return rejected_table(self._rejections, self._bank.names, self._bank.stamps)

    def doubts(self, fills: np.ndarray | None = None) -> list[str]:
        """Return the warnings about the readings, given each series' number of fills."""
        y, names = self._bank.values, self._bank.names
        doubts = diagnose(y, names, np.zeros(len(y)) if fills is None else fills, self._plan.period)
        if not self._request.screen:
            doubts += rejections.about_faults(self._faults(y), names)
        return self._notes + doubts

    def fit(self) -> Model:
        """Fit the default model."""
        if not isinstance(self._estimator, Learner):
            raise ValueError("params must hold one set of weights, and no mask or state.")
        if self._tune:
            self._estimator.tune(self._bank.values)
        return _fit(self._estimator)

    def arrival(self) -> tuple[Model, Latest | None]:
        """Return a fitted model made ready for the bank, and what is new to it."""
        assert isinstance(self._estimator, Fitted)
        return arrival(self._estimator.placed, self._bank)

    def impute(
        self, max_gap: Any = None, coverage: float | None = None, extrapolate: bool = True
    ) -> Imputation:
        """Fill the bank."""
        bank, y, estimator = self._bank, self._bank.values, self._estimator
        max_gap = self._steps(max_gap)
        if coverage is not None:
            check_coverage(coverage)
        if self._tune:
            estimator.tune(y)
        gaps, placed, model = bool(np.isnan(y).any()), None, None
        if isinstance(estimator, Fitted):
            placed = estimator.placed
        elif isinstance(estimator, Learner) and gaps:
            placed = estimator.fit(y)
        elif isinstance(estimator, Learner):  # nothing to fill, so fit only if it is asked for
            model = partial(_fit, dataclasses.replace(estimator, runner=Runner()))
        model = partial(complete, placed.model) if placed else model

        filled = self._fill(y, placed) if gaps else y.copy()
        inferred = modelling.inferred(placed, y)
        lower, upper = (
            self._intervals(filled, placed, inferred, coverage) if coverage else (None, None)
        )
        rejected = np.isnan(y) & ~np.isnan(self._given.values) if self._rejections else None
        running = running_before(placed) if placed else np.zeros(len(y), bool)
        flagging = Flagging(bank.merged, rejected, max_gap, extrapolate, running, inferred)
        flags, counts = flagging.apply(y, filled)
        if lower is not None and upper is not None:
            lower[np.isnan(filled)] = upper[np.isnan(filled)] = np.nan
        params = {k: value for k, value in estimator.used.items() if value is not None}
        if isinstance(estimator, Learner) and not self._plan.period:
            params.pop("period", None)
        cells = Cells(
            bank.names,
            bank.times,
            bank.stamps,
            filled,
            flags,
            lower,
            upper,
            counts | bank.counts,
            self._rejections,
        )
        learner = estimator if isinstance(estimator, Learner) else None
        return Imputation(
            filled=bank.dress(filled),
            flags=bank.dress_flags(flags),
            lower=None if lower is None else bank.dress(lower),
            upper=None if upper is None else bank.dress(upper),
            params=params,
            warnings=partial(self._warnings, cells),  # type: ignore[arg-type]
            layout=bank.layout,
            _plain=cells,
            _model=model,
            _draws=Draws(
                self._rules, filled, placed, self._runner, self._fill_apart, self._plan, learner
            ),
        )

    def evaluate(self, pattern: str = "gaps", seed: int = 0) -> Evaluation:
        """Hide known cells, and compare the fills with their truth."""
        bank, period = self._bank, self._plan.period

        def fill(y: np.ndarray) -> np.ndarray:
            if self._tune:  # on what stays in view, or the test would have been seen
                self._estimator.tune(y)
                self._tune = False
            return self._fill(y)

        methods: dict[str, Fill] = {
            "linear": baselines.linear,
            "seasonal": partial(baselines.seasonal, period=period),
            "weekly": partial(baselines.weekly, period=period),
        }
        if pattern == "sensors":
            if not (isinstance(self._estimator, Learner) and self._estimator.places):
                raise ValueError(
                    "pattern='sensors' needs positions or a graph, and no other model."
                )
            around = partial(baselines.of_others, neighbours=self._estimator.neighbours)
            methods = {name: partial(around, count=n) for name, n in baselines.OTHERS.items()}
        methods, seed = {"lcrjax": fill} | methods, check.count("seed", seed, 0)
        # Tuning sees the cells that later trials hide, so it gets as few of those as will do.
        scored = list(map(self._scored, methods.values()))
        trial = try_out(bank.values, scored, pattern, self._plan, seed, thorough=not self._tune)
        return tabulate(trial, list(methods), bank.names, pattern, self.doubts())

    def _screened(self, bank: Bank) -> tuple[Bank, list[Rejection]]:
        """Return the bank without the readings that are rejected, and those."""
        reject = self._request.reject
        found: list[Rejection] = []
        if reject is None and not self._request.screen:
            return bank, found
        y, labels = bank.values.copy(), getattr(self._request.model, "_labels", None)
        earlier = labels.names if labels else ()
        for rejection in rejections.listed(reject, bank, y, earlier) if reject is not None else ():
            y[rejection.row, rejection.steps] = np.nan
            found.append(rejection)
        if self._request.screen:
            found += rejections.spans(y, reasons := self._faults(y))
            y[reasons > 0] = np.nan
        return dataclasses.replace(bank, values=y), found

    def _faults(self, y: np.ndarray) -> np.ndarray:
        reasons = self._choice.screen(y)
        reasons[list(self._given.angles)] = 0  # a turn past north is no spike
        return reasons

    def _warnings(self, cells: Cells) -> list[str]:
        # A fitted model's fills rest on its history, however little is observed here.
        fills = cells.counts["filled"] + cells.counts["extrapolated"]
        doubts = self.doubts(fills * (not isinstance(self._estimator, Fitted)))
        return [
            *doubts,
            *about_sums(self._rules.sums, cells.filled, self._bank.values, cells.names),
        ]

    def _intervals(
        self, filled: np.ndarray, placed: Placed | None, inferred: np.ndarray, coverage: float
    ) -> list[Any]:
        """Calibrate on held-out cells where the model is refitted, and else ask the model."""
        y = self._bank.values
        count = (~np.isnan(y)).sum(1)
        if count.min() == y.shape[1]:
            return [filled.copy(), filled.copy()]
        if isinstance(self._estimator, Fitted):
            ends = modelling.bound(self._estimator.placed, y, coverage, self._runner, draw=True)
        else:
            if count.max() > 1:
                trial = try_out(y, [self._scored(self._fill)], "gaps", self._plan, 0)
                ends = intervals(y, filled, trial, coverage, self._plan.order)
            else:
                ends = np.stack([filled, filled])
            if placed and (placed.model._groups.known & ~placed.model._groups.mature).any():
                own = modelling.bound(placed, y, coverage, self._runner, draw=False)
                np.copyto(ends, own, where=~np.isnan(own))
            ends[:, unbounded(y, self._plan.period)] = np.array([-np.inf, np.inf])[:, None, None]
        if placed and inferred.any():
            ends[:, inferred] = filled[inferred] + modelling.reach(placed, coverage)[:, inferred]
        for cells in determined(self._rules.sums, y):
            ends[0][cells] = ends[1][cells] = filled[cells]
        return [
            self._rules.bound(f(end, filled, out=end), y)
            for f, end in zip((np.minimum, np.maximum), ends, strict=True)
        ]

    def _fill(self, y: np.ndarray, placed: Placed | None = None) -> np.ndarray:
        x = modelling.fill(placed, y, self._runner) if placed else self._estimator(y)
        return self._rules.finish(x, y, self._fill_apart)

    def _fill_apart(self, y: np.ndarray, seed: int | None = None) -> np.ndarray:
        learner = Learner({"period": self._plan.period}, self._runner, y, np.arange(len(y)), None)
        return modelling.fill(learner.fit(y), y, self._runner, seed)

    def _scored(self, method: Fill) -> Fill:
        return lambda y: kinds.unwrapped(method(y), self._bank.values, self._bank.angles)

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


def _fit(learner: Learner) -> Model:
    return complete(learner.fit(learner.values).model)
