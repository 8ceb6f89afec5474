"""What follows from a fill: draws, totals and the annual table."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from lcrjax.core import xp
from lcrjax.evaluation.trials import Fit
from lcrjax.imputation.completion import Extent, absent_series, completed
from lcrjax.imputation.flags import FlagRules, running_series
from lcrjax.imputation.solver import Named
from lcrjax.imputation.task import Task
from lcrjax.model import inference
from lcrjax.model.arguments import check_coverage, key_words, seed_of
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import Window
from lcrjax.reporting import annual, totals
from lcrjax.reporting.health import Change
from lcrjax.solvers import arguments as check

# The cells of the draws that are in memory at once.
_DRAWN = 5 * 2**24
# In a table of fewer days, a series with few readings is a new sensor, and no short count.
_MONTHS = 180


@dataclasses.dataclass
class Figures:
    """The figures of one filled table.

    Attributes:
        method: What has filled it.
        task: What was known of it.
        extent: Its accepted readings.
        filled: The same with the fills, in the bank's order.
        rules: Which gaps stay empty.
        kinds: Returns what each of its series is.
        changes: Returns their lasting changes of level.
    """

    method: Fit | Named
    task: Task
    extent: Extent
    filled: np.ndarray
    rules: FlagRules
    kinds: Callable[[], np.ndarray]
    changes: Callable[[], list[Change]]

    def draw(self, count: int, seed: Any) -> Any:
        """Return ``Imputation.draw``. Cells that are empty in the fill stay so."""
        count, bank = check.count("n", count, 1), self.extent.bank
        if isinstance(seed, int | np.integer):
            words = np.array(divmod(check.count("seed", seed, 0) % 2**64, 2**32), np.uint32)
        else:
            words = jax.device_get(key_words(seed, "seed, unless it is a whole number,"))
        tables = [bank.restore(x) for x, _ in self._draws(count, words)]
        if bank.layout:
            return tables
        return np.ma.stack(tables) if np.ma.isMaskedArray(tables[0]) else xp.stack(tables)

    def totals(self, every: Any, how: str, coverage: float) -> Any:
        """Return ``Imputation.totals``."""
        if how not in ("sum", "mean"):
            raise ValueError(f"how must be 'sum' or 'mean', got {how!r}.")
        coverage = check_coverage(coverage)
        margins = totals.rest_of_days(self.extent.bank, every) if self.task.model else (0, 0)
        return totals.tabulate(self.whole(*margins).sums(every), how, coverage)

    def annual(self, coverage: float) -> Any:
        """Return ``Imputation.annual``."""
        coverage, bank = check_coverage(coverage), self.extent.bank
        years = annual.Years.of(bank)
        whole = self._with_short_counts()._completed(*years.margins, np.zeros(0, int))
        summable = ~np.isin(self.kinds(), ("meter", "angle"))
        changed = {(c.row, bank.times[c.step].year) for c in self.changes() if c.step >= 0}
        return annual.tabulate(
            whole.extent.bank,
            years.covered,
            whole.filled,
            whole._draws,
            summable,
            changed,
            coverage,
        )

    def whole(self, before: int, after: int) -> "Figures":
        """Return those of the same table with margins, and with the detectors that it lacks."""
        model, extent = self.task.model, self.extent
        absent = absent_series(model, extent.bank, extent.order) if model else np.zeros(0, int)
        return self._completed(before, after, absent, self.rules)

    def sums(self, every: Any, skip: np.ndarray | None = None, origin: int | None = None) -> Any:
        """Return ``totals.add_up``."""
        bank, window, order, covered = self.extent
        limits = None
        if np.isnan(bank.values).any() and isinstance(self.method, Fit):
            limits = inference.feasible(self.method.model, window, self.task.decimals).limits()
        low, high = map(order.to_bank, limits) if limits else (0, 0)
        bank = dataclasses.replace(bank, decimals=order.to_bank(self.task.decimals))
        cells = totals.Filled(bank, self.filled, covered, self._draws, low, high)
        return totals.add_up(cells, every, skip, origin)

    @property
    def _fit(self) -> Fit:
        if not isinstance(self.method, Fit):
            raise ValueError("Draws and totals need the default model, and no named solver.")
        return self.method

    def _with_short_counts(self) -> "Figures":
        """A short count's year is an estimate as a whole, whichever of its cells are published."""
        _, window, order, _ = self.extent
        empty = np.isnan(self.filled).any()
        if not empty or not (rows := order.to_bank(short_counts(self._fit.model, window))).any():
            return self
        x = order.to_bank(self._fit.fill(window, self.task.decimals))
        return dataclasses.replace(self, filled=np.where(rows[:, None], x, self.filled))

    def _completed(
        self, before: int, after: int, absent: np.ndarray, rules: FlagRules | None = None
    ) -> "Figures":
        """The table's own cells stay as they are published. ``rules`` may empty the others."""
        if not (before or after or len(absent)):
            return self
        model, decimals = self._fit.model, self.task.decimals
        extent = completed(self.extent, model, before, after, absent, decimals)
        x = extent.order.to_bank(self._fit.fill(extent.window, decimals))
        if rules:
            rules._replace(
                merged=None,
                rejected=None,
                running=running_series(model, extent.window, extent.order),
                inferred=np.pad(rules.inferred, (0, len(absent))),
            ).apply(extent.bank.values, x)
        x[: len(self.filled), before : x.shape[1] - after] = self.filled
        return dataclasses.replace(self, extent=extent, filled=x)

    def _draws(self, count: int, words: np.ndarray | None = None) -> Iterator[tuple[Any, Any]]:
        """Yield each draw, and which series may lie anywhere beside it."""
        bank, window, order, _ = self.extent
        if not np.isnan(bank.values).any():
            yield from (
                (self.filled.copy(), np.zeros(len(bank.values), bool)) for _ in range(count)
            )
            return
        if words is None:  # each night has its own
            words = np.array([0, self.task.start % 2**32], np.uint32)
        seeds, size = [seed_of(words, i) for i in range(count)], max(_DRAWN // window.y.size, 1)
        draws = functools.partial(inference.draws, self._fit.calibrated, window)
        for first in range(0, count, size):
            some = seeds[first : first + size]
            for table, vague in draws(some, self._fit.executor, self.task.decimals):
                x = order.to_bank(table)
                np.copyto(x, np.nan, where=np.isnan(self.filled))
                yield x, order.to_bank(vague)


def short_counts(model: Model, window: Window) -> np.ndarray:
    """Say which series of a window of months take nearly all their days from their donors."""
    count, steps = window.y.shape
    if not model.period or steps < _MONTHS * model.period:
        return np.zeros(count, bool)
    own = model.health.support()[:count]
    return (own == 0) & (model.health.days[:count] > 0) & (own == 1).any()
