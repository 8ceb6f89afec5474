"""Plausible whole tables around a fill, and what is computed from them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.imputation import modelling
from lcrjax.imputation.finishing import Rules
from lcrjax.imputation.intervals import check_coverage, unbounded
from lcrjax.imputation.runner import Runner
from lcrjax.imputation.running import Placed
from lcrjax.imputation.totals import period_starts, totals
from lcrjax.solvers import arguments as check


class Draws(NamedTuple):
    """All that a result needs to draw again.

    Attributes:
        rules: The bank, and what its fills obey.
        filled: The fill, whose empty cells stay empty.
        placed: The default model, if that gave it.
        runner: Where the groups run.
        apart: Fills the sines and cosines of angles.
    """

    rules: Rules
    filled: np.ndarray
    placed: Placed | None
    runner: Runner
    apart: Callable[..., np.ndarray]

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
        bank, low, high, _, period = self.rules
        vague = unbounded(bank.values, period)
        if self.placed and self.placed.start:  # a fitted model may know them well
            vague &= ~modelling.learned(self.placed)
        starts, seen = (
            period_starts(bank, every),
            int(self.placed.model.steps) if self.placed else 1,
        )
        return totals(bank, self.filled, self._one, (low, high), vague, seen, starts, how, coverage)

    def _one(self, seed: int) -> np.ndarray:
        y = self.rules.bank.values
        if self.placed is None:
            if np.isnan(y).any():
                raise ValueError("Draws and totals need the default model, and no named solver.")
            return y.copy()
        seed = seed % 2**29 + 1000  # the lowest seeds gave the probes from which it learned
        x = modelling.fill(self.placed, y, self.runner._replace(progress=False), seed)
        x = self.rules.finish(x, y, functools.partial(self.apart, seed=seed), drawn=True)
        np.copyto(x, np.nan, where=np.isnan(self.filled))
        return x
