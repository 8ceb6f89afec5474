"""Fill with a solver of the user's choice, in the place of the default model."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from lcrjax.backends.blocks import by_blocks
from lcrjax.backends.mesh import gather
from lcrjax.core import control, xp
from lcrjax.core.runs import octave
from lcrjax.evaluation.holdouts import HoldOut, Plan, pick
from lcrjax.evaluation.scoring import COVERAGES, Tried
from lcrjax.evaluation.trials import calibrating_trials, calibration_of, other_trials
from lcrjax.model.predictive.calibration import Calibration, Sample, Spread
from lcrjax.model.predictive.constraints import Feasible
from lcrjax.model.predictive.errors import displaced
from lcrjax.model.process.variance import distances
from lcrjax.model.state.context import Window
from lcrjax.model.state.health import LEAST_READINGS
from lcrjax.model.state.kinds import Constraints, Kinds
from lcrjax.model.terms.scale import Scale, Units, fit_warp
from lcrjax.model.terms.stuck import stuck_length
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.trees import flatten, nest
from lcrjax.spreading import parallel
from lcrjax.tuning.search import compact, tune


@dataclasses.dataclass
class Named:
    """A solver, which gets the data in its own units, order and shape. Its methods are ``Fit``'s.

    Attributes:
        reported: The keywords that it says it has used.
    """

    solver: Callable[..., Solution]
    params: dict[str, Any]
    shape: tuple[int, ...]
    constraints: Constraints
    window: Window
    plan: Plan
    mesh: Mesh | None
    progress: bool | None
    reported: dict[str, Any] = dataclasses.field(default_factory=dict, init=False)

    def tuned(self) -> dict[str, Any]:
        """Return one set of weights for all series."""
        data = self._shaped(self.constraints.encode(self.window.y))
        return tune(data, model=self.solver, start=self.params, progress=self.progress).params

    def fill(self, window: Window, decimals: np.ndarray) -> np.ndarray:
        return self._feasible(window, decimals).project(self._solve(window.y))

    def interval(self, window: Window, coverage: float, decimals: np.ndarray) -> list[np.ndarray]:
        scale = self._scale(window)
        calibration = self._calibration(window, scale, calibrating_trials(window.y.size))
        return list(self._intervals(window, scale, calibration, [coverage], decimals))

    def tries(self, pattern: str, indices: range, decimals: np.ndarray) -> Iterator[Tried]:
        window, scale = self.window, self._scale(self.window)
        calibration = self._calibration(window, scale, other_trials(indices, window.y.size))
        for index in indices:
            hold = self.plan.hide(np.isnan(window.y), pattern, index)
            train = window.without(hold.hidden)
            yield hold, self._intervals(train, scale, calibration, COVERAGES, decimals)

    @np.errstate(all="ignore")
    def _scale(self, window: Window) -> Scale:
        y = self.constraints.encode(window.y)
        units = by_blocks(lambda a: Units.of(a, np.float32), y)
        return Scale(units, fit_warp(np.nan_to_num(units.apply(y)), y == y))

    @np.errstate(all="ignore")
    def _calibration(self, window: Window, scale: Scale, indices: range) -> Calibration:
        """A solver has no variance, so its intervals rest on the trials alone."""
        y, source = self.constraints.encode(window.y), self.constraints.sources(len(window.y))

        def sample(index: Any) -> Sample:
            hidden, like = self.plan.hide(np.isnan(window.y), "gaps", index)
            x = self._solve(window.without(hidden).y)
            step, stride = pick(HoldOut(hidden[source], like[source]))
            spread = _spread(scale, x, (y == y) & ~hidden[source])
            error = scale.apply(xp.pick(y, step)) - scale.apply(xp.pick(x, step))
            stride = np.where((error == error) & (scale.warp.span > 0), stride, 0)
            spread, error = jax.tree.map(lambda a: xp.pick(a, step), spread), np.nan_to_num(error)
            return Sample(spread, error, 0 * error, step, stride)

        return calibration_of(
            control.in_turn(sample, np.array(indices, np.uint32)), self.plan.period
        )

    def _intervals(
        self,
        window: Window,
        scale: Scale,
        calibration: Calibration,
        coverages: Sequence[float],
        decimals: np.ndarray,
    ) -> Iterator[np.ndarray]:
        y, x = self.constraints.encode(window.y), self._solve(window.y)
        allowed = self._feasible(window, decimals)
        with np.errstate(all="ignore"):
            size = np.where(np.isnan(y), calibration.size(_spread(scale, x, y == y)), 0)
        least = np.where(scale.warp.span > 0, LEAST_READINGS, stuck_length(self.plan.period))
        few = (y == y).sum(1, keepdims=True) < least
        yield (filled := allowed.project(x.copy()))
        for coverage in coverages:
            normal = xp.ndtri((1 + coverage) / 2).astype(np.float32)
            ends = [displaced(x, size, side, scale, calibration) for side in (-normal, normal)]
            yield from allowed.ends(filled, x, [np.where(few, np.nan, end - x) for end in ends])

    def _feasible(self, window: Window, decimals: np.ndarray) -> Feasible:
        kinds = Kinds.of(self.constraints, window.y).pruned()
        return Feasible(kinds, window.y, window.clock, self.plan.period, decimals)

    def _shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.constraints.angles else rows.reshape(self.shape)

    def _solve(self, y: np.ndarray) -> np.ndarray:
        y, solver = (
            self.constraints.encode(y),
            parallel(self.solver, mesh=self.mesh, progress=self.progress),
        )
        solution = solver(self._shaped(y), **self.params)
        found = getattr(solution, "params", {})
        self.reported = self.reported or nest(
            {k: compact(k, gather(a)) for k, a in flatten(found).items()}, found
        )
        x, empty = np.array(gather(solution.x), y.dtype).reshape(y.shape), np.isnan(y).all(1)
        x[np.isinf(x)] = np.nan
        # A model that draws nothing from other rows leaves an empty series at exactly zero.
        x[empty & ~x.any(1)] = np.nan
        return x


def _spread(scale: Scale, x: np.ndarray, seen: np.ndarray) -> Spread:
    (since, until), u = distances(seen), scale.warp.normalise(scale.units.apply(x))
    # Until trials have told, a fill errs as the series changes over the steps to a reading.
    z, lags = (
        np.where(seen, scale.warp.apply(u), np.nan),
        2 ** np.arange(seen.shape[1].bit_length()),
    )
    changes = (abs(z[:, lag:] - z[:, :-lag]) for lag in lags)
    sizes = np.stack([np.nansum(a, 1) / ((a == a).sum(1) + 1e-9) for a in changes], 1)
    sizes = np.maximum.accumulate(sizes, 1).astype(np.float32) + 0.01
    std = xp.pick(sizes, octave(np.minimum(since, until)))
    visible = np.broadcast_to(seen.mean(0), seen.shape)
    return Spread.of(std, since, until, visible, u, scale.warp.knots)
