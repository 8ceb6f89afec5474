"""Tell what a column is: by its values first, since names come in every language."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from lcrjax.data.columns import Column
from lcrjax.data.numbers import NumberReader
from lcrjax.data.options import word_set, words
from lcrjax.data.series import SERIES_WORDS, names_series
from lcrjax.data.zones import as_index

#: The kinds that a user can give a column, and the role of each. Only a value is filled.
KINDS = {"measurement": "value", "meter": "value", "code": "code", "mark": "mark", "id": "id"}

_IDS = SERIES_WORDS | word_set("id lane direction lat latitude lon lng longitude zip")
_PLACES = word_set("lat latitude lon lng longitude")
_ID_ENDINGS = word_set("id code key version type class category latitude longitude")
_COUNTERS = word_set("no nr n row rownumber rowid index idx unnamed0 step t time") | {""}
_RECORDS = word_set(
    "record recordno recordnumber recordnum recno rec seq seqno sequence serial line"
)
_QUALITY = word_set(
    "quality qual qualifier qc qa flag flags status valid validity confidence qualität"
)
# A name of these words alone says how much was measured.
_MEASURED = word_set(
    "observed obs observations samples imputed complete completeness coverage readings"
)
_AMOUNT = word_set("daily hourly count percent pct n num no number of data")
_CALENDAR = word_set("""year month day hour minute week weekday dayofweek dow quarter
    dayofyear holiday isholiday weekend isweekend season timestamp epoch""")
# A name of these words alone stays a measurement, however few values it has.
_QUANTITIES = word_set("speed volume flow count counts occupancy value temperature rain level")
# Values say nothing in fewer rows than this. Codes have at most this many levels.
_ENOUGH, _LEVELS = 12, 12
# A share of quality is complete in at least this part of the rows, and a mark in at most this.
_COMPLETE, _SPARSE = 0.6, 0.25
# A constant is a stuck sensor if it lies within the range of this many measurements before it.
_PEERS = 3


def first_look(column: Column, position: int, numbers: NumberReader, times: int) -> str:
    """Return what a column is on its own, in a table with so many distinct times."""
    title = words(column.name)
    name = "".join(title)
    amount = set(title) - _AMOUNT
    if (amount and amount <= _MEASURED) or name in ("lanepoints", "pctobserved", "percentobserved"):
        return "quality"
    if set(title) & _QUALITY and not set(title) & {"air", "water"}:
        return "quality"
    if not numbers.holds_numbers(column):
        return "text"
    values = numbers(column).values
    if title and (
        name in _IDS or title[-1] in _ID_ENDINGS or title[0] == "postmile" or names_series(title)
    ):
        may_vary = name in SERIES_WORDS or title[-1] in _PLACES
        return "value" if may_vary and _labels_nothing(values, times) else "id"
    if times and name in _CALENDAR:
        return "time"
    if name in _RECORDS and not (values % 1 > 0).any():
        return "row number"
    if (
        column.cells.dtype.kind != "f"
        and not values[0] < 2.0**53
        and np.fmin.reduce(values) >= 2.0**53
        and column.sample[0].isdigit()
    ):
        return "id"
    if (
        (name in _COUNTERS or (position == 0 and times))
        and len(values) > 2
        and not np.isnan(values).any()
    ):
        counts = np.diff(np.sort(values))
        if counts.min() >= 1 and (counts == 1).mean() > (0.3 if name in _COUNTERS else 0.99):
            return "row number"
    return "value"


def _labels_nothing(values: np.ndarray, times: int) -> bool:
    """Say whether a column such as ``meter`` varies too much to name a long table's series."""
    distinct, rows = len(np.unique(values)), len(values)
    return distinct * times > 5 * rows and (np.isnan(values).mean() > 0.01 or 6 * distinct > rows)


class Company:
    """The columns that look like measurements, each of which is judged beside the others.

    Args:
        columns: Those columns.
        readings: Returns a column's numbers, with NaN in its gaps.
        series: The series of each row.
        wall: The time of each row, if the table has dates.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        readings: Callable[[Column], np.ndarray],
        series: np.ndarray,
        wall: np.ndarray | None,
    ) -> None:
        self._columns, self._series, self._wall = columns, series, wall
        self._readings = functools.cache(readings)
        self._some = np.s_[:: len(series) // 200 + 1 | 1]

    def kinds(self) -> dict[Column, str]:
        """Return the kind of each column that is no measurement after all."""
        found = {column: self._alone(column) for column in self._columns}
        plain = [column for column, kind in found.items() if kind == "value"]
        if len(plain) == len(found):
            return {}
        # Sensors are named alike, so one of them that is dead or stuck stays a sensor.
        patterns = {_pattern(column) for column in plain}
        return {
            column: "id" if kind == "constant" else kind
            for column, kind in found.items()
            if kind != "value"
            and (_pattern(column) not in patterns or kind == "id")
            and not self._is_sensor(column, kind, plain)
        }

    def _alone(self, column: Column) -> str:
        values, long = self._readings(column), self._series.any()
        some = values[self._some]
        if long and _is_fixed(some, self._series[self._some]) and _is_fixed(values, self._series):
            return "id"
        if len(values) < _ENOUGH or set(words(column.name) or [""]) <= _QUANTITIES:
            return "value"
        whole = not (np.floor(some) < some).any()
        if whole and self._tells_time(some):
            return "time"
        if some.max() in (1, 100) and _is_share(values):
            return "quality"
        if len(np.unique(some)) > _LEVELS + 1:
            return "value"
        levels, counts = np.unique(values[values == values], return_counts=True)
        if not len(levels):
            return "mark" if _is_punctuation(column) else "value"
        if counts[0] == len(values):
            return "constant" if levels[0] else "value"
        if len(levels) > _LEVELS or (np.floor(levels) < levels).any():
            return "value"
        if len(levels) <= 3 and counts.sum() < _SPARSE * len(values):
            return "mark" if counts.mean() >= 2 or self._qualifies(column) else "value"
        return "code" if self._is_code(values, levels, counts) else "value"

    def _is_sensor(self, column: Column, kind: str, plain: list[Column]) -> bool:
        if kind == "mark" and _is_punctuation(column):  # the others may spell their gaps so
            return any(set(column.texts) - {""} <= set(other.texts) for other in plain[:20])
        if kind != "constant":
            return False
        value, before = self._readings(column)[0], set(self._columns[: self._columns.index(column)])
        ranges = (self._readings(other) for other in plain)
        inside = (np.fmin.reduce(own) <= value <= 10 * np.fmax.reduce(own) for own in ranges)
        return bool(before.intersection(plain)) and sum(inside) >= max(_PEERS, 0.6 * len(plain))

    def _qualifies(self, column: Column) -> bool:
        """Say whether a name goes on from another's, as ``depth_q`` does from ``depth``."""
        own = words(column.name)[:-1]
        return bool(own) and any(words(other.name) == own for other in self._columns)

    @functools.cached_property
    def _calendar(self) -> np.ndarray:
        assert self._wall is not None
        when = as_index(self._wall[self._some])
        hours = when.hour, (when.hour - 1) % 24 + 1, when.hour + 1, 100 * when.hour + when.minute
        days = [(when.day_of_week + shift) % 7 + first for shift in (0, 1) for first in (0, 1)]
        week = when.isocalendar().week
        return np.array(
            [*hours, *days, when.day, when.day_of_year, week, when.month, when.year], float
        )

    def _tells_time(self, some: np.ndarray) -> bool:
        if self._wall is None or np.isnan(some).any() or np.ptp(some) < 2:
            return False
        parts = self._calendar[np.ptp(self._calendar, 1) > 0]
        return bool((parts == some[None]).mean(1).max(initial=0) > 0.9)  # hour 24 has its own day

    def _is_code(self, values: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> bool:
        """Codes skip numbers, and either last or skip far more than a scaled count would."""
        steps = np.diff(levels)
        if counts.sum() < max(2 * _ENOUGH, 6 * len(levels)) or steps.max(initial=0) <= 2:
            return False
        apart = counts.min() >= 3 and steps.min() >= 2 and abs(levels).max() < 2**53
        if apart and steps.max() >= 3 * np.gcd.reduce(levels.astype(np.int64)):
            return True
        order = np.lexsort([self._series] if self._wall is None else [self._wall, self._series])
        level = np.searchsorted(levels, values[order][values[order] == values[order]])
        lasts = np.bincount(level[1:], level[1:] == level[:-1], len(levels)) / counts
        return bool(np.quantile(lasts, 0.5, method="lower") >= 0.5)


def _pattern(column: Column) -> str:
    name = str(column.name)
    return re.sub(r"\d+", "#", name) if len(name) > 1 or name.isdigit() else "a"


def _is_fixed(values: np.ndarray, series: np.ndarray) -> bool:
    first = np.empty(series.max() + 1)
    first[series] = values
    return bool((first[series] == values).all())


def _is_share(values: np.ndarray) -> bool:
    top = values.max()
    full = (values == top).mean()
    partial = (values > 0) & (values < top)
    return bool(top in (1, 100) and values.min() >= 0 and full >= _COMPLETE and partial.any())


def _is_punctuation(column: Column) -> bool:
    return any(column.texts) and not any(re.search(r"\w", text) for text in column.texts)
