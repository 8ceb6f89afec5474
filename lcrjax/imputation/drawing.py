"""Plausible whole tables around a fill, and what is computed from them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.imputation import modelling
from lcrjax.imputation.estimators import Learner
from lcrjax.imputation.finishing import Rules
from lcrjax.imputation.intervals import check_coverage, unbounded
from lcrjax.imputation.runner import Runner
from lcrjax.imputation.running import Placed
from lcrjax.imputation.totals import period_starts, totals
from lcrjax.imputation.trial import Plan
from lcrjax.imputation.widening import widening
from lcrjax.solvers import arguments as check

# The lowest seeds gave the probes from which the model learned.
_PROBES = 1000


class Draws(NamedTuple):
    """All that a result needs to draw again.

    Attributes:
        rules: The bank, and what its fills obey.
        filled: The fill, whose empty cells stay empty.
        placed: The default model, if that gave it.
        runner: Where the groups run.
        apart: Fills the sines and cosines of angles.
        plan: How cells are hidden for a trial.
        learner: Fits the model again, if it was fitted to this bank.
    """

    rules: Rules
    filled: np.ndarray
    placed: Placed | None
    runner: Runner
    apart: Callable[..., np.ndarray]
    plan: Plan
    learner: Learner | None

    def tables(self, count: int, seed: int) -> Any:
        """Return ``Imputation.draw``."""
        count, seed = check.count("n", count, 1), check.count("seed", seed, 0)
        tables = [self.rules.bank.dress(self._one(i + seed * 65_537)) for i in range(count)]
        if self.rules.bank.layout:
            return tables
        module = jax.numpy if isinstance(tables[0], jax.Array) else np
        return (np.ma if np.ma.isMaskedArray(tables[0]) else module).stack(tables)

    def totals(self, every: Any, how: str, coverage: float) -> Any:
        """Return ``Imputation.totals``."""
        check_coverage(coverage)
        if how not in ("sum", "mean"):
            raise ValueError(f"how must be 'sum' or 'mean', got {how!r}.")
        bank, low, high, _, period = self.rules
        vague = unbounded(bank.values, period)
        if self.placed and self.placed.start:  # a fitted model may know them well
            vague &= ~modelling.learned(self.placed)
        starts = period_starts(bank, every)
        history = int(self.placed.model.steps) if self.placed else 1
        refit = self._refit if self.learner else None
        factor = widening(bank.values, starts, history, self.plan, refit)
        return totals(
            bank, self.filled, self._one, (low, high), vague, factor, starts, how, coverage
        )

    def _refit(self, y: np.ndarray) -> Callable[[int | None], np.ndarray]:
        assert self.learner
        quiet = self.runner._replace(progress=False)
        placed = dataclasses.replace(self.learner, runner=quiet, places=None).fit(y)
        return lambda seed: modelling.fill(placed, y, quiet, seed and seed + _PROBES)

    def _one(self, seed: int) -> np.ndarray:
        y = self.rules.bank.values
        if self.placed is None:
            if np.isnan(y).any():
                raise ValueError("Draws and totals need the default model, and no named solver.")
            return y.copy()
        seed = seed % 2**29 + _PROBES
        x = modelling.fill(self.placed, y, self.runner._replace(progress=False), seed)
        x = self.rules.finish(x, y, functools.partial(self.apart, seed=seed), drawn=True)
        np.copyto(x, np.nan, where=np.isnan(self.filled))
        return x
