"""The one rule for what a run's rows replace in a stored table, be it a file or in a database.

They replace the stored rows of the run's series, within the run's span of time.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lcrjax.data.bank import Bank
from lcrjax.data.columns import Column
from lcrjax.data.numbers import NumberReader
from lcrjax.data.options import Options, TableError
from lcrjax.data.stamps import DAY
from lcrjax.data.times import NO_TIME, read_times

#: The columns of totals, rejections and changes that hold times.
TIMES = ("start", "end", "revise_until")


class Moments(NamedTuple):
    """Times in microseconds on the wall clock, and their offsets from UTC if they have any."""

    wall: np.ndarray
    offset: np.ndarray | None

    @classmethod
    def of(cls, cells: pd.Series) -> "Moments":
        """Read times of any type. An empty cell is ``NO_TIME``."""
        codes, distinct = pd.factorize(cells.mask(cells.isin([""])))
        if not len(distinct):
            return cls(np.full(len(cells), NO_TIME), None)
        rows = np.unique(codes[codes >= 0], return_index=True)[1] + 1
        column = Column("time", pd.Series(distinct), rows)
        times = read_times([column], NumberReader([], [], None, True), Options(time=["time"]))
        if not times or not times.dated:
            raise TableError(f"Its column {cells.name!r} holds no dates.")
        offset = None if times.offset is None else np.append(times.offset, 0)[codes]
        return cls(np.append(times.wall, NO_TIME)[codes], offset)

    @property
    def instants(self) -> np.ndarray:
        """In UTC, if that is known."""
        return self.wall if self.offset is None else self.wall - self.offset


class Span(NamedTuple):
    """A run's first and last step, and the length of a step, as ``Moments.instants``.

    ``example`` is its first time, in the type that its tables have.
    """

    first: int
    last: int
    step: int
    zoned: bool
    example: Any

    @classmethod
    def of(cls, bank: Bank) -> "Span | None":
        """Return None for a bank without dates."""
        if not bank.timeline or bank.timeline.wall is None:
            return None
        ends = Moments.of(pd.Series(bank.stamps[[0, -1]]))
        first, last = ends.instants.tolist()
        return cls(first, last, bank.timeline.length, ends.offset is not None, bank.stamps[0])

    def joined(self, other: "Span") -> "Span":
        """Return the span from the earlier one's first step to the later one's last."""
        return self._replace(first=min(self.first, other.first), last=max(self.last, other.last))


class Outcome(NamedTuple):
    """What new rows do to a stored table.

    Attributes:
        match: For each new row, the position of the stored one with its key, or -1.
        written: Which of the new rows are written.
        stale: Which stored rows go, with no new one in their place.
    """

    match: np.ndarray
    written: np.ndarray
    stale: np.ndarray


@dataclasses.dataclass
class Rows:
    """Rows for a stored table.

    Attributes:
        frame: They, under distinct names.
        series: The columns that name a row's series.
        time: The column of its time. None if ``series`` is the whole key, as with years.
        span: The run's.
        names: The run's series, for a table in which they need not all have a row.
        labels: Columns that hold one text throughout, and so may name the only series.
        period: For totals, the length of theirs.
    """

    frame: pd.DataFrame
    series: list[str]
    time: str | None
    span: Span
    names: Sequence[str] | None = None
    labels: Sequence[str] = ()
    period: int | None = None

    @property
    def keys(self) -> list[str]:
        """The columns that tell its rows apart."""
        return [*self.series, self.time] if self.time else self.series

    @property
    def times(self) -> list[str]:
        """The columns that hold times."""
        named = (self.time,) if self.names is None else TIMES
        return [name for name in named if name is not None and name in self.frame]

    @property
    def evidence(self) -> list[str]:
        """The stored columns that ``compare`` looks at."""
        more = [name for name in ("covered", "revise_until") if name in self.frame]
        return [*self.keys, *self.labels, *(more if self.names is not None else ())]

    @functools.cached_property
    def moments(self) -> Moments:
        """The time of each row."""
        return self._moments_in(self.frame)

    def compare(self, stored: pd.DataFrame) -> Outcome:
        """Return what these rows do to the stored ones. Refuse to mix what does not belong."""
        old, own = self._moments_in(stored), self._series_in(stored)
        if self.time and len(stored) and (old.offset is not None) != self.span.zoned:
            raise TableError(
                f"Its times have {'no' if self.span.zoned else 'a'} time zone, unlike this run's. "
                "Keep --timezone as it was, or write elsewhere."
            )
        new_keys = pd.MultiIndex.from_arrays([self._series_in(self.frame), self.moments.instants])
        old_keys = pd.MultiIndex.from_arrays([own, old.instants])
        if new_keys.has_duplicates:
            raise TableError("Two series have the same name, so their rows cannot be told apart.")
        found = old_keys.isin(new_keys)
        if old_keys[found].has_duplicates:
            raise TableError(
                "It has several rows for one series and time. If a column tells them apart, "
                "the input needs it too, as --series."
            )
        match = np.append(np.flatnonzero(found), -1)[old_keys[found].get_indexer(new_keys)]
        self._check_labels(stored[found])

        ours = np.isin(own, self._series_in(self.frame) if self.names is None else self.names)
        stale = ours & ~found & self._within(stored, old.instants)
        written = np.ones(len(match), bool)
        if self.period and "covered" in stored:
            covered = stored["covered"].to_numpy(float, na_value=0)
            self._check_periods(stored[ours & ~found & (covered == 1)])
            # What is estimated beyond a table's end is no correction of what another run has read.
            written = self.frame["covered"].to_numpy() + 1e-6 >= np.append(covered, 0)[match]
        self._check_zone(stored, old, match)
        return Outcome(match, written, stale)

    def _moments_in(self, frame: pd.DataFrame) -> Moments:
        return Moments.of(frame[self.time]) if self.time else Moments(np.zeros(len(frame)), None)

    def _series_in(self, frame: pd.DataFrame) -> np.ndarray:
        names = np.full(len(frame), "", object)
        for i, column in enumerate(self.series):
            codes, distinct = pd.factorize(frame[column], use_na_sentinel=False)
            names = names + np.array(["\n" * bool(i) + as_key(a) for a in distinct], object)[codes]
        return names

    def _within(self, stored: pd.DataFrame, instants: np.ndarray) -> np.ndarray:
        """A change of level belongs to the run that told of it, just after its ``revise_until``."""
        if not self.time:
            return np.zeros(len(stored), bool)
        if self.names is not None and "revise_until" in stored:
            until = Moments.of(stored["revise_until"]).instants
            instants = np.where(until == NO_TIME, instants, until + self.span.step)
        return (self.span.first <= instants) & (instants <= self.span.last)

    def _check_labels(self, replaced: pd.DataFrame) -> None:
        for name in (name for name in self.labels if name in replaced):
            if set(map(as_key, replaced[name].dropna().unique())) - {as_key(self.frame[name][0])}:
                raise TableError(
                    f"Its rows at these times have another {name!r}. Replacing them would lose "
                    "them. If that column tells series apart, add it to --series."
                )

    def _check_periods(self, others: pd.DataFrame) -> None:
        """A whole period that overlaps these, and is none of them, would be counted twice."""
        assert self.period
        starts, first = self._moments_in(others).instants, self.moments.instants.min()
        shortest = min(self.period, 23 * DAY // 24)  # as on the day when summer time begins
        if (overlap := (first - shortest < starts) & (starts <= self.span.last)).any():
            raise TableError(
                f"Its total from {others[self.time].iloc[overlap.argmax()]} overlaps this run's "
                "periods. Keep --timezone and --every as they were, and run whole periods."
            )

    def _check_zone(self, stored: pd.DataFrame, old: Moments, match: np.ndarray) -> None:
        """Text shows the zone that it was written in."""
        known, offset = match >= 0, self.moments.offset
        if old.offset is None or offset is None or not isinstance(stored[self.time].iloc[0], str):
            return
        if (other := old.offset[match[known]] != offset[known]).any():
            raise TableError(
                f"Its time {stored[self.time].iloc[match[known][other][0]]} is in another zone "
                "than this run's. Keep --timezone as it was, or write elsewhere."
            )


def as_key(cell: Any) -> str:
    """Return a label as text, so that the 7 of a column of numbers is the "7" of a file."""
    return cell.strip() if isinstance(cell, str) else str(cell).removesuffix(".0")
