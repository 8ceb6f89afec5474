"""What ``impute`` works on."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Timeline:
    """When a bank's steps are. Times count microseconds since 1970.

    Attributes:
        step: The length of a step in words.
        length: The same in microseconds; on average, for months.
        cycle: The steps in a day; for coarser steps, in a week or a year. None if they do not fit.
        wall: The first step on the wall clock, if the times have dates.
        utc: The same in UTC, if that is known.
        zone: The name of the time zone, if there is one.
        clock: Each step's place in the week by the wall clock, counted from a Monday's midnight,
            if the times have dates and the cycle is a day.
    """

    step: str
    length: int
    cycle: int | None
    wall: int | None
    utc: int | None
    zone: str | None
    clock: np.ndarray | None


@dataclasses.dataclass
class Bank:
    """Series on a regular grid.

    Attributes:
        values: ``(series, time)``, a copy with NaN in its gaps.
        shape: The same cells with their leading axes, for a solver that the user names.
        names: One label per series.
        decimals: The decimal places of each series' fills, or NaN to leave them unrounded.
        restore: Turns ``values`` with its gaps filled into the kind that the user gave.
        restore_flags: The same for flags.
        timeline: When the steps are, if it has times.
        merged: The cells that several rows went into.
        steps_in: Turns a duration into a number of steps.
        times: The time of each step on the wall clock.
        offset: How far each is ahead of UTC, in microseconds, if that is known.
        stamps: The times as the table has them.
        covariates: ``(covariate, place, time)``. A series' place is its row modulo their number.
        angles: The rows that hold directions, if that was said.
        meters: The rows that were said to be meters, or not to be.
        counts: More columns for the summary.
        layout: What was found out about a table.
        warnings: What was doubtful about it.
        memory: What a model should remember of it, as JSON.
        marks: The numbers that stood for a gap in every series.
    """

    values: np.ndarray
    shape: tuple[int, ...]
    names: Sequence[Any]
    decimals: np.ndarray
    restore: Callable[[np.ndarray], Any]
    restore_flags: Callable[[np.ndarray], Any]
    timeline: Timeline | None = None
    merged: np.ndarray | None = None
    steps_in: Callable[[Any], int] | None = None
    times: Any = None
    offset: np.ndarray | None = None
    stamps: Any = None
    covariates: np.ndarray | None = None
    angles: Sequence[int] | None = None
    meters: dict[int, bool] = dataclasses.field(default_factory=dict)
    counts: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    layout: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    memory: str | None = None
    marks: tuple[float, ...] = ()

    def converted(self, convert: Callable[[Any], Any]) -> "Bank":
        """Return the same bank, whose results pass through ``convert``."""
        return dataclasses.replace(
            self,
            restore=lambda cells: convert(self.restore(cells)),
            restore_flags=lambda cells: convert(self.restore_flags(cells)),
        )


def rows_of(names: Sequence[Any], name: Any) -> list[int]:
    """Return the series that have this label, or this as a part of their label."""
    return [i for i, n in enumerate(names) if name in ((n, *n) if isinstance(n, tuple) else (n,))]


def sentinels(missing: Any) -> list[Any]:
    """Return the values that stand for a gap, as a list."""
    if missing is None:
        return []
    return [missing] if isinstance(missing, str) or not np.iterable(missing) else list(missing)


def numeric_marks(missing: Any) -> tuple[float, ...]:
    """Return those of the marks of a gap that are numbers, and hold for every series."""
    marks = []
    for mark in sentinels(missing.get(None) if isinstance(missing, Mapping) else missing):
        with contextlib.suppress(TypeError, ValueError):
            marks.append(float(mark))
    return tuple(mark for mark in marks if mark == mark)
