"""Turn dates, or the code of a country, into the steps that lie on a holiday."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.data.stamps import DAY
from lcrjax.extras import require
from lcrjax.model.arguments import read_holidays
from lcrjax.model.state.context import AROUND, Window, days_around

# A model keeps the dates of a calendar object for this many years after its data.
_AHEAD = 30


def as_entries(holidays: Any, bank: Bank) -> tuple[str, ...]:
    """Return dates as ISO text, and the codes of countries as they are."""
    if holidays is None or _is_mask(holidays):
        return ()
    import pandas as pd

    if hasattr(holidays, "expand"):
        # An object of the package holidays lists a year once it has been asked about it.
        holidays, years = copy.deepcopy(holidays), _days(bank)[[0, -1]].astype("M8[Y]").astype(int)
        with warnings.catch_warnings(action="ignore"):  # of years for which it has no dates
            for year in range(1970 + years[0] - 1, 1970 + years[1] + _AHEAD + 1):
                holidays.get(f"{year}-01-01")
        return tuple(sorted(day.isoformat() for day in holidays))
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


def with_holidays(
    window: Window, entries: Sequence[str], given: Any, bank: Bank, period: int | None
) -> Window:
    """Mark the steps that lie on one of the entries, or in a mask that is ``given``."""
    steps = bank.values.shape[1]
    mask = read_holidays(np.asarray(given), steps) if _is_mask(given) else np.zeros(steps, bool)
    around = _around(entries, bank, period) if entries else np.full(steps, AROUND + 1)
    if mask.any() and (window := window.on_holidays(mask, period)).around is not None:
        around = np.where(abs(window.around) < abs(around), window.around, around)
    mask = mask | (around == 0) if entries else mask
    return window._replace(
        holidays=mask if mask.any() else None,
        around=around.astype(np.int32) if (around <= AROUND).any() else None,
    )


def _days(bank: Bank) -> np.ndarray:
    line = bank.timeline
    if not line or line.wall is None or line.length > DAY or not line.cycle:
        raise ValueError("Holidays need a table with dates, in steps that divide a day.")
    return bank.times.to_numpy().astype("datetime64[D]")


def _around(entries: Sequence[str], bank: Bank, period: int | None) -> np.ndarray:
    days = _days(bank)
    if bank.timeline and period not in (None, cycle := bank.timeline.cycle):
        raise ValueError(f"Holidays need the table's own period of {cycle} steps.")
    day = np.timedelta64(1, "D")
    span = np.arange(days.min() - AROUND * day, days.max() + (AROUND + 1) * day, day)
    dates: list = [entry for entry in entries if not entry[0].isalpha()]
    for code in (entry for entry in entries if entry[0].isalpha()):
        country, _, region = code.partition("-")
        # What all of the United Kingdom shares lacks Easter Monday, which most of it keeps.
        region = region or "ENG" * (country in ("GB", "UK"))
        years = range(span[0].item().year, span[-1].item().year + 1)
        package = require("holidays", "Looking up a country's holidays")
        try:
            known = package.country_holidays(country)
            names = [*known.subdivisions, *known.subdivisions_aliases]
            region = next((name for name in names if name.upper() == region), region)
            dates += list(package.country_holidays(country, region or None, years))
        except NotImplementedError as error:
            raise ValueError(f"No holidays are known for {code!r}: {error}.") from None
    return days_around(np.isin(span, np.array(dates, "datetime64[D]")))[
        (days - span[0]).astype(int)
    ]


def day_of(bank: Bank) -> int:
    """Return the steps in a day of a bank that has dates."""
    assert bank.timeline
    return DAY // bank.timeline.length


def _is_mask(holidays: Any) -> bool:
    if isinstance(holidays, list):
        return {*map(type, holidays)} == {bool}
    return str(getattr(holidays, "dtype", "")) == "bool"
