"""The stage ``screen``: which readings are accepted, and what they say of the detectors."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from lcrjax.core.rows import take_rows
from lcrjax.data.bank import Bank
from lcrjax.imputation.grouping import canonical_order, similar_groups
from lcrjax.imputation.request import Request
from lcrjax.imputation.task import Task
from lcrjax.model import tracking
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import Window
from lcrjax.model.state.days import day_or_like
from lcrjax.model.state.health import Reason, Status
from lcrjax.model.state.parts import blank
from lcrjax.model.terms.scale import Units
from lcrjax.model.terms.steps import Steps
from lcrjax.reporting import rejections
from lcrjax.reporting.health import Change, Standing
from lcrjax.reporting.rejections import Rejection
from lcrjax.screening import nights
from lcrjax.screening.banks import by_itself, by_model, recent_readings
from lcrjax.screening.changes import find_changes
from lcrjax.screening.codes import find_codes

# A span stands still if over this share of its readings have one value.
_STILL = 0.9


class Acceptance:
    """A bank's readings, less those that the user has listed and those that are faulty.

    Attributes:
        readings: The accepted ones.
        window: The same, with the gaps that what the user keeps leaves no doubt about.
        rejections: The others, by the bank's rows.
        doubts: What is doubtful about the data as a whole, beside a fitted model.
        before: That model, without what it had learned from readings that are now rejected.
        model: The same with the changes of level that this data confirms.
    """

    def __init__(self, bank: Bank, task: Task, request: Request) -> None:
        self._bank, self._task, self._request = bank, task, request
        self.window, self.before = task.window, task.model
        self.rejections: list[Rejection] = []
        self._verdicts: np.ndarray | None = None
        self._kept = np.zeros(task.window.y.shape if request.keep is not None else (1, 1), bool)
        kept = [(task.order.series[row], at) for row, at, _ in self._listed(request.keep, "keep")]
        for series, steps in kept:
            self._kept[series, steps] = True
        for row, steps, reason in self._listed(request.reject, "reject"):
            self._reject(row, steps, reason)
        if task.model and request.reject is not None:
            self.before = _without(task.model, request.reject, bank, task)
        self.model = self.before
        # A history is judged by itself, whether or not its model has been saved.
        self._later = bool(task.model) and not (
            task.start <= 0 <= task.start + bank.values.shape[1] - task.model.steps  # type: ignore[union-attr]
        )
        codes = task.codes
        if self.before:
            codes = find_codes(self.window.y, recent_readings(self.before, self.window))
        if codes.any():
            self._take((codes & ~self._kept) * np.uint8(Reason.SENTINEL))
        self._unscreened = self.window
        self._night = self._judge()
        found = self.faults() if request.screen else None
        if self._later and self._follow(found):  # a change that has just lasted is no fault
            self._night = self._judge()
            found = self.faults() if request.screen else None
        self.doubts = self._night.doubts if self._night else []
        if found is not None:
            self._take(found)
        self.readings = self.window.y
        for series, steps in kept:
            self._believe(series, steps)

    def _believe(self, series: int, steps: np.ndarray) -> None:
        """A kept span that stands still, as a closed road does, stands still in its gaps too."""
        values = self.readings[series, steps]
        gaps, values = steps[np.isnan(values)], values[values == values]
        if not len(values) and self._later and self.before and self.before.health.status:
            values = _last_day(self.before, self._task.window)[series] if 0 in steps else values
        if len(gaps) and len(values) and np.mean(values == (usual := np.median(values))) > _STILL:
            if self.window.y is self.readings:
                self.window = self.window._replace(y=self.readings.copy())
            self.window.y[series, gaps] = usual

    def faults(self) -> np.ndarray:
        """Return the ``Reason`` for which screening rejects each reading, or 0."""
        window, task = self._unscreened, self._task
        if self._later and self.model:
            found = by_model(self.model, window)
            if self._night:
                found = np.where(self._night.verdicts > 0, self._night.verdicts, found)
        else:
            groups = similar_groups(
                window.y, canonical_order(window.y) if task.model else task.plan.order
            )
            found = by_itself(window, groups, task.plan.period)
        found[task.constraints.directions] = 0  # a turn past north is no spike
        found[[series for series, is_meter in task.constraints.meters if is_meter]] = 0
        return found * ~self._kept

    @functools.cached_property
    def level(self) -> Steps | None:
        """The changes in a history, for each of the model's rows."""
        task, y = self._task, self._unscreened.y
        unfit = task.constraints.turn_of_each(len(y))[:, None] > 0
        if self._verdicts is not None:
            unfit = unfit | ~np.isin(self._verdicts, (0, Reason.HALVED, Reason.DOUBLED))
        window = self._unscreened.without(unfit)
        found = find_changes(window, task.plan.period, jax.dtypes.canonicalize_dtype(y.dtype))
        rows = np.arange(len(y) + len(task.constraints.angles))
        return jax.tree.map(lambda a: take_rows(a, rows, 0), found)

    def status(self) -> Status:
        """Return the detectors' status after this data, with values in the data's units."""
        window, model = self._task.window, self.before
        old = blank(Status, window.y.dtype, series=len(window.y))
        if self._later and model and model.health.status:
            old, units = model.health.status, _series_units(model)
            old = old._replace(value=units.undo(old.value[:, None].astype(window.y.dtype))[:, 0])
        return old.after(window.y, self._verdicts, self._task.start)

    def changes(self) -> list[Change]:
        """Return those of a history, or those that new data confirms, by the bank's rows."""
        old = _steps(self.before) if self._later and self.before else None
        level = _steps(self.model) if self._later and self.model else self.level
        if level is None:
            return []
        new = level.told & (True if old is None else level.starts > _latest(old))
        series, start = self._task.order.series, self._task.start
        return [
            Change(
                row,
                int(level.starts[series[row], i]) - start,
                float(np.exp(level.factors[series[row], i])),
            )
            for row, i in np.argwhere(new[series]).tolist()
        ]

    def standing(self) -> Standing:
        """Return each of the bank's series' status at its end."""
        status, task = self.status(), self._task
        end = task.start + task.window.y.shape[1]
        silent = (end - status.heard >= day_or_like(task.plan.period)) | (status.heard == 0)
        since = np.asarray(np.where(silent, status.heard, status.since)) - task.start
        return Standing(*map(task.order.to_bank, (status.fault, since, silent)))

    def arrival(self) -> tuple[Model, Window | None]:
        """Return the fitted model made ready, and the readings and verdicts that are new to it."""
        assert self.before
        return nights.arrive(self.before, self._task.window._replace(verdicts=self._verdicts))

    def _judge(self) -> nights.Night | None:
        if not (self._later and self.model) or self._unscreened.lag is None:
            return None
        return nights.judge(self.model, self._unscreened, self.when)

    def _follow(self, found: np.ndarray | None) -> bool:
        """Let the model follow the levels. Say whether one has changed."""
        assert self.before
        new = nights.arrive(self.before, self._unscreened._replace(verdicts=found))[1]
        if new is None or not (old := _steps(self.before)):
            return False
        with np.errstate(all="ignore"):
            model, level, _ = tracking.follow(self.before, new)
        assert level
        changed = bool((level.factors != old.factors).any())
        if changed or (level.doubt != old.doubt).any():
            self.model = model
        return changed

    def _listed(self, table: Any, what: str) -> Any:
        labels = self._task.model.labels if self._task.model else None
        return (
            ()
            if table is None
            else rejections.listed(table, self._bank, labels.names if labels else (), what)
        )

    def _take(self, found: np.ndarray) -> None:
        order = self._task.order
        for row, steps, _, reason in list(
            rejections.spans(order.to_bank(self.window.y), order.to_bank(found))
        ):
            self._reject(row, steps, reason, Reason[reason.upper()])

    def _reject(self, row: int, steps: np.ndarray, reason: str, code: int = Reason.LISTED) -> None:
        if self.window.y is self._task.window.y or self.window is getattr(
            self, "_unscreened", None
        ):
            self.window = self.window._replace(y=self.window.y.copy())
        if self._verdicts is None:
            self._verdicts = np.zeros(self.window.y.shape, np.uint8)
        series = self._task.order.series[row]
        y = self.window.y[series]
        if len(steps := steps[~np.isnan(y[steps])]):
            self.rejections.append(Rejection(row, steps, y[steps], reason))
            y[steps], self._verdicts[series, steps] = np.nan, code

    def when(self, step: int) -> str:
        """Name a step for a message."""
        return (
            f"step {step}"
            if self._bank.times is None
            else f"{self._bank.times[step]:%Y-%m-%d %H:%M}"
        )


def _last_day(model: Model, window: Window) -> np.ndarray:
    """Return the readings of the day before a window. Where it had none, the last stands in."""
    assert model.health.status
    past = recent_readings(model, window)[:, -day_or_like(model.period) :]
    last = _series_units(model).undo(model.health.status.value[:, None].astype(past.dtype))
    return np.where(past == past, past, np.where(model.kinds.whole[:, None], last.round(), last))


def _series_units(model: Model) -> Units:
    return Units(*(a[: len(model.kinds.whole)] for a in model.scale.units))


def _steps(model: Model) -> Steps | None:
    return model.level.steps if model.level else None


def _latest(level: Steps) -> np.ndarray:
    """Return the step of each row's last change, as a column."""
    return np.where(level.factors != 0, level.starts, -(2**30)).max(1, keepdims=True)


def _without(model: Model, table: Any, bank: Bank, task: Task) -> Model:
    """Let a model forget the listed readings among its latest. That needs dates."""
    if not (
        model.labels and model.labels.wall is not None and bank.timeline and bank.times is not None
    ):
        return model
    size = tracking.reach_back(model)
    steps = int(model.steps) - task.start + np.arange(-size, 0)
    times = bank.times[:1].repeat(size) + (steps * bank.timeline.length).astype("m8[us]")
    names = [name if len(name) > 1 else name[0] for name in model.labels.names]
    offset = None if bank.offset is None else bank.offset[:1].repeat(size)
    past = dataclasses.replace(
        bank, values=np.empty((0, size)), names=names, times=times, offset=offset
    )
    rejected = np.zeros((len(names), size), bool)
    for row, own, _ in rejections.listed(table, past, bank.names, strict=False):
        rejected[row, own] = True
    return tracking.forget(model, rejected) if rejected.any() else model
