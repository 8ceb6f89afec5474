"""The one way through: align, screen, fit, calibrate, fill or draw, flag and restore.

Every call and the command make a ``Job``, and ask it for the stages that they need.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from lcrjax.backends.blocks import by_blocks
from lcrjax.backends.groups import Executor
from lcrjax.backends.mesh import check_mesh
from lcrjax.data.bank import Bank
from lcrjax.evaluation import baselines
from lcrjax.evaluation.comparison import compare, trial_indices
from lcrjax.evaluation.scoring import Evaluation, tabulate
from lcrjax.evaluation.trials import Fit
from lcrjax.evaluation.weights import tune_weights
from lcrjax.imputation.acceptance import Acceptance
from lcrjax.imputation.alignment import labels_of
from lcrjax.imputation.completion import Extent
from lcrjax.imputation.figures import Figures, short_counts
from lcrjax.imputation.flags import FlagRules, running_series
from lcrjax.imputation.grouping import canonical_order, similar_groups
from lcrjax.imputation.holidays import as_entries, day_of
from lcrjax.imputation.renaming import rename_history
from lcrjax.imputation.request import Request, as_keywords, given_groups, keywords_of, specify
from lcrjax.imputation.results import Cells, Imputation
from lcrjax.imputation.solver import Named
from lcrjax.imputation.task import read_task
from lcrjax.model import inference
from lcrjax.model.arguments import check_coverage
from lcrjax.model.fitted import Model
from lcrjax.model.growth import complete
from lcrjax.model.solver import adaptive
from lcrjax.model.state.context import Window
from lcrjax.model.state.meters import find_meters
from lcrjax.progress import progress_bar
from lcrjax.reporting import health, rejections
from lcrjax.screening import diagnosis
from lcrjax.screening.sums import about_sums
from lcrjax.solvers import arguments as check


class Job:
    """A bank and a request for it. Each stage is worked out once, when it is first needed."""

    def __init__(self, bank: Bank, request: Request) -> None:
        check_mesh(request.mesh)
        self._bank, self._request = bank, request
        self._executor = Executor(
            request.mesh, functools.partial(progress_bar, show=request.progress)
        )
        self._task = read_task(bank, request)
        self._order = self._task.order
        self.accepted = Acceptance(bank, self._task, request)
        #: What tuning has come to, once it is done.
        self.tuning: str | None = None

    @property
    def _window(self) -> Window:
        return self.accepted.window

    @property
    def _y(self) -> np.ndarray:
        """The accepted readings, in the bank's order."""
        return self._order.to_bank(self.accepted.readings)

    def _method_for(self, window: Window, keywords: dict[str, Any]) -> Fit | Named:
        bank, request, said = self._bank, self._request, self._task.constraints
        if self.accepted.model:
            return Fit(self.accepted.model, window, self._task.plan, self._executor, self._places)
        if self._task.named:
            where = self._task.plan, request.mesh, request.progress
            return Named(request.model or adaptive, keywords, bank.shape, said, window, *where)
        rows = said.encode(window.y)
        if request.groups is not None:
            groups = given_groups(request.groups, said.sources(len(window.y)))
        else:
            groups = similar_groups(
                rows, canonical_order(rows) if said.angles else self._task.plan.order
            )
        entries = as_entries(request.holidays, bank)
        more: Any = {
            "labels": labels_of(bank, entries),
            "dated": self._task.dated,
            "day": day_of(bank) if entries else None,
        }
        spec = specify(rows, keywords, said, groups, request.nights, **more)
        if request.screen:
            spec = spec._replace(steps=self.accepted.level, status=self.accepted.status())
        return Fit(spec, window, self._task.plan, self._executor, self._places)

    def _tuned(self, window: Window) -> dict[str, Any]:
        keywords = self._task.keywords
        method = self._method_for(window, keywords)
        if isinstance(method, Named):
            return method.tuned()
        weights, self.tuning = tune_weights(method, self._request.progress)
        return keywords | {"tau": None} | as_keywords(weights) if weights else keywords

    @functools.cached_property
    def _places(self) -> Any:
        if not self._request.located:
            return None
        from lcrjax.imputation.places import locate

        if len(self._order.series) < self._order.size:
            raise ValueError(
                "New positions or a new graph need a table with all the model's series."
            )
        dtype = self._task.model.weights.eta.dtype if self._task.model else self._window.y.dtype
        where = self._request.positions, self._request.graph, self._bank.names
        return locate(*where, jax.dtypes.canonicalize_dtype(dtype), np.argsort(self._order.series))

    @functools.cached_property
    def _params(self) -> dict[str, Any]:
        return self._tuned(self._window) if self._request.tune else self._task.keywords

    @functools.cached_property
    def _method(self) -> Fit | Named:
        """What fills the bank."""
        return self._method_for(self._window, self._params)

    @property
    def rejected(self) -> Any:
        """The table of rejections."""
        return rejections.table(self.accepted.rejections, self._bank.names, self._bank.stamps)

    def doubts(self, fills: np.ndarray | None = None) -> list[str]:
        """Return the warnings about the readings, given each series' number of fills."""
        y, names = self._y, self._bank.names
        # A fitted model's fills rest on its history, however little is observed here.
        fills = np.zeros(len(y)) if fills is None or self._task.model else fills
        doubts = list(diagnosis.about_readings(y, names, fills, self._task.plan.period))
        doubts += ["The data has no reading at all."] * bool(np.isnan(self._bank.values).all())
        if not self._request.screen:
            doubts += diagnosis.about_faults(self._order.to_bank(self.accepted.faults()), names)
        doubts += [self.tuning] if self.tuning else []
        return [*self._bank.warnings, *self._task.notes, *self.accepted.doubts, *doubts]

    def kinds(self) -> np.ndarray:
        """Return what each series is: an angle, a meter, a count or another measurement."""
        order, said, model = self._order, self._task.constraints, self._task.model
        none = np.zeros(order.size, bool)
        if model:
            meters = none if model.kinds.meters is None else model.kinds.meters
        else:
            meters = said.settle(find_meters(self._window.y, none, ~none))
        tests = said.turn_of_each(order.size) > 0, meters, self._task.decimals == 0
        return order.to_bank(np.select(tests, ("angle", "meter", "count"), "measurement"))

    def fit(self, calibrate: bool = True) -> Model:
        """Return the default model."""
        if not isinstance(method := self._method, Fit):
            raise ValueError("params must hold one set of weights, and no mask or state.")
        return _finished(method, calibrate)

    def arrival(self) -> tuple[Model, Window | None, bool]:
        """Return the fitted model made ready for the bank, and the steps that are new to it.

        Also say whether the model has changed even without those.
        """
        method, given = self._method, jax.device_get(self._request.model)
        assert isinstance(method, Fit)
        ready, latest = self.accepted.arrival()
        ready = dataclasses.replace(ready, space=method.model.space)
        said = self._request.bounds, self._request.sums, self._request.rename
        forgot = self.accepted.before is not self._task.model
        waits = ready.health.status.elsewhere > max(ready.steps, given.health.status.elsewhere)  # type: ignore[union-attr]
        return ready, latest, bool(forgot or waits or any(a is not None for a in said))

    def impute(
        self, max_gap: Any = None, coverage: float | None = None, extrapolate: bool = True
    ) -> Imputation:
        """Fill the bank."""
        bank, max_gap = self._bank, self._steps(max_gap)
        coverage = None if coverage is None else check_coverage(coverage)
        method, order = self._method, self._order
        window, y = self._window, self._y
        fit = method if isinstance(method, Fit) else None
        running = inferred = np.zeros(len(y), bool)
        if not np.isnan(y).any():  # then a model is fitted only if it is asked for
            tables = [y.copy() for _ in range(3 if coverage else 1)]
        else:
            if coverage:
                tables = method.interval(window, coverage, self._task.decimals)
            else:
                tables = [method.fill(window, self._task.decimals)]
            tables = list(map(order.to_bank, tables))
            if by_blocks(lambda x, y: ~np.isfinite(x).all(1) & (y == y).any(1), tables[0], y).any():
                raise ValueError("The model gave fills that are not finite. Check its weights.")
            if fit and fit.model.space:
                inferred = order.to_bank(inference.inferred_series(fit.model, window))
            if fit:
                running = running_series(fit.model, window, order)

        rejected = np.isnan(y) & ~np.isnan(bank.values) if self.accepted.rejections else None
        filled, (lower, upper) = tables[0], tables[1:] or (None, None)
        rules = FlagRules(bank.merged, rejected, max_gap, extrapolate, running, inferred)
        flags, counts = rules.apply(y, filled)
        extent = Extent(dataclasses.replace(bank, values=y), window, order, np.ones((1, 1), bool))
        for end in tables[1:]:
            end[np.isnan(filled)] = np.nan
        used = keywords_of(fit.source) if fit else method.reported  # type: ignore[union-attr]
        params = {k: value for k, value in (used | self._params).items() if value is not None}
        if fit and not self._task.plan.period:
            params.pop("period", None)
        facts = flags, lower, upper, counts | bank.counts, self.accepted.rejections
        cells = Cells(bank.names, bank.times, bank.stamps, filled, *facts)
        return Imputation(
            filled=bank.restore(filled),
            flags=bank.restore_flags(flags),
            lower=None if lower is None else bank.restore(lower),
            upper=None if upper is None else bank.restore(upper),
            params=params,
            warnings=functools.partial(self._warnings, cells),  # type: ignore[arg-type]
            layout=bank.layout,
            _plain=cells,
            _model=functools.partial(_finished, fit, True) if fit else None,
            _figures=Figures(
                method, self._task, extent, filled, rules, self.kinds, self.accepted.changes
            ),
            _health=self.health,
        )

    def evaluate(self, pattern: str = "gaps", seed: int = 0) -> Evaluation:
        """Hide known cells, and compare the fills with their truth."""
        window, task, order = self._window, self._task, self._order
        indices = trial_indices(pattern, seed, window.y.size)
        if self._request.tune:  # on what stays in view, or the test would have been seen
            indices, gap = indices[:2], np.isnan(window.y)
            hidden = np.any([task.plan.hide(gap, pattern, i).hidden for i in indices], 0)
            method = self._method_for(window, self._tuned(window.without(hidden)))
        else:
            method = self._method
        if pattern != "sensors":
            simple = baselines.in_time(task.plan.period)
        elif isinstance(method, Fit) and method.places and not task.model:
            simple = baselines.among_neighbours(
                lambda y: self._places(method.known(y)).neighbours.rows
            )
        else:
            raise ValueError("pattern='sensors' needs positions or a graph, and no other model.")
        tried = (
            (jax.tree.map(order.to_bank, hold), map(order.to_bank, tables))
            for hold, tables in method.tries(pattern, indices, task.decimals)
        )
        turns = order.to_bank(task.constraints.turn_of_each(order.size))
        errors = compare(order.to_bank(method.window.y), tried, simple, pattern, turns)
        return tabulate(errors, ["lcrjax", *simple], self._bank.names, pattern, self.doubts())

    def _warnings(self, cells: Cells) -> list[str]:
        place = self._order.to_model(np.arange(len(cells.filled)), -1)
        sums = [place[list(own)] for own in self._task.constraints.sums]
        sums = [own for own in sums if (own >= 0).all()]
        fills = cells.counts["filled"] + cells.counts["extrapolated"]
        notes = [*self.doubts(fills), *about_sums(sums, cells.filled, self._y, cells.names)]
        notes += diagnosis.about_limits(self._y, cells.filled, cells.names, self.kinds)
        if fills.any() and isinstance(fit := self._method, Fit) and (model := fit.model).calendar:
            short = self._order.to_bank(short_counts(model, self._window))
            if short.any():
                permanent = int((model.health.support() == 1).sum())
                notes.append(diagnosis.about_short(short, cells.names, permanent))
            if not (model.level and model.level.cycle):
                notes += diagnosis.about_seasons(
                    self._y, cells.filled, model.period, self.accepted.when
                )
        return notes

    def health(self) -> tuple[Any, Any]:
        """Return the table of changes, and that of the detectors' status."""
        bank = self._bank
        length = bank.timeline.length if bank.timeline else 0
        return (
            health.changes_table(self.accepted.changes(), bank.names, bank.stamps, length),
            health.status_table(self.accepted.standing(), bank.names, bank.stamps, length),
        )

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


def fitting_job(bank: Bank, request: Request) -> Job:
    """Return the job that fits a history, in which a series may have changed its name."""
    if request.rename:
        bank, request = (
            rename_history(bank, request.rename),
            dataclasses.replace(request, rename=None),
        )
    return Job(bank, request)


def _finished(fit: Fit, calibrate: bool) -> Model:
    return jax.device_put(complete(fit.calibrated if calibrate else fit.model))
