"""Fill with a solver of the user's choice, in the place of the default model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from lcrjax.backends.blocks import by_blocks
from lcrjax.backends.mesh import gather
from lcrjax.core import xp
from lcrjax.core.runs import octave
from lcrjax.evaluation.holdouts import HoldOut, Plan, pick
from lcrjax.evaluation.trials import calibrate
from lcrjax.model.predictive.calibration import Calibration, Sample, Spread
from lcrjax.model.predictive.constraints import Feasible
from lcrjax.model.predictive.errors import displaced
from lcrjax.model.process.variance import distances
from lcrjax.model.state.context import Window
from lcrjax.model.state.days import day_or_like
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

    def fill_trial(
        self, pattern: str, index: int, decimals: np.ndarray
    ) -> tuple[HoldOut, np.ndarray]:
        hold = self.plan.hide(np.isnan(self.window.y), pattern, index)
        return hold, self.fill(self.window.without(hold.hidden), decimals)

    @np.errstate(all="ignore")
    def interval(self, window: Window, coverage: float, decimals: np.ndarray) -> list[np.ndarray]:
        """A solver has no variance, so its intervals rest on the trials alone."""
        y, source = self.constraints.encode(window.y), self.constraints.sources(len(window.y))
        units = by_blocks(lambda a: Units.of(a, np.float32), y)
        scale = Scale(units, fit_warp(np.nan_to_num(units.apply(y)), y == y))

        def sample(index: Any) -> Sample:
            hidden, like = self.plan.hide(np.isnan(window.y), "gaps", index)
            x, (step, stride) = (
                self._solve(window.without(hidden).y),
                pick(HoldOut(hidden[source], like[source])),
            )
            spread = _spread(scale, x, (y == y) & ~hidden[source])
            error = scale.apply(xp.pick(y, step)) - scale.apply(xp.pick(x, step))
            stride = np.where((error == error) & (scale.warp.span > 0), stride, 0)
            spread, error = jax.tree.map(lambda a: xp.pick(a, step), spread), np.nan_to_num(error)
            return Sample(spread, error, 0 * error, step, stride)

        blank = Calibration.none(len(y), np.dtype(np.float32))
        calibration = calibrate(blank, y, day_or_like(self.plan.period), sample)
        x, allowed = self._solve(window.y), self._feasible(window, decimals)
        normal = xp.ndtri((1 + coverage) / 2).astype(np.float32)
        size = np.where(np.isnan(y), calibration.size(_spread(scale, x, y == y)), 0)
        ends = [displaced(x, size, side, scale, calibration) for side in (-normal, normal)]
        least = np.where(scale.warp.span > 0, LEAST_READINGS, stuck_length(self.plan.period))
        few = (y == y).sum(1, keepdims=True) < least
        reaches = [np.where(few, np.nan, end - x) for end in ends]
        filled = allowed.project(x.copy())
        return [filled, *allowed.ends(filled, x, reaches)]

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
