"""Make an estimate fit for the user: rounded, within its bounds, and true to readings and sums."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.imputation import kinds
from lcrjax.imputation.gaps import each_block
from lcrjax.imputation.identities import reconcile


class Rules(NamedTuple):
    """What the fills of a bank must obey.

    Attributes:
        bank: The bank, with each series' decimal places.
        low: Each series' least fill, as a column.
        high: Its greatest.
        sums: A matrix whose product with the series is zero.
        period: The steps in a day.
    """

    bank: Bank
    low: np.ndarray
    high: np.ndarray
    sums: np.ndarray
    period: int | None

    def finish(
        self,
        x: np.ndarray,
        y: np.ndarray,
        apart: Callable[[np.ndarray], np.ndarray],
        drawn: bool = False,
    ) -> np.ndarray:
        """Finish an estimate or a draw in place. ``apart`` fills the two parts of angles."""

        def sound(rows: slice) -> bool:
            return bool((np.isfinite(x[rows]).all(1) | np.isnan(y[rows]).all(1)).all())

        if not all(each_block(sound, y.shape)):
            raise ValueError("The model gave fills that are not finite. Check its weights.")
        if rows := list(self.bank.angles):
            x[rows] = kinds.on_the_circle(y[rows], apart)
        self.bound(x, y, point=not drawn)
        reconcile(self.sums, x, y, self.low, self.high, self.bank.decimals)
        return x

    def bound(self, x: np.ndarray, y: np.ndarray, point: bool = False) -> np.ndarray:
        """Round and clip in place, and put the readings back. Only a ``point`` is the estimate."""

        def bound(rows: slice) -> None:
            part = x[rows]
            for row, own, decimals in zip(part, y[rows], self.bank.decimals[rows], strict=True):
                if not np.isnan(decimals):
                    row.round(int(decimals), out=row)
                kinds.keep_rising(row, own, self.period, decimals, point)
            low, high = (end[rows].astype(part.dtype) for end in (self.low, self.high))
            part.clip(low, high, out=part)
            part += 0.0  # no negative zero
            np.copyto(part, y[rows], where=~np.isnan(y[rows]))

        each_block(bound, y.shape)
        return x
