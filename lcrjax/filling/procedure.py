"""Fill a bank, or test how well it can be filled."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lcrjax.execution.spreading import check_mesh
from lcrjax.filling import baselines
from lcrjax.filling.automatic import Automatic
from lcrjax.filling.conditioning import standardise
from lcrjax.filling.diagnosis import diagnose
from lcrjax.filling.flagging import flag_cells
from lcrjax.filling.grouping import canonical_order
from lcrjax.filling.intervals import intervals
from lcrjax.filling.named import Named
from lcrjax.filling.results import Cells, Evaluation, Flag, Imputation
from lcrjax.filling.scoring import tabulate
from lcrjax.filling.trial import Fill, try_out
from lcrjax.learning.season import SAMPLE, find_period
from lcrjax.models import arguments as check
from lcrjax.models.learned.solver import adaptive
from lcrjax.tables.bank import Bank


class Procedure:
    """The choices for one bank. It takes the bank's values over, and may reorder them."""

    def __init__(
        self,
        bank: Bank,
        *,
        model: Callable[..., Any] | None = None,
        params: Mapping[str, Any] | None = None,
        tune: bool = False,
        bounds: Any = None,
        period: int | None = None,
        mesh: Any = None,
        progress: bool | None = None,
    ) -> None:
        if model is not None and not callable(model):
            raise TypeError(f"model must be a solver, such as lcrjax.lcr, got {model!r}.")
        check_mesh(mesh)
        automatic, params = model in (None, adaptive), dict(params or {})
        self._bank, self._tune = bank, tune
        self._order = canonical_order(bank.values) if automatic else np.arange(len(bank.values))
        self._low, self._high = (end[self._order] for end in bank.limits(bounds))
        self._y = bank.values = bank.values[self._order]
        if period is not None:
            params |= {"period": period} if automatic else {}
            self._period: int | None = check.count("period", period, 2)
        else:
            self._period = params.get("period") or bank.period or _find_period(self._y)
        if automatic and self._period:
            params["period"] = self._period
        self._estimator: Automatic | Named = (
            Automatic(params, mesh, progress)
            if model is None or automatic
            else Named(params, mesh, progress, model, bank.shape)
        )

    def impute(self, max_gap: Any = None, coverage: float | None = None) -> Imputation:
        """Fill the bank."""
        bank, y = self._bank, self._y
        max_gap = self._steps(max_gap)
        if coverage is not None and not (
            isinstance(coverage, float | np.floating) and 0 < coverage < 1
        ):
            raise ValueError(f"coverage must lie between 0 and 1, such as 0.9, got {coverage!r}.")
        gaps = bool(np.isnan(y).any())
        if self._tune:
            self._estimator.tune(y)
        arrays = [self._fill(y) if gaps else y.copy()]
        params = self._estimator.used | self._estimator.params
        if coverage and gaps and not np.isnan(y).all():
            trial = try_out(y, [self._fill], "gaps", self._period, 0)
            arrays += [self._bound(end, y) for end in intervals(y, arrays[0], trial, coverage)]
        elif coverage:
            arrays += [y.copy(), y.copy()]

        back = np.argsort(self._order)
        for i in range(len(arrays)):
            arrays[i] = arrays[i][back]
        y = self._y = bank.values = y[back]
        flags, counts = flag_cells(y, arrays[0], bank.merged, max_gap)
        for array in arrays:
            array[flags >= Flag.GAP_TOO_LONG.value] = np.nan
        lower, upper = arrays[1:] or (None, None)
        cells = Cells(bank.names, bank.times, arrays[0], flags, lower, upper, counts | bank.counts)
        return Imputation(
            filled=bank.dress(arrays[0]),
            flags=bank.dress_flags(flags),
            lower=None if lower is None else bank.dress(lower),
            upper=None if upper is None else bank.dress(upper),
            params=params,
            warnings=bank.warnings
            + diagnose(y, bank.names, counts["filled"] + counts["extrapolated"], self._period),
            layout=bank.layout,
            _cells=cells,
        )

    def evaluate(self, pattern: str = "gaps", seed: int = 0) -> Evaluation:
        """Hide known cells, and compare the fills with their truth."""

        def fill(y: np.ndarray) -> np.ndarray:
            if self._tune:  # on what stays in view, or the test would have been seen
                self._estimator.tune(y)
                self._tune = False
            return self._fill(y)

        methods: list[Fill] = [
            fill,
            baselines.linear,
            partial(baselines.seasonal, period=self._period),
        ]
        seed = check.count("seed", seed, 0)
        # Tuning sees the cells that later trials hide, so it gets as few of those as will do.
        trial = try_out(self._y, methods, pattern, self._period, seed, thorough=not self._tune)
        names = self._bank.names
        doubts = diagnose(
            self._y, [names[i] for i in self._order.tolist()], np.zeros(len(names)), self._period
        )
        return tabulate(
            trial._replace(row=self._order[trial.row]), names, pattern, self._bank.warnings + doubts
        )

    def _fill(self, y: np.ndarray) -> np.ndarray:
        estimate = self._estimator(y)
        if not np.isfinite(estimate[~np.isnan(y).all(1)]).all():
            raise ValueError("The model gave fills that are not finite. Check its weights.")
        return self._bound(estimate, y)

    def _bound(self, estimate: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Round and clip the fills in place, and put the observations back."""
        for row, decimals in zip(estimate, self._bank.decimals[self._order], strict=True):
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


def _find_period(y: np.ndarray) -> int | None:
    rows = np.flatnonzero(~np.isnan(y).all(1))[:: -(-y.size // SAMPLE)]
    return find_period(standardise(y[rows])[0]) if len(rows) else None
