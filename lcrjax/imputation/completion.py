"""Complete a table for its totals: with the rest of its days, and the detectors that it lacks."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.imputation.alignment import Order
from lcrjax.imputation.holidays import with_holidays
from lcrjax.model.encoding import Encoding, as_rows
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import Window
from lcrjax.model.state.days import WEEK


class Extent(NamedTuple):
    """Accepted readings, as a bank and as a model's window.

    Attributes:
        bank: Its ``values`` are the window's, in its own order.
        window: The same in the model's.
        order: How the two differ.
        covered: Which cells were there to be read, or were read earlier. It broadcasts to them.
    """

    bank: Bank
    window: Window
    order: Order
    covered: np.ndarray


def expected_series(model: Model) -> np.ndarray:
    """Return the series that are expected to report: those with a reading in the last week."""
    return np.flatnonzero(model.context.seen[: len(model.kinds.signed)].any(1))


def absent_series(model: Model, bank: Bank, order: Order) -> np.ndarray:
    """Return the expected series that a table does not have, not even as a column left unfilled."""
    if not model.labels or "roles" not in bank.layout:
        return np.zeros(0, int)
    columns, names = {(str(name),) for name in bank.layout["roles"]}, model.labels.names
    lacking = np.setdiff1d(expected_series(model), order.series)
    return np.array([i for i in lacking if names[i] not in columns], int)


def completed(
    extent: Extent, model: Model, before: int, after: int, absent: np.ndarray, decimals: np.ndarray
) -> Extent:
    """Add so many steps at the ends, and these series. The model may remember readings of them."""
    from lcrjax.data.margins import with_margins

    bank, old = with_margins(extent.bank, before, after), extent.order
    order = Order(np.concatenate([old.series, absent]), old.size)
    window = extent.window
    if before or after:
        window = _continued(window, model, bank, before, after)
    inside = np.pad(np.ones(len(extent.window.clock), bool), (before, after))
    present = old.to_model(np.ones((len(old.series), 1), bool), False)
    known = _remembered(model, window, decimals)
    window = window._replace(y=np.where(present & inside, window.y, known))
    covered = np.where(present, inside | (known == known).any(0), known == known)
    names = [*bank.names, *(_name_like(bank.names[0], model.labels.names[i]) for i in absent)]  # type: ignore[union-attr]
    bank = dataclasses.replace(bank, values=order.to_bank(window.y), names=names)
    return Extent(bank, window, order, order.to_bank(covered))


def _continued(window: Window, model: Model, bank: Bank, before: int, after: int) -> Window:
    """``bank`` has the margins already."""
    assert bank.timeline
    steps = np.arange(-before, len(window.clock) + after)
    if model.context.dated:
        wall = bank.times.as_unit("us").asi8
        steps = (wall - wall[before]) // bank.timeline.length
    clock, week = window.clock[0] + steps, WEEK * (model.period or 1)

    def padded(a: Any, fill: Any) -> Any:
        if a is None:
            return None
        return np.pad(a, [(0, 0)] * (a.ndim - 1) + [(before, after)], constant_values=fill)

    lag = -model.steps if window.lag is None and before else window.lag
    longer = Window(
        padded(window.y, np.nan),
        (clock - clock[0] // week * week).astype(np.int32),
        None if lag is None else np.int32(lag - before),
        covariates=padded(window.covariates, np.nan),
    )
    entries = model.labels.holidays if model.labels else ()
    return with_holidays(longer, entries, padded(window.holidays, False), bank, model.period)


def _remembered(model: Model, window: Window, decimals: np.ndarray) -> np.ndarray:
    """Return a window's readings as far as the model's last week has them, and else NaN."""
    known = np.full_like(window.y, np.nan)
    if window.lag is None or model.effects.covariates:  # their effects cannot be put back
        return known
    context = model.context
    places = len(context.clock) + int(window.lag) + np.arange(len(window.clock))
    kept = (places >= 0) & (places < len(context.clock))
    rows = as_rows(model.kinds.constraints, window._replace(y=known))
    readings = np.full_like(rows.y, np.nan)
    readings[:, kept] = np.where(context.seen, context.readings, np.nan)[:, places[kept]]
    known = Encoding.of(model, rows).decode(model.scale.units.undo(readings))[: len(known)]
    known[model.kinds.constraints.directions] = np.nan
    return np.where((decimals == 0)[:, None], known.round(), known)


def _name_like(example: Any, name: tuple[str, ...]) -> Any:
    """A model keeps names as text. Where the table's are numbers, so is this one."""
    examples = example if isinstance(example, tuple) else (example,)
    parts = [
        int(part) if isinstance(like, int | np.integer) and part.isdecimal() else part
        for part, like in zip(name, examples * len(name), strict=False)
    ]
    return tuple(parts) if len(parts) > 1 else parts[0]
