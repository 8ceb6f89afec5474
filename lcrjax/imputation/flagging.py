"""Say of each cell where its value comes from."""

import numpy as np

from lcrjax.imputation.gaps import each_block, runs
from lcrjax.imputation.results import Flag


def flag_cells(
    y: np.ndarray, estimate: np.ndarray, merged: np.ndarray | None, max_gap: int | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the flags, and each series' count of every flag and longest gap."""
    flags, longest = np.zeros(y.shape, np.uint8), np.zeros(len(y), int)
    if merged is not None:
        flags[merged] = Flag.MERGED

    def mark(rows: slice) -> list[np.ndarray]:
        gap = np.isnan(y[rows])
        row, start, length = runs(gap)
        kind = np.where(
            (start == 0) | (start + length == y.shape[1]), Flag.EXTRAPOLATED, Flag.FILLED
        )
        if max_gap is not None:
            kind[length > max_gap] = Flag.GAP_TOO_LONG
        flags[rows][gap] = kind.repeat(length)
        flags[rows][gap & np.isnan(estimate[rows])] = Flag.NO_DATA
        np.maximum.at(longest[rows], row, length)
        return [np.bincount(own, minlength=len(Flag)) for own in flags[rows]]

    totals = np.vstack(each_block(mark, y.shape))
    counts = {flag.name.lower(): totals[:, flag.value] for flag in Flag}
    return flags, counts | {"longest_gap": longest}
