"""Fit a window, and try the fit on held-out readings. One set of trials serves all who ask."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from lcrjax.backends.groups import Executor
from lcrjax.core import control, xp
from lcrjax.core.xp import Array
from lcrjax.evaluation.holdouts import HoldOut, Plan, hide_new, pick
from lcrjax.evaluation.scoring import COVERAGES, Tried
from lcrjax.model import inference
from lcrjax.model.donors.space import Geometry, fit_space
from lcrjax.model.fitted import Model, with_steps
from lcrjax.model.fitting import Spec, fit_model, update_model
from lcrjax.model.predictive.calibration import Calibration, Sample
from lcrjax.model.state.context import Window
from lcrjax.model.state.days import day_or_like
from lcrjax.model.terms.scale import Units
from lcrjax.model.terms.steps import WILD
from lcrjax.model.tracking import follow

# A small bank is tried several times, until the trials have this many cells together.
_CELLS, _MOST_TRIALS = 2**18, 4
# The lowest seeds give the probes from which a model learns.
_SEED = 1000


def calibrating_trials(cells: int) -> range:
    """Return as many hold-outs as a bank of this size can afford."""
    return range(min(max(_CELLS // cells, 1), _MOST_TRIALS))


def other_trials(scored: range, cells: int) -> range:
    """Return those that calibrate an evaluation. Its own would make any coverage look right."""
    return range(scored.stop, scored.stop + len(calibrating_trials(cells)))


@np.errstate(all="ignore")
def calibration_of(samples: Sample, period: int | None) -> Calibration:
    """Return what the errors of some trials show, which lie along the first axis."""
    sample = jax.tree.map(lambda a: xp.hstack(list(a)), samples)
    blank = Calibration.none(len(sample.error), sample.error.dtype)
    return blank.after(sample, day_or_like(period), 1.0)


@dataclasses.dataclass
class Fit:
    """The default model of a window. Each stage is worked out once, when it is first needed.

    Attributes:
        source: What to fit, or a model that has been fitted earlier and learns nothing here.
        window: The data.
        plan: How cells are hidden.
        executor: Where the groups run.
        places: Gives the geometry, from the series that have data.
    """

    source: Spec | Model
    window: Window
    plan: Plan
    executor: Executor
    places: Callable[[np.ndarray], Geometry] | None = None
    _trials: dict[int, tuple[HoldOut, Model]] = dataclasses.field(default_factory=dict, init=False)
    _together: tuple[HoldOut, Model] | None = dataclasses.field(default=None, init=False)

    @functools.cached_property
    def model(self) -> Model:
        """The model that fills. It has not been calibrated, unless it was given."""
        y = self.window.y
        model = _entry(self._together[1], -1) if self._together else self._in_time(self.window)
        if not self.places or not len(known := self.known(y)):
            return model

        def filled(model: Model, window: Window) -> Array:
            x = inference.mean_rows(dataclasses.replace(model, space=None), window, self.executor)
            return x[: len(y)].astype(dtype)

        def trial() -> tuple[Array, Array]:
            hold, tried = self._trial("gaps", 0)
            return hold.like, filled(tried, self.window.without(hold.hidden))

        dtype = model.weights.eta.dtype
        y = model.kinds.constraints.encode(y)[: len(y)].astype(dtype)
        with np.errstate(all="ignore"):
            x = xp.where(xp.isnan(y), filled(model, self.window), y)
            # A series that is mostly borrowed says nothing about its place.
            count = xp.isfinite(y).sum(1, dtype)
            informs = model.health.learned[: len(y)] | (2 * count > count.mean())
            x = xp.where(informs[:, None], x, np.nan)
            space = fit_space(self.places(known), y, xp.stop_gradient(x), trial)
        space = xp.stop_gradient(space) if self.executor.traced else jax.tree.map(np.asarray, space)
        return dataclasses.replace(model, space=space)

    @functools.cached_property
    def calibrated(self) -> Model:
        """The same, with what the trials have shown."""
        if isinstance(self.source, Model):
            return self.model

        indices = calibrating_trials(self.window.y.size)
        if self.executor.traced:
            self._together = self._in_one_loop(indices)
        model = self.model  # first, or it would be cached from inside the trials' loop
        return dataclasses.replace(model, calibration=self.calibration_from(indices))

    def calibration_from(self, indices: Sequence[int]) -> Calibration:
        """Return what the hold-outs with these numbers show."""

        def sample(index: xp.Scalar) -> Sample:
            hold, tried = self.trial("gaps", index)
            arrays = self.window, hold.hidden, pick(hold), np.uint32(_SEED) + index
            return inference.held_out_errors(_constant(tried), *arrays, self.executor)

        samples = control.in_turn(sample, xp.like(np.array(indices, np.uint32), self.window.y))
        return calibration_of(samples, self.source.settings.period)

    def trial(self, pattern: str, index: int) -> tuple[HoldOut, Model]:
        """Return a hold-out, and the model that has not seen it."""
        if pattern == "sensors":  # where the series lie must be learned without them too
            hold = self.plan.hide(np.isnan(self.window.y), pattern, index)
            return hold, dataclasses.replace(self, window=self.window.without(hold.hidden)).model
        hold, model = self._trial(pattern, index)
        return hold, dataclasses.replace(model, space=self.model.space) if self.places else model

    def fill(self, window: Window, decimals: np.ndarray) -> np.ndarray:
        """Return the window without gaps."""
        return inference.fill(self.model, window, self.executor, decimals)

    def interval(self, window: Window, coverage: float, decimals: np.ndarray) -> list[np.ndarray]:
        """Return that, and the ends of its intervals."""
        return list(
            inference.intervals(self.calibrated, window, [coverage], self.executor, decimals)
        )

    def tries(self, pattern: str, indices: range, decimals: np.ndarray) -> Iterator[Tried]:
        """Yield each of these hold-outs, with the fill and the intervals without it."""
        calibration = self.source.calibration if isinstance(self.source, Model) else None
        if calibration is None:
            calibration = self.calibration_from(other_trials(indices, self.window.y.size))
        for index in indices:
            hold, model = self.trial(pattern, index)
            model = dataclasses.replace(model, calibration=calibration)
            train = self.window.without(hold.hidden)
            yield hold, inference.intervals(model, train, COVERAGES, self.executor, decimals)

    def known(self, y: Array) -> np.ndarray:
        """Return the series that have data. A trace must take them all."""
        order = self.plan.order
        return order if self.executor.traced else order[~np.isnan(y).all(1)[order]]

    def _trial(self, pattern: str, index: int) -> tuple[HoldOut, Model]:
        if self._together:
            return _entry(self._together, index)
        kept = pattern == "gaps" and not self.executor.traced
        if kept and index in self._trials:
            return self._trials[index]
        hold = self.plan.hide(xp.isnan(self.window.y), pattern, index)
        found = hold, self._in_time(self.window.without(hold.hidden))
        return self._trials.setdefault(index, found) if kept else found

    def _in_one_loop(self, indices: range) -> tuple[HoldOut, Model]:
        """Fit these trials, and last the whole window, so that the learning is compiled once."""
        gap = xp.isnan(self.window.y)
        hide = functools.partial(self.plan.hide, gap, "gaps")
        holds = control.in_turn(hide, xp.like(np.array(indices, np.uint32), gap))
        hidden = xp.pad(holds.hidden, [(0, 1), (0, 0), (0, 0)])
        return holds, control.in_turn(lambda own: self._in_time(self.window.without(own)), hidden)

    def _in_time(self, window: Window) -> Model:
        given = self.source
        return given if isinstance(given, Model) else fit_model(given, window, self.executor)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": Executor()}


@np.errstate(all="ignore")
def take_in(model: Model, window: Window, executor: Executor) -> Model:
    """Try a model on a window that follows all that it has seen, and then move it on by that.

    Rejected readings tell of their detectors' health, and teach nothing else.
    """
    count, day = len(window.y), day_or_like(model.period)
    assert model.health.status
    readings = Units(*(a[:count] for a in model.scale.units)).apply(window.y)
    status = model.health.status.after(readings, window.verdicts, model.steps + window.lag)
    model, level, odd = follow(model, window)
    unfit = abs(odd[:count]) > WILD
    window = window.without(unfit if window.verdicts is None else unfit | (window.verdicts > 0))
    window = window._replace(verdicts=None)

    seed = model.steps.astype(np.uint32) + np.uint32(_SEED)
    hold = hide_new(seed, xp.isnan(window.y), window.clock[0], model.period)
    arrays = window, hold.hidden, pick(hold), seed
    sample = inference.held_out_errors(_constant(model), *arrays, executor)
    calibration = model.calibration.after(sample, day, len(window.clock) / day)
    model = update_model(model, window, odd != 0, executor)
    model, health = (
        with_steps(model, level) if level else model,
        model.health._replace(status=status),
    )
    return dataclasses.replace(model, calibration=calibration, health=health)


def _entry(stacked: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda a: a[index], stacked)


def _constant(model: Model) -> Model:
    """No gradient is to pass through a trial."""
    return dataclasses.replace(model, weights=xp.stop_gradient(model.weights))
