"""Estimate a bank's gaps with a solver that the user names."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from lcrjax.execution.spreading import gather, parallel
from lcrjax.learning.tuning import compact, tune
from lcrjax.models.solution import Solution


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
            self.used = {
                k: compact(k, gather(a)) for k, a in getattr(solution, "params", {}).items()
            }
        estimate = np.array(gather(solution.x), y.dtype).reshape(y.shape)
        # A model that draws nothing from other rows leaves an empty series at exactly zero.
        estimate[np.isnan(y).all(1) & ~estimate.any(1)] = np.nan
        return estimate

    def tune(self, y: np.ndarray) -> None:
        """Learn one set of weights for all series."""
        data = y.reshape(self.shape)
        self.params = tune(data, model=self.model, start=self.params, progress=self.progress).params
