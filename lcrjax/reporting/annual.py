"""The annual table: average daily traffic, design hours, and the factors of months and weekdays."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.reporting.tables import labels_at
from lcrjax.reporting.totals import DRAWS, ends

if TYPE_CHECKING:
    import pandas as pd

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

_HOUR = 3_600_000_000
_DESIGN = 30
# A series with a greater share of fills is a short count.
_EXPANDED = 0.8
# Gaps hide events that no other station saw. They may raise a design hour by this share of it,
# times the share of the year that is filled.
_EVENTS = 0.1
# A year needs this share of its days in the table. The others may differ from them by the second.
_COVERED, _OUTSIDE = 0.95, 0.3


class Years(NamedTuple):
    """The whole hours, days and years of a bank.

    Attributes:
        edges: Where each hour begins and the last one ends, in steps.
        firsts: The same for the days, in hours.
        dates: Each day's date.
        covered: For each year that is reported, the share of its days that the table has.
        notes: Sentences about the other years.
    """

    edges: np.ndarray
    firsts: np.ndarray
    dates: np.ndarray
    covered: dict[int, float]
    notes: list[str]

    @classmethod
    def of(cls, bank: Bank) -> "Years":
        """Refuse a bank that has no year."""
        if not (line := bank.timeline) or line.wall is None:
            raise ValueError("The annual table needs a table with dates, and this data has none.")
        if line.length > _HOUR:
            raise ValueError(
                f"The annual table needs steps of an hour or less, and these are of {line.step}. "
                "For a mean by year, use the totals."
            )
        wall, step = bank.times.as_unit("us").asi8, line.length
        # A step that divides the hour counts in the hour of its time. Another is shared out.
        past = wall[0] % _HOUR - (wall[0] % step if _HOUR % step == 0 else 0)
        edges = np.arange(-past % _HOUR, len(wall) * step + 1, _HOUR) / step
        begins = wall[edges[:-1].astype(int)] + np.round(edges[:-1] % 1 * step).astype(np.int64)
        hour = begins // _HOUR
        day = np.maximum.accumulate(hour // 24)
        firsts = np.append(np.flatnonzero(np.diff(day, prepend=day[:1] - 1)), len(day))
        if len(day):
            firsts = firsts[int(hour[0] % 24 > 0) : len(firsts) - int(hour[-1] % 24 < 23)]
        dates = day[firsts[:-1]].astype("M8[D]")
        years, counts = np.unique(dates.astype("M8[Y]"), return_counts=True)
        shares = counts / ((years + 1).astype("M8[D]") - years.astype("M8[D]")).astype(int)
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
        return cls(edges, firsts, dates, {y: s for y, s in covered if s >= _COVERED}, notes)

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
    filled: np.ndarray,
    draws: Callable[[int], Iterable[tuple[np.ndarray, np.ndarray]]],
    counted: np.ndarray,
    coverage: float,
) -> "pd.DataFrame":
    """Return ``Imputation.annual``. Only the series that are ``counted`` add up to a volume."""
    import pandas as pd

    years, y = Years.of(bank), bank.values
    drawn, unbounded = [], np.zeros(len(y), bool)
    for x, vague in draws(DRAWS if np.isnan(y).any() else 1):
        drawn.append([(days.mean(1), _design_hour(hours)) for hours, days, _ in years.split(x)])
        unbounded = vague
    parts = zip(
        years.covered.items(),
        *map(years.split, (filled, y, np.nan_to_num(y), np.isnan(y) & ~np.isnan(filled))),
        np.moveaxis(np.array(drawn), 0, -1),
        strict=True,
    )
    tables = []
    for (year, covered), (hours, days, dates), seen, least, gaps, (means, peaks) in parts:
        aadt, imputed = days.mean(1), gaps[0].mean(1) * bank.timeline.length / _HOUR  # type: ignore[union-attr]
        peak, vague = np.median(peaks, 1), unbounded & (imputed > 0)
        # A short count's draws have another station's events on top of its own week's noise, so
        # they peak too high by about as much as its fill peaks too low.
        peak = np.where(imputed > _EXPANDED, (peak + _design_hour(hours)) / 2, peak)
        outside, positive = _OUTSIDE * (1 - covered) * abs(aadt), ~(filled < 0).any(1)
        columns: dict[str, Any] = {}
        for name, value, own, floor, more in (
            ("aadt", aadt, means, least[1].mean(1), outside),
            ("hour_30", peak, peaks, _design_hour(least[0]), 0),
        ):
            lower, upper = ends(value, own - value[:, None], coverage, vague)
            lower = np.minimum(np.maximum(lower, np.where(positive, floor, -np.inf)), value)
            if name == "hour_30":
                upper = value + np.hypot(upper - value, _EVENTS * imputed * value)
            columns |= {name: value, f"{name}_lower": lower - more, f"{name}_upper": upper + more}
            if name == "aadt":
                columns["aadt_aashto"] = _aashto(seen[1], dates)
        columns |= {"k30": peak / aadt, "imputed": imputed, "covered": covered}
        month, weekday = _classes(dates)
        madt = _means(days, month, 12)
        columns |= {f"madt_{name}": a for name, a in zip(MONTHS, madt.T, strict=True)}
        factors = aadt[:, None] / np.hstack([madt, _means(days, weekday, 7)])
        columns |= {f"factor_{n}": a for n, a in zip(MONTHS + WEEKDAYS, factors.T, strict=True)}
        table = pd.DataFrame(columns)
        table.loc[~counted, table.columns.drop(["imputed", "covered"])] = np.nan
        table.insert(0, "year", year)
        table.insert(0, "series", labels_at(bank.names, np.arange(len(y))))
        tables.append(table)
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def _design_hour(hours: np.ndarray) -> np.ndarray:
    found = np.partition(hours, -_DESIGN, 1)[:, -_DESIGN]
    return np.where(np.isnan(hours).any(1), np.nan, found)


def _classes(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each date's month and weekday, from 0."""
    return dates.astype("M8[M]").astype(int) % 12, (dates.astype(int) + 3) % 7


def _means(days: np.ndarray, label: np.ndarray, count: int) -> np.ndarray:
    members = label[:, None] == np.arange(count)[None]
    return days @ members / members.sum(0)


def _aashto(days: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Return the mean over weekdays and months of the days that are not NaN."""
    month, weekday = _classes(dates)
    total, count = (
        _means(a, 7 * month + weekday, 84) for a in (np.nan_to_num(days), 1.0 * (days == days))
    )
    return (total / count).mean(1)
