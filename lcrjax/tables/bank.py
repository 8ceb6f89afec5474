"""What ``impute`` works on."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np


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
        period: The steps in a day, if the times tell.
        merged: The cells that several rows went into.
        steps_in: Turns a duration into a number of steps.
        times: The time of each step.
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
    period: int | None = None
    merged: np.ndarray | None = None
    steps_in: Callable[[Any], int] | None = None
    times: Any = None
    counts: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    layout: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def limits(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' least and greatest fill, as columns."""
        low = np.where((self.values < 0).any(1), -np.inf, 0)
        high = np.full(len(low), np.inf)
        if isinstance(bounds, Mapping):
            for name, pair in bounds.items():
                rows = [i for i, label in enumerate(self.names) if name in _parts(label)]
                if not rows:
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
