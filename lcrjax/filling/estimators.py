"""The two ways to estimate a bank's gaps: the automatic one, and a solver that the user names."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from lcrjax.execution.spreading import parallel
from lcrjax.execution.threads import cores, map_on_cores
from lcrjax.filling.conditioning import Warp, standardise, stuck_runs
from lcrjax.filling.grouping import similar_groups
from lcrjax.learning.tuning import compact, tune
from lcrjax.models.learned.solver import adaptive
from lcrjax.models.solution import Solution


def stuck_length(period: int | None) -> int:
    """Return how many equal readings in a row mean a fault: a quiet night must not count."""
    return max(period or 48, 24)


@dataclasses.dataclass
class Automatic:
    """The adaptive model, on conditioned series in groups of similar sensors.

    Calling it with ``(sensors, time)`` returns an estimate of each gap, and NaN for empty series.
    """

    params: dict[str, Any]
    mesh: Any
    progress: bool | None
    groups: list[np.ndarray] = dataclasses.field(default_factory=list)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        estimate = np.full_like(y, np.nan)
        groups = self._groups(y)
        size = max(map(len, groups), default=0)
        solver = partial(adaptive, **self.params)
        # On a mesh, each device takes one group. Without one, each core does, in its own thread.
        width = 1 if self.mesh is None else self.mesh.size

        def work(first: int) -> None:
            batch = groups[first : first + width]
            data = np.full((width, size, y.shape[1]), np.nan, np.float32)
            restorers = [self._condition(y[g], out[: len(g)]) for g, out in zip(batch, data, strict=False)]
            solution = (solver if self.mesh is None else parallel(solver, mesh=self.mesh))(data)
            self.params |= {k: compact(k, gather(a)) for k, a in solution.params.items()}
            for rows, restore, x in zip(batch, restorers, gather(solution.x), strict=False):
                estimate[rows] = restore(x[: len(rows)])

        workers = cores() if self.mesh is None else 1
        map_on_cores(work, range(0, len(groups), width), "filling", self.progress, workers)
        return estimate

    def tune(self, y: np.ndarray) -> None:
        """Learn the weights on the group with the most gaps."""
        rows = max(self._groups(y), key=lambda group: np.isnan(y[group]).sum())
        data = np.empty((len(rows), y.shape[1]), np.float32)
        self._condition(y[rows], data)
        self.params = tune(data, model=adaptive, start=self.params, progress=self.progress).params

    def _groups(self, y: np.ndarray) -> list[np.ndarray]:
        if not self.groups and len(rows := np.flatnonzero(~np.isnan(y).all(1))):
            self.groups = similar_groups(y, rows)
        return self.groups

    def _condition(self, y: np.ndarray, out: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Write what the solver should see to ``out``, and return the way back."""
        sound, stuck = y.copy(), []
        for i, row in enumerate(y):
            spans = stuck_runs(row, stuck_length(self.params.get("period")))
            stuck += [(i, first, last) for first, last in spans]
            # A stuck detector must not teach the model. If that is most of a series, it is its nature.
            for first, last in spans:
                sound[i, first : last + 1] = np.nan
            if 2 * np.isfinite(sound[i]).sum() < np.isfinite(row).sum():
                sound[i] = row
        z, mean, std = standardise(sound)
        warp = Warp.fit(z)
        out[:] = warp.apply(z)

        def restore(x: np.ndarray) -> np.ndarray:
            estimate = warp.undo(x) * std + mean
            for i, first, last in stuck:
                estimate[i, first : last + 1] = y[i, first]
            return estimate

        return restore


@dataclasses.dataclass
class Named:
    """A solver of the user's choice, on the data in its own units, order and shape."""

    params: dict[str, Any]
    mesh: Any
    progress: bool | None
    model: Callable[..., Solution]
    shape: tuple[int, ...]
    used: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        solver = parallel(self.model, mesh=self.mesh, progress=self.progress)
        solution = solver(y.reshape(self.shape), **self.params)
        if not self.used:
            self.used = {k: compact(k, gather(a)) for k, a in getattr(solution, "params", {}).items()}
        estimate = np.array(gather(solution.x), y.dtype).reshape(y.shape)
        # A model that draws nothing from other rows leaves an empty series at exactly zero.
        estimate[np.isnan(y).all(1) & ~estimate.any(1)] = np.nan
        return estimate

    def tune(self, y: np.ndarray) -> None:
        """Learn one set of weights for all series."""
        data = y.reshape(self.shape)
        self.params = tune(data, model=self.model, start=self.params, progress=self.progress).params


def gather(a: Any) -> np.ndarray:
    """Return the whole of an array, parts of which other processes may hold."""
    if isinstance(a, jax.Array) and not a.is_fully_addressable:
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(a, tiled=True)
    return np.asarray(a)
