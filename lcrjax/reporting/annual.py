"""The annual table: average daily traffic, design hours, and the factors of months and weekdays."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.data.options import words
from lcrjax.data.stamps import HOUR
from lcrjax.reporting.tables import labels_at
from lcrjax.reporting.totals import DRAWS, ends

if TYPE_CHECKING:
    import pandas as pd

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

_DESIGN = 30
# A series with a greater share of fills is a short count.
_EXPANDED = 0.8
# Gaps hide events that no other station saw. They may raise a design hour by this share of it,
# times the share of the year that is filled.
_EVENTS = 0.2
# A year needs this share of its days in the table. The others are filled, and since they lie around
# Christmas and New Year, they may differ from their fills by the second share.
_COVERED, _OUTSIDE = 0.95, 0.3
# A volume falls below the first share of its mean in some hour of the day, or at night below the
# second share of the daytime's. A speed does neither.
_QUIET, _NIGHT = 0.5, 0.85


class Years(NamedTuple):
    """The whole hours, days and years of a bank.

    Attributes:
        edges: Where each hour begins and the last one ends, in steps.
        firsts: The same for the days, in hours.
        dates: Each day's date.
        covered: For each year that is reported, the share of its days that the table has.
        margins: The steps that those years lack before the table, and after it.
        notes: Sentences about the other years.
    """

    edges: np.ndarray
    firsts: np.ndarray
    dates: np.ndarray
    covered: dict[int, float]
    margins: tuple[int, int]
    notes: list[str]

    @classmethod
    def of(cls, bank: Bank) -> "Years":
        """Refuse a bank that has no year."""
        if not (line := bank.timeline) or line.wall is None:
            raise ValueError("The annual table needs a table with dates, and this data has none.")
        if line.length > HOUR:
            raise ValueError(
                f"The annual table needs steps of an hour or less, and these are of {line.step}. "
                "For a mean by year, use the totals."
            )
        wall, step = bank.times.as_unit("us").asi8, line.length
        # A step that divides the hour counts in the hour of its time. Another is shared out.
        past = wall[0] % HOUR - (wall[0] % step if HOUR % step == 0 else 0)
        edges = np.arange(-past % HOUR, len(wall) * step + 1, HOUR) / step
        begins = wall[edges[:-1].astype(int)] + np.round(edges[:-1] % 1 * step).astype(np.int64)
        hour = begins // HOUR
        day = np.maximum.accumulate(hour // 24)
        firsts = np.append(np.flatnonzero(np.diff(day, prepend=day[:1] - 1)), len(day))
        if len(day):
            firsts = firsts[int(hour[0] % 24 > 0) : len(firsts) - int(hour[-1] % 24 < 23)]
        dates = day[firsts[:-1]].astype("M8[D]")
        years, counts = np.unique(dates.astype("M8[Y]"), return_counts=True)
        begin, end = (a.astype("M8[D]") for a in (years, years + np.timedelta64(1, "Y")))
        shares = counts / (end - begin).astype(int)
        notes = [
            f"The table has only {count} whole days of {year}, too few for an annual figure."
            for year, count in zip(years[shares < _COVERED], counts[shares < _COVERED], strict=True)
        ]
        if not (shares >= _COVERED).any():
            raise ValueError(
                f"{' '.join(notes) or 'The table has no whole day.'} It must span a calendar year, "
                "with the permanent stations beside any short count."
            )
        covered = zip((years.astype(int) + 1970).tolist(), shares.tolist(), strict=True)
        first, last = (
            a[shares >= _COVERED].astype("M8[us]").astype(np.int64) for a in (begin, end)
        )
        lacking = wall[0] - wall[0] % step - first[0], last[-1] - wall[-1] // step * step - step
        before, after = (max(-(-int(length) // step), 0) for length in lacking)
        reported = {year: share for year, share in covered if share >= _COVERED}
        return cls(edges, firsts, dates, reported, (before, after), notes)

    def hours(self, x: np.ndarray) -> np.ndarray:
        """Add up ``(series, step)`` by hour."""
        whole, part = self.edges.astype(int), self.edges % 1
        sums = np.add.reduceat(x[:, : whole[-1]], whole[:-1], 1, float)
        if part.any():
            sums += np.diff(np.where(part > 0, x.take(whole, 1, mode="clip") * part, 0), axis=1)
        return sums

    def split(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Return the hours, the days and the dates of each year."""
        hours, found = self.hours(x), []
        for year in self.covered:
            own = np.flatnonzero(self.dates.astype("M8[Y]").astype(int) + 1970 == year)
            first, last = self.firsts[[own[0], own[-1] + 1]]
            days = np.add.reduceat(hours[:, first:last], self.firsts[own] - first, 1)
            found.append((hours[:, first:last], days, self.dates[own]))
        return found


@np.errstate(invalid="ignore", divide="ignore")
def tabulate(
    bank: Bank,
    shares: dict[int, float],
    filled: np.ndarray,
    draws: Callable[[int], Iterable[tuple[np.ndarray, np.ndarray]]],
    summable: np.ndarray,
    changed: set[tuple[int, int]],
    coverage: float,
) -> "pd.DataFrame":
    """Return ``Imputation.annual``. Of the bank's whole years, these ``shares`` were read.

    ``changed`` holds the row and the year of each lasting change of level.
    """
    import pandas as pd

    years, y = Years.of(bank), bank.values
    volumes = summable & _are_volumes(bank, filled)
    drawn, unbounded = [], np.zeros(len(y), bool)
    for x, vague in draws(DRAWS if np.isnan(y).any() else 1):
        drawn.append([(days.mean(1), _design_hour(hours)) for hours, days, _ in years.split(x)])
        unbounded = vague
    parts = zip(
        shares.items(),
        *map(years.split, (filled, y, np.nan_to_num(y), np.isnan(y) & ~np.isnan(filled))),
        np.moveaxis(np.array(drawn), 0, -1),
        strict=True,
    )
    tables = []
    for (year, covered), (hours, days, dates), seen, least, gaps, (means, peaks) in parts:
        aadt, imputed = days.mean(1), gaps[0].mean(1) * bank.timeline.length / HOUR  # type: ignore[union-attr]
        middle, vague = np.median(peaks, 1), unbounded & (imputed > 0)
        # A short count's draws have another station's events, and its fill is too smooth. Its own
        # readings say where between them the peak lies, and are trusted halfway.
        own = np.fmin(np.fmax(_as_rare(seen[0]), _design_hour(hours)), middle)
        peak = np.where(imputed > _EXPANDED, (middle + own) / 2, middle)
        outside, positive = _OUTSIDE * (1 - covered) * abs(aadt), ~(filled < 0).any(1)
        columns: dict[str, Any] = {}
        for name, value, departures, floor, more in (
            ("aadt", aadt, means - aadt[:, None], least[1].mean(1), outside),
            ("hour_30", peak, peaks - middle[:, None], _design_hour(least[0]), 0),
        ):
            lower, upper = ends(value, departures, coverage, vague)
            lower = np.minimum(np.maximum(lower, np.where(positive, floor, -np.inf)), value)
            if name == "hour_30":
                upper = value + np.hypot(upper - value, _EVENTS * imputed * value)
            columns |= {name: value, f"{name}_lower": lower - more, f"{name}_upper": upper + more}
            if name == "aadt":
                columns["aadt_aashto"] = _by_month_and_weekday(seen[1], dates).mean((1, 2))
        columns |= {"k30": peak / aadt, "imputed": imputed, "covered": covered}
        madt = _monthly(days, dates)
        columns |= {f"madt_{name}": a for name, a in zip(MONTHS, madt.T, strict=True)}
        factors = aadt[:, None] / np.hstack([madt, _means(days, _classes(dates)[1], 7)])
        columns |= {f"factor_{n}": a for n, a in zip(MONTHS + WEEKDAYS, factors.T, strict=True)}
        table = pd.DataFrame(columns)
        table.loc[~volumes, table.columns.drop(["imputed", "covered"])] = np.nan
        marks = [(row, year) in changed for row in range(len(y))]
        table.insert(table.columns.get_loc("covered") + 1, "changed", marks)
        table.insert(0, "year", year)
        table.insert(0, "series", labels_at(bank.names, np.arange(len(y))))
        tables.append(table)
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def _are_volumes(bank: Bank, filled: np.ndarray) -> np.ndarray:
    """Say which series count what passes: by their names, and else by their quiet nights."""
    from lcrjax.data.merging import NO_VOLUMES, VOLUMES

    hour, known = bank.times.hour.to_numpy(), filled == filled
    totals, counts = (_means(a, hour, 24) for a in (np.nan_to_num(filled), known))
    usual = np.ma.masked_invalid(totals / counts)
    night, day = usual[:, 1:5].mean(1), usual[:, 7:19].mean(1)
    ebbs = (usual.min(1) <= _QUIET * usual.mean(1)) | (night <= _NIGHT * day)
    ebbs = ebbs.filled(False) & ~(filled < 0).any(1)
    titles = [set(words(name[-1] if isinstance(name, tuple) else name)) for name in bank.names]
    if len(measured := [c for c, r in bank.layout["roles"].items() if r == "value"]) == 1:
        titles = [set(words(measured[0]))] * len(titles)  # a long table's series do not carry it
    other, volume = (np.array([bool(t & kind) for t in titles]) for kind in (NO_VOLUMES, VOLUMES))
    return ~other & (volume | ebbs)


def _design_hour(hours: np.ndarray) -> np.ndarray:
    found = np.partition(hours, -_DESIGN, 1)[:, -_DESIGN]
    return np.where(np.isnan(hours).any(1), np.nan, found)


def _as_rare(hours: np.ndarray) -> np.ndarray:
    """Return the reading that is as rare among those of its series as the design hour in a year."""
    rank = (hours == hours).sum(1, keepdims=True) * _DESIGN // hours.shape[1]
    return -np.take_along_axis(np.sort(-hours, 1), rank, 1)[:, 0]


def _classes(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each date's month and weekday, from 0."""
    return dates.astype("M8[M]").astype(int) % 12, (dates.astype(int) + 3) % 7


def _means(days: np.ndarray, label: np.ndarray, count: int) -> np.ndarray:
    sums = np.stack([days[:, label == i].sum(1) for i in range(count)], 1)
    return sums / np.bincount(label, minlength=count)


def _by_month_and_weekday(days: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Return the means of the days that are not NaN, as ``(series, month, weekday)``."""
    month, weekday = _classes(dates)
    total, count = (_means(a, 7 * month + weekday, 84) for a in (np.nan_to_num(days), days == days))
    return (total / count).reshape(-1, 12, 7)


def _monthly(days: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Return each month's mean day. One that is empty counts as the month's like weekdays."""
    month, weekday = _classes(dates)
    return _means(_by_month_and_weekday(days, dates)[:, month, weekday], month, 12)
