"""Find the step of a table's times, and where in a step its slots lie."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data.columns import Column
from lcrjax.data.options import TableError
from lcrjax.data.stamps import DAY, HOUR, SECOND
from lcrjax.data.zones import as_index

MONTH = DAY * 146097 // 4800
UNITS = {"d": DAY, "h": HOUR, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1}
_ROUND_STEPS = [n * unit for unit in (1000, SECOND, 60 * SECOND) for n in (1, 2, 5, 10, 15, 20, 30)]
_ROUND_STEPS += [n * 1000 for n in (50, 100, 200, 250, 500)] + [n * 60 * SECOND for n in (3, 6)]
_ROUND_STEPS += [n * HOUR for n in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
_MONTHS_IN = {"M": 1, "MS": 1, "ME": 1, "month": 1, "Q": 3, "QS": 3, "QE": 3, "quarter": 3}
_MONTHS_IN |= {"Y": 12, "YS": 12, "YE": 12, "year": 12}


def duration(value: Any, option: str) -> tuple[int, int]:
    """Return a length of time in microseconds, and in months if it is a calendar step."""
    if type(value) is pd.DateOffset:  # it has no short name
        parts = {unit.removesuffix("s"): n * value.n for unit, n in value.kwds.items()}
        if months := parts.pop("month", 0) + 12 * parts.pop("year", 0):
            value = f"{months}MS" if not parts else value
        else:
            value = (pd.Timestamp(0) + value) - pd.Timestamp(0)
    text = str(getattr(value, "freqstr", value)).strip()
    match = re.fullmatch(r"(\d*) ?([A-Za-z]+?)s?(-[A-Z]{3})?", text)
    if match and (months := _MONTHS_IN.get(match[2], 0) * int(match[1] or 1)):
        return months * MONTH, months
    try:
        if not isinstance(value, datetime.timedelta | np.timedelta64):
            count, unit = re.fullmatch(r"([\d.]*) ?([a-z]+)(?:-[a-z]{3})?", text.lower()).groups()  # type: ignore[union-attr]
            unit = {"d": "D", "w": "W", "week": "W", "weeks": "W", "t": "min"}.get(unit, unit)
            value = pd.Timedelta(f"{count or 1}{unit}")
        length = int(pd.Timedelta(value) // pd.Timedelta(1, "us"))
    except (ValueError, AttributeError, OverflowError):
        length = 0
    if length <= 0:
        raise TableError(f"{option} got {text!r}. Give a duration such as 5min, 2h, 1d or 1month.")
    return length, 0


def in_words(length: float) -> str:
    """Return a length in microseconds to about two digits, such as ``15 min``."""
    unit, size = next((unit, size) for unit, size in UNITS.items() if length >= 0.98 * size)
    return f"{round(length / size, 1):g} {unit}"


def uneven(freq: Any) -> Any:
    """Return pandas' offset for a step that has no fixed length, and is no run of months."""
    try:
        duration(freq or "1d", "--freq")
    except TableError:
        try:
            return pd.tseries.frequencies.to_offset("B" if str(freq) == "b" else freq)
        except (ValueError, TypeError):
            return None
    return None


def differences(line: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the lengths between each series' distinct times, from a sample of a large table."""
    some = series < max((series.max() + 1) * 500_000 // len(series), 1)
    order = np.lexsort((line[some], series[some]))
    steps = np.diff(line[some][order])[np.diff(series[some][order]) == 0]
    return steps[steps > 0] if steps.any() else np.diff(np.unique(line))


def find_step(steps: np.ndarray, column: Column) -> int:
    """Return the longest step of which most differences are near multiples."""
    if not len(steps):
        return DAY
    lengths, counts = np.unique(steps, return_counts=True)
    short, typical = np.quantile(steps, [0.1, 0.5], method="lower")
    if typical >= 27 * DAY:
        return int(lengths[counts.argmax()])
    exact = {int(np.gcd.reduce(lengths))} | (
        {int(lengths[counts.argmax()])} if counts.max() > 0.3 * len(steps) else set()
    )
    fit = {
        step: np.average(
            np.cos(2 * np.pi * (lengths % step / step)) * (2 * lengths > step), weights=counts
        )
        for step in exact.union(_ROUND_STEPS)
        if short / 3 <= step <= 1.3 * typical
    }
    if max(fit.values(), default=0) < 0.2:
        raise TableError(
            f"The times in {column.name!r} follow no regular step; half are more than "
            f"{datetime.timedelta(microseconds=int(typical))} apart. Give one with --freq."
        )
    return max(step for step, score in fit.items() if score >= max(fit.values()) - 0.15)


def phase(line: np.ndarray, step: int) -> int:
    """Return where in a step the slots lie: where most times do, or on the clock's marks."""
    phases = line % step
    common = pd.Series(phases).value_counts(sort=False).sort_index()
    if common.max() >= 0.5 * len(phases):
        return int(common.idxmax())
    centre = np.exp(2j * np.pi * phases / step).mean()
    turn = np.angle(centre) / (2 * np.pi)
    unit = max(size for size in UNITS.values() if size <= max(step // 5, 1))
    return round(turn * step / unit) * unit if abs(centre) > 0.5 and abs(turn) > 0.1 else 0


def month_of(wall: np.ndarray) -> np.ndarray:
    """Return the months since 1970."""
    return wall.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def is_monthly(wall: np.ndarray) -> bool:
    """Tell months from four-week steps, which wander through the month."""
    days = as_index(np.unique(wall))
    return bool(min(np.ptp(days.day), np.ptp(days.days_in_month - days.day)) <= 4)


def dates_in(months: np.ndarray, wall: np.ndarray) -> np.ndarray:
    """Return a time in each month, on the day on which the table's own times fall."""
    known = as_index(np.unique(wall))
    day = 31 if known.is_month_end.all() else pd.Series(known.day).mode()[0]
    first = as_index(months.astype("datetime64[M]"))
    clock = pd.Series(wall % DAY).mode()[0]
    return first.asi8 + (np.minimum(first.days_in_month.to_numpy(np.int64), day) - 1) * DAY + clock
