"""What a page is about, and how it writes numbers and times."""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.data.stamps import DAY, SECOND
from lcrjax.evaluation.scoring import Evaluation
from lcrjax.imputation.results import Imputation
from lcrjax.reporting.tables import label

# A detector's error is shown from this many hidden readings.
_TESTED = 10


@dataclasses.dataclass
class Run:
    """One run of the command.

    Attributes:
        bank: What it read.
        result: What it filled, unless it only evaluated.
        errors: The error to expect, if that was measured.
        outages: The rows, first steps and lengths of the gaps that count as one.
        totals: The table of totals, series by series, if one was written.
        periods: The first step of each of their periods.
        annual: The annual table, if one was written.
        doubts: What is doubtful about the data as a whole.
        warnings: The other warnings.
        screened: Whether faulty readings were looked for.
        how: Whether a total is a ``sum`` or a ``mean``.
        coverage: The share of the true values that intervals should hold.
    """

    bank: Bank
    result: Imputation | None
    errors: Evaluation | None
    outages: np.ndarray
    totals: Any = None
    periods: Any = None
    annual: Any = None
    doubts: Sequence[str] = ()
    warnings: Sequence[str] = ()
    screened: bool = False
    how: str = "sum"
    coverage: float = 0.9

    @functools.cached_property
    def names(self) -> list[str]:
        """The series' names, with a number after each that repeats an earlier one."""
        names, counts = [], collections.Counter[str]()
        for name in map(label, self.bank.names):
            counts[name] += 1
            names.append(name + f" ({counts[name]})" * (counts[name] > 1))
        return names

    @property
    def dated(self) -> bool:
        """Whether the steps have dates."""
        return bool(self.bank.timeline and self.bank.timeline.wall is not None)

    def mean_errors(self, method: str = "lcrjax") -> np.ndarray:
        """Return each detector's, or NaN where too few of its readings were tested."""
        assert self.errors
        each = self.errors.by_series
        return each[method, "mae"].where(each["cells"] >= _TESTED).to_numpy()

    def when(self, steps: Any) -> list[str]:
        """Name these steps, no finer than the grid needs."""
        if self.bank.times is None:
            return [f"step {step + 1}" for step in steps]
        wall = self.bank.times.as_unit("us").asi8
        sizes = {"D": DAY, "m": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1}
        unit: Any = next(unit for unit, size in sizes.items() if not (wall % size).any())
        texts = np.datetime_as_string(wall[steps].astype("M8[us]"), unit).tolist()
        if self.dated or self.bank.timeline.cycle is None:  # type: ignore[union-attr]
            return [text.replace("T", " ") for text in texts]
        days = wall[steps] // DAY + 1
        return [
            f"day {d} " * bool(wall[-1] >= DAY) + t[11:] for d, t in zip(days, texts, strict=True)
        ]


def rounded(value: float, digits: int = 3) -> str:
    """Return a number to so many digits, or to a whole one. NaN gives no text."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def many(count: int, noun: str) -> str:
    """Return a count with its noun."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"
