"""Estimate a bank's gaps with the adaptive model, on conditioned series in groups."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lcrjax.execution.spreading import gather, map_solves, parallel
from lcrjax.execution.threads import map_on_cores
from lcrjax.filling.conditioning import Conditioned
from lcrjax.filling.grouping import similar_groups
from lcrjax.learning import correction
from lcrjax.learning.holdout import hold_out, importance
from lcrjax.learning.tuning import compact, tune
from lcrjax.models.learned.solver import adaptive
from lcrjax.models.solution import Solution

Solver = Callable[..., Solution]

# The default weights are close, so few steps will do.
_TUNING_STEPS = 12
# Hold-outs that the correction learns from, and the least cells that make it worth trying.
_TRIALS, _LEAST_CELLS = 10, 2000
# A data weight this low gives the smoothed view from which the correction sees odd readings.
_SMOOTHING = 4.0


@dataclasses.dataclass
class Automatic:
    """Call it with ``(sensors, time)`` for an estimate of each gap, and NaN for empty series."""

    params: dict[str, Any]
    mesh: Any
    progress: bool | None
    groups: list[np.ndarray] = dataclasses.field(default_factory=list)
    used: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        estimate, groups = np.full_like(y, np.nan), self._groups(y)
        period, network = self.params.get("period"), self.params.get("correction")
        # On a mesh, each device takes one group. Without one, each core does, in its own thread.
        width = 1 if self.mesh is None else self.mesh.size

        def work(first: int, solver: Solver) -> None:
            batch = groups[first : first + width]
            parts = [Conditioned(y[rows], period) for rows in batch]
            solved = self._solve(parts, self.params, network is not None, solver, width)
            for rows, part, views in zip(batch, parts, solved, strict=True):
                if network is not None:
                    gap = np.isnan(part.z)
                    views[0][gap] += correction.predict(
                        network, correction.context(views, gap, gap, period)
                    )
                estimate[rows] = part.restore(views[0])

        firsts = range(0, len(groups), width)
        if self.mesh is None:
            cells = max(map(len, groups), default=0) * y.shape[1]
            map_solves(work, firsts, adaptive, cells, "filling", self.progress)
        else:
            on_mesh = partial(work, solver=parallel(adaptive, mesh=self.mesh))
            map_on_cores(on_mesh, firsts, "filling", self.progress, workers=1)
        return estimate

    def tune(self, y: np.ndarray) -> None:
        """Learn the weights, and then a correction, on the group with the most gaps."""
        period = self.params.get("period")
        rows = max(self._groups(y), key=lambda group: np.isnan(y[group]).sum(), default=[0])
        hold_out(np.isnan(y[rows]), "gaps", period, 0)  # raises if there is nothing to learn from
        group = Conditioned(y[rows], period)
        gap, truth = np.isnan(group.z), group.z
        start = {k: value for k, value in self.params.items() if k != "correction"}
        data = group.warp.apply(truth).astype(np.float32)
        tuned = tune(
            data, model=adaptive, start=start, steps=_TUNING_STEPS, progress=self.progress
        ).params

        def attempt(params: dict[str, Any], seed: int, solver: Solver) -> tuple[np.ndarray, ...]:
            hidden = hold_out(gap, "gaps", period, seed)
            part = group.without(hidden)
            (views,) = self._solve([part], params, True, solver)
            row, step = np.nonzero(hidden)
            check = (row + step // max(min(period or 96, gap.shape[1] // 5), 1)) % 5 == 0
            features = correction.context(views, gap | hidden, hidden, period)
            return features, (truth - views[0])[hidden], importance(gap, hidden), check

        def trials(params: dict[str, Any], seeds: range) -> list[tuple[np.ndarray, ...]]:
            work = partial(attempt, params)
            return map_solves(work, seeds, adaptive, truth.size, "testing", self.progress)

        # Weights can fit the one hold-out they were learned on, so they must win on fresh ones.
        rivals = [(params, trials(params, range(1, 3))) for params in (start, tuned)]
        self.params, found = min(
            rivals, key=lambda r: sum(weight @ error**2 for _, error, weight, _ in r[1])
        )
        found += trials(self.params, range(3, _TRIALS + 1))
        features, errors, weight, check = map(np.concatenate, zip(*found, strict=True))
        enough = min(check.sum(), (~check).sum() / 4) >= _LEAST_CELLS / 5
        if enough and (network := correction.train(features, errors, weight, check)) is not None:
            self.params["correction"] = network

    def _groups(self, y: np.ndarray) -> list[np.ndarray]:
        if not self.groups and len(rows := np.flatnonzero(~np.isnan(y).all(1))):
            self.groups = similar_groups(y, rows)
        return self.groups

    def _solve(
        self,
        parts: Sequence[Conditioned],
        params: dict[str, Any],
        all_views: bool,
        solver: Solver,
        width: int = 1,
    ) -> list[list[np.ndarray]]:
        """Return each group's fill, and on request the other views that the correction reads."""
        shape = (width, max(map(len, self.groups)), parts[0].z.shape[1])
        data = np.full(shape, np.nan, np.float32)
        for out, part in zip(data, parts, strict=False):
            out[: len(part.z)] = part.warp.apply(part.z)
        options: dict[str, Any] = {k: value for k, value in params.items() if k != "correction"}
        solution = solver(data, **options)
        self.used = {k: compact(k, gather(a)) for k, a in solution.params.items()}
        options |= {"state": solution.state, "blend": 0.0}
        others: list[dict[str, Any]] = [{}, {"eta": _SMOOTHING}] if all_views else []
        xs = [gather(solution.x), *(gather(solver(data, **options | other).x) for other in others)]
        views = [[part.warp.undo(x[i, : len(part.z)]) for x in xs] for i, part in enumerate(parts)]
        for part, (fill, *_) in zip(parts, views, strict=True):
            np.copyto(fill, part.z, where=~np.isnan(part.z))
        return views
