"""Add up totals over many files as if they were one table: each step once, and none left out."""

import dataclasses
import datetime
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data.bank import Bank
from lcrjax.data.labelled import from_pandas
from lcrjax.data.options import Options
from lcrjax.imputation.alignment import names_of
from lcrjax.reporting import totals

#: Takes a bank, and how many of each series' first steps to leave out, and returns their sums.
Sums = Callable[[Bank | None, np.ndarray], pd.DataFrame]


@dataclasses.dataclass
class Ledger:
    """The sums of files that come in the order of time.

    Attributes:
        ends: The step up to which each series has been counted.
        origin: The first time on the wall clock, from which uneven periods count.
    """

    parts: list[pd.DataFrame] = dataclasses.field(default_factory=list)
    ends: dict[tuple[str, ...], int] = dataclasses.field(default_factory=dict)
    origin: int | None = None

    def add(self, bank: Bank, start: int, sums: Sums) -> Iterator[str]:
        """Count a bank that begins at this step, and yield a sentence on each overlap or hole.

        ``sums`` gets None for the bank itself, or else an empty one that fills a hole before it.
        """
        names, steps = names_of(bank), bank.values.shape[1]
        ends = np.array([self.ends.get(name, start) for name in names])
        if self.origin is None and bank.timeline:
            self.origin = bank.timeline.wall
        if (hole := start - ends.min()) > 0 and (empty := _before(bank, hole)):
            self.parts.append(sums(empty, ends - (start - hole)))
            yield f"No file has the {hole:,} steps before it. In the totals they are filled."
        if (again := min(ends.max() - start, steps)) > 0:
            yield f"An earlier file has {again:,} of its steps. The totals count those once."
        self.parts.append(sums(None, ends - start))
        self.ends |= dict(zip(names, np.maximum(ends, start + steps).tolist(), strict=True))

    def table(self, how: str, coverage: float) -> pd.DataFrame:
        """Return the totals."""
        return totals.tabulate(totals.join(self.parts), how, coverage)


def _before(bank: Bank, steps: int) -> Bank | None:
    """Return a bank of the same series without readings, that ends where this one begins."""
    line = bank.timeline
    if not line or line.length > 7 * 86_400_000_000 or line.step == "B":
        return None
    last, step = bank.times[0], pd.Timedelta(line.length, "us")
    if bank.offset is not None:
        fixed = datetime.timezone(datetime.timedelta(microseconds=int(bank.offset[0])))
        last = last.tz_localize(fixed).tz_convert(line.zone or fixed)
    times = pd.date_range(end=last - step, periods=steps, freq=step)
    empty = from_pandas(pd.DataFrame(np.nan, times, range(len(bank.values))), Options())
    like: Any = {"names": bank.names, "decimals": bank.decimals, "angles": bank.angles}
    given = None if bank.covariates is None else np.full((len(bank.covariates), 1, steps), np.nan)
    return dataclasses.replace(empty, covariates=given, **like)
