"""Give holidays a profile of their own: the week's day of rest, plus what they have shown.

The model learns without them. To be filled, they are moved onto their weekday's profile and back.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.extras import require
from lcrjax.imputation.running import Placed, View
from lcrjax.model.calendar import look_up

_DAY = 86_400_000_000
# Holidays differ from each other, so the day of rest counts as much as this many of them.
_PRIOR = 2.0


def as_entries(holidays: Any) -> tuple[str, ...]:
    """Return dates as ISO text, and the codes of countries as they are."""
    if holidays is None:
        return ()
    import pandas as pd

    if country := getattr(holidays, "country", None):  # it lists only the years that were asked for
        return ("-".join(filter(None, (country, getattr(holidays, "subdiv", None)))),)
    entries = []
    for day in (
        list(holidays) if np.iterable(holidays) and not isinstance(holidays, str) else [holidays]
    ):
        try:
            if isinstance(day, str) and day[:1].isalpha():
                entries.append(day.upper())
            else:
                given = day.isoformat() if hasattr(day, "isoformat") else str(day)
                entries.append(pd.to_datetime(given, format="ISO8601").date().isoformat())
        except ValueError:
            raise ValueError(
                f"holidays takes dates such as '2024-12-25' or codes such as 'DE-NW', got {day!r}."
            ) from None
    return tuple(sorted(set(entries)))


def holiday_steps(entries: Sequence[str], bank: Bank, period: int | None) -> np.ndarray:
    """Say of each step whether it lies on a holiday."""
    if not entries:
        return np.zeros(bank.values.shape[1], bool)
    line = bank.timeline
    if not line or line.wall is None or line.length > _DAY or not line.cycle:
        raise ValueError("Holidays need a table with dates, in steps that divide a day.")
    if period not in (None, line.cycle):
        raise ValueError(f"Holidays need the table's own period of {line.cycle} steps.")
    days = bank.times.to_numpy().astype("datetime64[D]")
    dates: list = [entry for entry in entries if not entry[0].isalpha()]
    for code in (entry for entry in entries if entry[0].isalpha()):
        country, _, region = code.partition("-")
        years = range(bank.times[0].year, bank.times[-1].year + 1)
        try:
            dates += list(
                require("holidays", "Looking up a country's holidays").country_holidays(
                    country, region or None, years
                )
            )
        except NotImplementedError as error:
            raise ValueError(f"No holidays are known for {code!r}: {error}.") from None
    return np.isin(days, np.array(dates, "datetime64[D]"))


def day_of(bank: Bank) -> int:
    """Return the steps in a day of a bank that has dates."""
    assert bank.timeline
    return _DAY // bank.timeline.length


def remember(placed: Placed, y: np.ndarray, day: int) -> Placed:
    """Add the bank's holidays to the model's record. A day has this many steps."""
    model = placed.model
    if not model.period:
        return placed
    record = model._holidays
    shape, dtype = (len(model._signed), 2, day), model._weights.eta.dtype
    record = np.zeros(shape, dtype) if record is None else record.copy()
    if placed.holiday.any():
        view, clock = View.of(placed), placed.week[placed.holiday]
        departure = view.apply(y[:, placed.holiday]) - _rest(view, day)[:, clock % day]
        seen = np.isfinite(departure) & view.learned
        found = np.stack([np.where(seen, departure, 0), seen], 1)
        np.add.at(record, np.ix_(placed.rows, np.arange(2), clock % day), found)
    return placed.changed(_holidays=record)


def shifted(placed: Placed, x: np.ndarray, towards_holiday: bool) -> np.ndarray:
    """Move the holidays' values onto the holidays' profile in place, or a copy's off it."""
    record = placed.model._holidays
    if record is None or not placed.holiday.any():
        return x
    view, clock, day = View.of(placed), placed.week[placed.holiday], record.shape[2]
    width = day // 24 + 1  # a slot leans on the hour around it
    near = abs(np.arange(-width, width + 1)) / (width + 0.5)
    kernel = (1 - near) / (1 - near).sum()
    around = [w * np.roll(record[placed.rows], k - width, 2) for k, w in enumerate(kernel)]
    total, count = np.sum(around, 0).swapaxes(0, 1)
    own = _rest(view, day) + total / (count + _PRIOR)
    shift = own[:, clock % day] - look_up(view.profile, clock)
    x = x if towards_holiday else x.copy()
    cells = x[..., placed.holiday]
    moved = view.undo(view.apply(cells) + (shift if towards_holiday else -shift))
    x[..., placed.holiday] = np.where(view.learned & np.isfinite(cells), moved, cells)
    return x


def _rest(view: View, day: int) -> np.ndarray:
    """Return the profile of the weekday that is least like the others."""
    days = view.profile.reshape(len(view.profile), -1, day)
    apart = abs(days - np.median(days, 1, keepdims=True)).sum((0, 2))
    return days[:, apart.argmax()]
