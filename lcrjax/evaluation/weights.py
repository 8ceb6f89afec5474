"""Tune the default model's weights by the density of readings that it has not seen.

Each step is that of Berndt, Hall, Hall and Hausman: Newton's, with the outer products of the cells'
slopes for the curvature. The slopes are finite differences, so nothing needs to be compiled.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcrjax.backends.groups import Executor
from lcrjax.core.robust import standardise
from lcrjax.evaluation.holdouts import HoldOut
from lcrjax.evaluation.importance import importance
from lcrjax.evaluation.trials import Fit
from lcrjax.model import inference
from lcrjax.model.fitted import Model
from lcrjax.model.fitting import Spec
from lcrjax.model.predictive.calibration import Calibration
from lcrjax.model.state.context import Window
from lcrjax.model.state.kinds import Constraints
from lcrjax.model.state.settings import Weights
from lcrjax.progress import progress_bar

# The weights that are tuned, and a move of each in ``Model.params`` that changes fills a little.
_UNITS = {"eta": 1.0, "sharpness": 0.1, "blend": 0.4, "kernel_shift": 0.15, "tilt": 0.3}
# The share of a unit over which a slope is taken, and the most units in one step.
_NUDGE, _REACH = 0.25, 4.0
# A move of one unit must promise about this gain in the mean log density, or it is held back.
_DAMPING = 0.002
# The most steps, and the gain after which another is worth its time.
_STEPS, _WORTH = 6, 0.05
# Tuned weights are kept if they fill a second hold-out better, and raise its density by this many
# standard errors. Its cells err together, so they are counted in so many stretches of time.
_CLEAR, _STRETCHES = 2.0, 24
# All series share the weights, so this share of them must gain.
_BROAD = 0.8


class Tuning(NamedTuple):
    """The ``weights`` that have won, if any, and a ``sentence`` about them."""

    weights: Weights | None
    sentence: str


class _Test(NamedTuple):
    """A window, some of its readings, and a model that has not seen those."""

    model: Model
    window: Window
    hold: HoldOut
    shares: np.ndarray
    executor: Executor

    @classmethod
    def of(cls, fit: Fit, index: int, calibration: Calibration) -> "_Test":
        hold, model = fit.trial("gaps", index)
        weight = importance(np.isnan(fit.window.y), hold)
        model = dataclasses.replace(model, calibration=calibration)
        return cls(model, fit.window, hold, weight / weight.sum(), fit.executor)

    def densities(self, moves: np.ndarray) -> np.ndarray:
        """Return each hidden reading's ``log_prob`` after these moves of the weights."""
        model = _moved(self.model, moves)
        found = inference.log_prob(model, self.window, self.hold.hidden, self.executor)
        return found[self.hold.like]

    def gains(self, moves: np.ndarray) -> np.ndarray:
        """Return each stretch's part of what these moves add to the mean of those."""
        stretch = np.nonzero(self.hold.like)[1] * _STRETCHES // len(self.window.clock)
        return np.bincount(
            stretch, self.shares * (self.densities(moves) - self.densities(0 * moves))
        )

    def errors(self, moves: np.ndarray) -> np.ndarray:
        """Return each series' part of the hidden readings' mean squared error after these moves."""
        train, like = self.window.without(self.hold.hidden), self.hold.like
        x = inference.mean_rows(_moved(self.model, moves), train, self.executor)
        return np.bincount(np.nonzero(like)[0], self.shares * (x - self.window.y)[like] ** 2)


@np.errstate(all="ignore")
def tune_weights(fit: Fit, progress: bool | None) -> Tuning:
    """Climb on one hold-out of the group with the most gaps, and judge on another."""
    group = _neediest_group(fit)
    if not all(group.trial("gaps", index)[0].like.any() for index in (0, 1)):
        return Tuning(None, "Tuning kept the weights as they were: too few readings can be hidden.")
    calibration = group.calibration_from([0])
    training, judging = (_Test.of(group, index, calibration) for index in (0, 1))
    with progress_bar("tuning", progress) as tick:
        moves = _climb(training, tick)

    gains, before, after = judging.gains(moves), judging.errors(0 * moves), judging.errors(moves)
    saved, broad = 1 - np.sqrt(after.sum() / before.sum()), (after < before)[before > 0]
    clear = gains.sum() > _CLEAR * np.linalg.norm(gains)
    if not (clear and saved > 0 and broad.mean() >= _BROAD):
        return Tuning(
            None, "Tuning kept the weights as they were: no others filled hidden readings better."
        )
    return Tuning(
        _moved(training.model, moves).weights,
        f"Tuning lowered the RMSE of hidden readings by {saved:.1%}, and raised their mean log "
        f"density by {gains.sum():.3f}.",
    )


def _neediest_group(fit: Fit) -> Fit:
    """Return the fit of the rows with the most gaps, none of which counts more for its unit."""
    spec = fit.source
    assert isinstance(spec, Spec)
    y = spec.constraints.encode(fit.window.y)
    rows = max((own[own < len(y)] for own in spec.members), key=lambda r: np.isnan(y[r]).sum())
    z, order = standardise(y[rows]).astype(spec.weights.eta.dtype), np.arange(len(rows))
    spec = spec._replace(
        constraints=Constraints(), steps=None, status=None, members=order[None].astype(np.int32)
    )
    plan = fit.plan._replace(order=order, others=False)
    return Fit(spec, Window(z, fit.window.clock), plan, Executor())


def _climb(test: _Test, tick: Callable[[float], Any]) -> np.ndarray:
    """Return the moves, in units, that raise the test's density most."""
    axes = np.eye(sum(test.model.params[name].size for name in _UNITS))
    moves = np.zeros(len(axes))
    now = test.densities(moves)
    for _ in range(_STEPS):
        slopes = np.stack([test.densities(moves + _NUDGE * a) - now for a in axes]) / _NUDGE
        ascent = slopes @ test.shares
        spread = slopes - ascent[:, None]
        step = np.linalg.solve(spread * test.shares @ spread.T + _DAMPING * axes, ascent)
        step = step / max(abs(step).max() / _REACH, 1)
        tried = [(moves + s * step, test.densities(moves + s * step)) for s in (1, 0.4)]
        before = test.shares @ now
        moves, now = max([(moves, now), *tried], key=lambda found: test.shares @ found[1])
        tick(1 / _STEPS)
        if not test.shares @ now > before + _WORTH:
            break
    return moves


def _moved(model: Model, moves: np.ndarray) -> Model:
    params = model.params
    parts = np.split(moves, np.cumsum([params[name].size for name in _UNITS])[:-1])
    for (name, unit), move in zip(_UNITS.items(), parts, strict=True):
        params[name] = params[name] + unit * move.reshape(params[name].shape)
    return model.with_params(params)
