"""The three sources of a bank's fills: a model fitted to it, one fitted earlier, or a solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lcrjax.backends.mesh import gather
from lcrjax.imputation import holidays, modelling
from lcrjax.imputation.covariates import fit_effects, moved
from lcrjax.imputation.grouping import similar_groups
from lcrjax.imputation.importance import importance
from lcrjax.imputation.runner import Runner
from lcrjax.imputation.running import Placed, fill_bank, fit_bank
from lcrjax.imputation.series import standardise
from lcrjax.imputation.trial import hide
from lcrjax.model.fitted import Labels
from lcrjax.model.group import padded_length
from lcrjax.model.settings import Weights, read_weights
from lcrjax.model.solver import adaptive
from lcrjax.model.space import Geometry, fit_space
from lcrjax.solvers.solution import Solution
from lcrjax.spreading import parallel
from lcrjax.tuning.search import compact, tune

# The default weights are close, so few steps will do.
_TUNING_STEPS = 12
# Tuned weights are kept if they lower the squared error on this many fresh hold-outs, each by this
# share. Weights that win less clearly are as likely to do harm.
_CHECKS, _MARGIN = 3, 0.003


@dataclasses.dataclass
class Learner:
    """Fits the default model to each bank that it is given, and fills that.

    Attributes:
        params: Keywords of ``adaptive``.
        runner: Where the groups run.
        values: The bank with all its readings, which decides the groups.
        order: An order of its rows that does not depend on the given one.
        clock: Each step's place in the week, if the times tell.
        given: The user's own groups.
        labels: What the model keeps of a table.
        holiday: The steps that lie on a holiday, and the steps in a day.
        covariates: Those of the bank.
        places: Gives the geometry, from the rows that have data.
    """

    params: dict[str, Any]
    runner: Runner
    values: np.ndarray
    order: np.ndarray
    clock: np.ndarray | None
    given: list[np.ndarray] | None = None
    labels: Labels | None = None
    holiday: tuple[np.ndarray, int] | None = None
    covariates: np.ndarray | None = None
    places: Callable[[np.ndarray], Geometry] | None = None

    @functools.cached_property
    def groups(self) -> list[np.ndarray]:
        """The rows that share a basis. Empty series are in none, unless all are empty."""
        alive = self._known(self.values)
        return self.given or (
            similar_groups(self.values, alive) if len(alive) else [self.order[:1]]
        )

    @property
    def used(self) -> dict[str, Any]:
        """The keywords in effect."""
        return _as_params(self._weights(self.params)) | self.params

    def fit(self, y: np.ndarray) -> Placed:
        """Return the model of ``y``."""
        placed = self._fit_in_time(y)
        if not self.places or np.isnan(y).all():
            return placed

        def trial() -> tuple[np.ndarray, np.ndarray]:
            hidden, period = np.empty(y.shape, bool), placed.model.period
            hidden[self.order] = hide(np.isnan(y[self.order]), "gaps", period, 0)
            train = np.where(hidden, np.nan, y)
            return hidden, modelling.fill(self._fit_in_time(train), train, self.runner).astype(
                dtype
            )

        dtype = placed.model._weights.eta.dtype
        x = np.where(np.isnan(y), modelling.fill(placed, y, self.runner), y).astype(dtype)
        with np.errstate(all="ignore"):
            space = fit_space(self.places(self._known(y)), y.astype(dtype), x, trial)
        return placed.changed(_space=jax.tree.map(np.asarray, space))

    def neighbours(self, y: np.ndarray) -> np.ndarray:
        """Return the rows with data that lie nearest to each row."""
        assert self.places
        return np.asarray(self.places(self._known(y)).neighbours.rows)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return modelling.fill(self.fit(y), y, self.runner)

    def _known(self, y: np.ndarray) -> np.ndarray:
        return self.order[~np.isnan(y).all(1)[self.order]]

    def _fit_in_time(self, y: np.ndarray) -> Placed:
        """Learn without the covariates' effects and without the holidays, and then add those."""
        plain, effects, period = y, None, self.params.get("period")
        if self.covariates is not None:
            clock = np.arange(y.shape[1]) if self.clock is None else self.clock
            dtype = jax.dtypes.canonicalize_dtype(y.dtype)
            effects = fit_effects(y, self.covariates, clock, period, dtype)
            plain = moved(effects, np.arange(len(y)), self.covariates, y, False)
        usual, (holiday, day) = plain, self.holiday or (np.zeros(y.shape[1], bool), 0)
        if 0 < 2 * np.isfinite(y[:, holiday]).sum() < np.isfinite(y).sum():
            usual = np.where(holiday[None], np.nan, plain)
        placed = fit_bank(usual, self.groups, self.clock, self.params, self.runner)
        signed = np.fmin.reduce(y, 1, keepdims=True) < 0
        placed = placed.changed(_signed=signed, _labels=self.labels, _effects=effects)
        placed = placed._replace(holiday=holiday, covariates=self.covariates)
        return holidays.remember(placed, plain, day) if day else placed

    def tune(self, y: np.ndarray) -> None:
        """Learn the weights on the group with the most gaps."""
        y = y[max(self.groups, key=lambda rows: np.isnan(y[rows]).sum())]
        gap, period = np.isnan(y), self.params.get("period")
        hidden = [hide(gap, "gaps", period, seed) for seed in range(1, _CHECKS + 1)]
        # So that no series counts for more because of its unit.
        z = np.full(y.shape, np.nan, np.float32)
        z[~gap.all(1)] = standardise(y[~gap.all(1)])[0]
        start = {k: value for k, value in self.params.items() if k != "tol"}
        progress = self.runner.progress
        found = tune(z, model=adaptive, start=start, steps=_TUNING_STEPS, progress=progress).params
        tuned = self.params | found
        for cells in hidden:
            train, weight = np.where(cells, np.nan, z), importance(gap, cells)
            placed = fit_bank(train, [np.arange(len(z))], self.clock, self.params, self.runner)
            before, after = (
                weight @ (fill_bank(p, train, self.runner) - z)[cells] ** 2
                for p in (placed, placed.changed(_weights=self._weights(tuned)))
            )
            if not after < (1 - _MARGIN) * before:
                return
        self.params = tuned

    def _weights(self, params: dict[str, Any]) -> Weights:
        length = padded_length(self.values.shape[1], params.get("period"))
        return read_weights(params, length, (), np.float32)


@dataclasses.dataclass
class Fitted:
    """Fills with a model that was fitted earlier."""

    placed: Placed
    runner: Runner

    @property
    def used(self) -> dict[str, Any]:
        """The keywords in effect."""
        model = self.placed.model
        settings = {k: a for k, a in model._settings.keywords().items() if a is not None}
        return _as_params(model._weights) | settings

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return modelling.fill(self.placed, y, self.runner)

    def tune(self, y: np.ndarray) -> None:
        """Refuse, since the model is not to change."""
        raise ValueError("A fitted model learns nothing in impute. Pass tune=True to fit instead.")


@dataclasses.dataclass
class Named:
    """Fills with a solver of the user's choice, on the data in its own units, order and shape."""

    params: dict[str, Any]
    runner: Runner
    solver: Callable[..., Solution]
    shape: tuple[int, ...]
    reported: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def used(self) -> dict[str, Any]:
        """The keywords in effect."""
        return self.reported | self.params

    def __call__(self, y: np.ndarray) -> np.ndarray:
        solver = parallel(self.solver, **self.runner._asdict())
        solution = solver(y.reshape(self.shape), **self.params)
        if not self.reported:
            self.reported = {
                k: compact(k, gather(a)) for k, a in getattr(solution, "params", {}).items()
            }
        estimate = np.array(gather(solution.x), y.dtype).reshape(y.shape)
        # A model that draws nothing from other rows leaves an empty series at exactly zero.
        estimate[np.isnan(y).all(1) & ~estimate.any(1)] = np.nan
        return estimate

    def tune(self, y: np.ndarray) -> None:
        """Learn one set of weights for all series."""
        data, progress = y.reshape(self.shape), self.runner.progress
        self.params = tune(data, model=self.solver, start=self.params, progress=progress).params


def _as_params(weights: Weights) -> dict[str, Any]:
    return {name: compact(name, a) for name, a in weights._asdict().items()}
