"""Say of each cell where its value comes from."""

from typing import NamedTuple

import numpy as np

from lcrjax.backends.blocks import each_block
from lcrjax.core.runs import runs
from lcrjax.imputation.alignment import Order
from lcrjax.imputation.results import Flag
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import Window


class FlagRules(NamedTuple):
    """What decides the flags, apart from the gaps.

    Attributes:
        merged: The cells that several rows went into.
        rejected: The readings that were made gaps.
        max_gap: The longest gap to fill, in steps.
        extrapolate: Whether to fill outside a series' observed span.
        running: The series that had a reading shortly before the first step.
        inferred: The series whose fills rest on their neighbours alone.
    """

    merged: np.ndarray | None
    rejected: np.ndarray | None
    max_gap: int | None
    extrapolate: bool
    running: np.ndarray
    inferred: np.ndarray

    def apply(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Empty the cells of ``x`` that get no fill. Return the flags, and each series' counts."""
        flags, longest = np.zeros(y.shape, np.uint8), np.zeros(len(y), int)
        if self.merged is not None:
            flags[self.merged] = Flag.MERGED

        def mark(rows: slice) -> list[np.ndarray]:
            gap, own = np.isnan(y[rows]), flags[rows]
            row, start, length = runs(gap)
            outside = (start == 0) & ~self.running[rows][row] | (start + length == y.shape[1])
            kind = np.where(
                outside, Flag.EXTRAPOLATED if self.extrapolate else Flag.NO_DATA, Flag.FILLED
            )
            if self.max_gap is not None:
                kind[(length > self.max_gap) & (kind != Flag.NO_DATA)] = Flag.GAP_TOO_LONG
            kind[self.inferred[rows][row]] = Flag.INFERRED
            own[gap] = kind.repeat(length)
            own[gap & np.isnan(x[rows])] = Flag.NO_DATA
            if np.isin(kind, (Flag.GAP_TOO_LONG, Flag.NO_DATA)).any():
                x[rows][(own == Flag.GAP_TOO_LONG) | (own == Flag.NO_DATA)] = np.nan
            if self.rejected is not None:
                own[self.rejected[rows]] = Flag.REJECTED
            np.maximum.at(longest[rows], row, length)
            return [np.bincount(cells, minlength=len(Flag)) for cells in own]

        totals = np.vstack(each_block(mark, y.shape))
        counts = {flag.name.lower(): totals[:, flag.value] for flag in Flag}
        return flags, counts | {"longest_gap": longest}


def running_series(model: Model, window: Window, order: Order) -> np.ndarray:
    """Return ``FlagRules.running`` for a window."""
    before = 0 if window.lag is None else max(len(model.context.clock) + int(window.lag), 0)
    return order.to_bank(np.asarray(model.context.seen[: order.size, :before].any(1)))
