"""What ``impute`` works on."""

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
        dress: Turns ``values`` with its gaps filled into the kind that the user gave.
        dress_flags: The same for flags.
        timeline: When the steps are, if it has times.
        merged: The cells that several rows went into.
        steps_in: Turns a duration into a number of steps.
        times: The time of each step on the wall clock.
        offset: How far each is ahead of UTC, in microseconds, if that is known.
        stamps: The times as the table has them.
        covariates: ``(covariate, place, time)``. A series' place is its row modulo their number.
        angles: The rows that hold directions.
        counts: More columns for the summary.
        layout: What was found out about a table.
        warnings: What was doubtful about it.
    """

    values: np.ndarray
    shape: tuple[int, ...]
    names: Sequence[Any]
    decimals: np.ndarray
    dress: Callable[[np.ndarray], Any]
    dress_flags: Callable[[np.ndarray], Any]
    timeline: Timeline | None = None
    merged: np.ndarray | None = None
    steps_in: Callable[[Any], int] | None = None
    times: Any = None
    offset: np.ndarray | None = None
    stamps: Any = None
    covariates: np.ndarray | None = None
    angles: Sequence[int] = ()
    counts: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    layout: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def dressed(self, convert: Callable[[Any], Any]) -> "Bank":
        """Return the same bank, whose results pass through ``convert``."""
        return dataclasses.replace(
            self,
            dress=lambda cells: convert(self.dress(cells)),
            dress_flags=lambda cells: convert(self.dress_flags(cells)),
        )

    def rows_of(self, name: Any) -> list[int]:
        """Return the series that have this label, or this as a part of their label."""
        return [i for i, label in enumerate(self.names) if name in _parts(label)]

    def limits(self, bounds: Any, signed: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' least and greatest fill. ``signed`` ones were negative earlier."""
        low = np.where((np.fmin.reduce(self.values, 1) < 0) | signed, -np.inf, 0)
        high = np.full(len(low), np.inf)
        if isinstance(bounds, Mapping):
            for name, pair in bounds.items():
                if not (rows := self.rows_of(name)):
                    raise ValueError(f"bounds names {name!r}, which is not among the series.")
                low[rows], high[rows] = _apply(pair, low[rows], high[rows])
        elif bounds is not None:
            low, high = _apply(bounds, low, high)
        whole_low, whole_high = np.ceil(low), np.floor(high)
        snap = (self.decimals == 0) & (whole_low <= whole_high)
        return np.where(snap, whole_low, low)[:, None], np.where(snap, whole_high, high)[:, None]


def _parts(label: Any) -> tuple[Any, ...]:
    return (label, *label) if isinstance(label, tuple) else (label,)


def _apply(pair: Any, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        lower, upper = (
            None if end is None else np.broadcast_to(np.asarray(end, float).ravel(), low.shape)
            for end in pair
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (lower, upper), each None, a number or one per series, got {pair!r}."
        ) from None
    high = high if upper is None else upper
    low = np.where(high < low, -np.inf, low) if lower is None else lower
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"bounds must have the lower end first, and no NaN, got {pair!r}.")
    return low, high


def sentinels(missing: Any) -> list[Any]:
    """Return the values that stand for a gap, as a list."""
    if missing is None:
        return []
    return [missing] if isinstance(missing, str) or not np.iterable(missing) else list(missing)
