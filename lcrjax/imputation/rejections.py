"""Screen a bank group by group, add the user's own rejections, and list them all."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from lcrjax.backends.threads import map_on_cores
from lcrjax.data.bank import Bank
from lcrjax.imputation.diagnosis import label
from lcrjax.imputation.results import Rejection
from lcrjax.imputation.running import Placed, View, bank_rows
from lcrjax.imputation.screening import Reason, screen
from lcrjax.model.calendar import look_up
from lcrjax.model.fitted import window_clock
from lcrjax.model.group import context_steps

REASONS = ("", *(reason.name.lower() for reason in Reason))


def screen_bank(
    y: np.ndarray,
    groups: Sequence[np.ndarray],
    clock: np.ndarray,
    period: int | None,
    holiday: np.ndarray,
) -> np.ndarray:
    """Return a ``Reason`` for each cell, by the bank's own past."""
    return _each(y, groups, lambda rows: screen(y[rows], clock, period, holiday))


def screen_placed(placed: Placed, y: np.ndarray) -> np.ndarray:
    """Return a ``Reason`` for each cell, by a fitted model's calendar and last week."""
    model, size = placed.model, context_steps(placed.model.period)
    lag, view = placed.start - int(model.steps), View.of(placed)
    clock = window_clock(model, lag, y.shape[1], placed.clock)
    # The context's clock is counted within a week, and must here run on into the data's.
    clock[:size] = clock[size] - size + np.arange(size)
    index, holiday = np.arange(size) + lag, np.pad(placed.holiday, (size, 0))

    def one(rows: np.ndarray) -> np.ndarray:
        own = jax.tree.map(lambda a: a[rows], view)
        past = own.units.undo(own.context.take(index, 1, mode="clip").astype(y.dtype))
        past[:, (index < 0) | (index >= size)] = np.nan
        if not (y[rows] % 1 > 0).any():  # the model's units cost whole numbers their last bits
            past = np.where(np.isclose(past, past.round(), 1e-6), past.round(), past)
        usual = own.undo(look_up(own.profile, clock)) if model.period else None
        usual = usual if usual is None else np.where(own.learned, usual, np.nan)
        return screen(np.hstack([past, y[rows]]), clock, model.period, holiday, usual)[:, size:]

    groups = [rows[rows < len(y)] for rows in bank_rows(placed)[model._members]]
    return _each(y, [rows for rows in groups if len(rows)], one)


def _each(y: np.ndarray, groups: Sequence[np.ndarray], work: Any) -> np.ndarray:
    def quietly(rows: np.ndarray, _: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return work(rows)

    reasons = np.zeros(y.shape, np.uint8)
    with threadpool_limits(1, "blas"):
        for rows, found in zip(groups, map_on_cores(quietly, groups, lambda _: None), strict=True):
            reasons[rows] = found
    return reasons


def spans(y: np.ndarray, reasons: np.ndarray) -> Iterator[Rejection]:
    """Yield the runs of readings that share a reason. A gap does not end one."""
    for row in np.flatnonzero(reasons.any(1)):
        steps = np.flatnonzero(y[row] == y[row])
        for run in np.split(steps, np.flatnonzero(np.diff(reasons[row, steps])) + 1):
            if reason := reasons[row, run[0]]:
                yield Rejection(int(row), run, y[row, run], REASONS[reason])


def listed(table: Any, bank: Bank, y: np.ndarray, earlier: Sequence[Any]) -> Iterator[Rejection]:
    """Yield the readings of ``y`` that a table in the layout of ``Imputation.rejected`` names.

    It may also name ``earlier`` series, which the bank no longer has.
    """
    from lcrjax.data.lists import read_spans

    rows = {text: i for i, name in enumerate(bank.names) for text in (str(name), label(name))}
    for name, steps, reason in read_spans(table, bank):
        text = label(name) if isinstance(name, tuple) else str(name)
        # A spreadsheet's guard before a name is no part of it.
        row = rows.get(text, rows.get(text.removeprefix("'")))
        if row is None and len(steps) and text not in map(label, earlier):
            raise ValueError(f"The list to reject names {text!r}, which is not among the series.")
        if row is not None and len(steps := steps[~np.isnan(y[row, steps])]):
            yield Rejection(row, steps, y[row, steps], reason)


def about_faults(reasons: np.ndarray, names: Sequence[Any]) -> Iterator[str]:
    """Yield a sentence about the readings that screening would reject."""
    if (counts := np.count_nonzero(reasons, 1)).any():
        worst = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), 3)]
        most = ", ".join(f"{label(names[i])} ({counts[i]:,})" for i in worst)
        yield (
            f"Screening would reject {counts.sum():,} readings in {np.count_nonzero(counts):,} "
            f"series, most in {most}. They are kept; --screen (screen=True) fills them instead."
        )
