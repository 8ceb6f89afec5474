"""Add up totals over many files as if they were one table: each step once, and none left out."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.command.reports import as_text
from lcrjax.data.stamps import DAY
from lcrjax.imputation.figures import Figures
from lcrjax.reporting import totals


@dataclasses.dataclass
class Ledger:
    """The sums of files that come in the order of time.

    Attributes:
        every: The length of a period.
        completes: Whether the first and the last day are completed.
        ends: The step up to which each series has been counted.
        origin: The first time on the wall clock, from which uneven periods count.
        last: The figures of the file that ends last.
    """

    every: Any
    completes: bool
    parts: list[pd.DataFrame] = dataclasses.field(default_factory=list)
    ends: dict[str, int] = dataclasses.field(default_factory=dict)
    origin: int | None = None
    last: Figures | None = None

    def add(self, figures: Figures) -> Iterator[str]:
        """Count a file, and yield a sentence on each overlap or hole."""
        bank, start = figures.extent.bank, figures.task.start
        assert bank.timeline
        ends = [self.ends.get(name, start) for name in as_text(bank.names)]
        steps, regular = bank.values.shape[1], bank.timeline.length <= 7 * DAY
        hole = max(start - min(ends), 0) if regular and bank.timeline.step != "B" else 0
        if hole:
            yield f"No file has the {hole:,} steps before it. In the totals they are filled."
        if (again := min(max(ends) - start, steps)) > 0:
            yield f"An earlier file has {again:,} of its steps. The totals count those once."
        if start + steps >= max(self.ends.values(), default=start):
            self.last = figures
        if self.parts:
            whole = figures.whole(hole, 0)
            covered = whole.extent.covered.copy()
            covered[: len(ends), :hole] = True  # as it would be in one table
            whole = dataclasses.replace(whole, extent=whole.extent._replace(covered=covered))
            self._count(whole, start - hole, start)
        else:
            self.origin = bank.timeline.wall
            before = totals.rest_of_days(bank, self.every)[0] if self.completes else 0
            self._count(figures.whole(before, 0), start - before, start - before)

    def table(self, how: str, coverage: float) -> pd.DataFrame:
        """Return the totals."""
        assert self.last
        if self.completes and (after := totals.rest_of_days(self.last.extent.bank, self.every)[1]):
            self._count(self.last.whole(0, after), self.last.task.start, self.last.task.start)
        return totals.tabulate(totals.join(self.parts), how, coverage)

    def _count(self, figures: Figures, first: int, begin: int) -> None:
        """Count a table that has this ``first`` step. A new series counts from ``begin`` on."""
        bank = figures.extent.bank
        names = as_text(bank.names)
        ends = np.array([self.ends.get(name, begin) for name in names])
        sums = figures.sums(self.every, ends - first, self.origin)
        self.parts.append(sums.assign(series=as_text(sums["series"])))
        ends = np.maximum(ends, first + bank.values.shape[1])
        self.ends |= dict(zip(names, ends.tolist(), strict=True))
