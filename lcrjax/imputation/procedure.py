"""Fill a bank, fit a model to it, or test how well it can be filled."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lcrjax.backends.mesh import check_mesh
from lcrjax.data.bank import Bank
from lcrjax.imputation import baselines, kinds
from lcrjax.imputation.choosing import choose
from lcrjax.imputation.diagnosis import diagnose
from lcrjax.imputation.estimators import Fitted, Learner
from lcrjax.imputation.flagging import flag_cells
from lcrjax.imputation.gaps import each_block
from lcrjax.imputation.intervals import intervals, unbounded
from lcrjax.imputation.matching import complete, habits, labels_of
from lcrjax.imputation.results import Cells, Evaluation, Flag, Imputation
from lcrjax.imputation.runner import Runner
from lcrjax.imputation.running import Placed, bound_bank, fill_bank
from lcrjax.imputation.scoring import tabulate
from lcrjax.imputation.trial import Fill, try_out
from lcrjax.model.fitted import Labels, Model
from lcrjax.solvers import arguments as check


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
        choice = choose(bank, self._runner, model, dict(params or {}), period, start, groups)
        self._estimator, self._plan = choice.estimator, choice.plan
        self._notes, signed = [*bank.warnings, *choice.notes], np.zeros(len(bank.values), bool)
        if isinstance(choice.estimator, Fitted):
            signed, decimals = habits(choice.estimator.placed, bank)
            self._bank = dataclasses.replace(bank, decimals=decimals)
        signed[list(bank.angles)] = True  # an interval may reach past zero
        self._low, self._high = self._bank.limits(bounds, signed)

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
            if array is not None and (counts["gap_too_long"].any() or counts["no_data"].any()):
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
            _plain=Cells(bank.names, bank.times, filled, flags, lower, upper, counts | bank.counts),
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
        trial = try_out(
            bank.values,
            list(map(self._scored, methods)),
            pattern,
            self._plan,
            seed,
            thorough=not self._tune,
        )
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
                trial = try_out(y, [self._scored(self._fill)], "gaps", self._plan, 0)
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
        def sound(rows: slice) -> bool:
            return bool((np.isfinite(estimate[rows]).all(1) | np.isnan(y[rows]).all(1)).all())

        if not all(each_block(sound, y.shape)):
            raise ValueError("The model gave fills that are not finite. Check its weights.")
        if rows := list(self._bank.angles):
            estimate[rows] = kinds.on_the_circle(y[rows], self._fill_apart)
        return self._bound(estimate, y, point=True)

    def _fill_apart(self, y: np.ndarray) -> np.ndarray:
        params = {"period": self._plan.period}
        return Learner(params, self._runner, y, np.arange(len(y)), None)(y)

    def _scored(self, method: Fill) -> Fill:
        return lambda y: kinds.unwrapped(method(y), self._bank.values, self._bank.angles)

    def _bound(self, estimate: np.ndarray, y: np.ndarray, point: bool = False) -> np.ndarray:
        """Round and clip the fills in place, and put the observations back.

        They are the ends of intervals unless ``point`` says that they are the estimate.
        """

        def bound(rows: slice) -> None:
            part = estimate[rows]
            for row, own, decimals in zip(part, y[rows], self._bank.decimals[rows], strict=True):
                if not np.isnan(decimals):
                    row.round(int(decimals), out=row)
                if point:
                    kinds.rise(row, own, self._plan.period, decimals)
                kinds.hold(row, own, self._plan.period)
            low, high = (end[rows].astype(part.dtype) for end in (self._low, self._high))
            part.clip(low, high, out=part)
            part += 0.0  # no negative zero
            np.copyto(part, y[rows], where=~np.isnan(y[rows]))

        each_block(bound, y.shape)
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
