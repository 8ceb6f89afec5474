"""Find a table's time columns, and read one time per row from them."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lcrjax.data import stamps
from lcrjax.data.columns import GAPS, Column
from lcrjax.data.formats import is_dated, read_formatted
from lcrjax.data.numbered import as_times, find_numbered
from lcrjax.data.numbers import NumberReader, is_number
from lcrjax.data.options import Options, TableError, find_columns, words
from lcrjax.data.stamps import DAY, HOUR, SECOND

NO_TIME = np.iinfo(np.int64).min
_TIME_WORDS = {"time", "date", "datetime", "timestamp", "ts", "epoch", "datum", "zeit", "uhrzeit"}
_TIME_WORDS |= {"zeitstempel", "fecha", "hora", "heure"}
#: The names of columns that hold one part of a time.
PARTS = {
    name: part
    for part, names in {
        "year": "year yr yyyy jahr",
        "month": "month mo mon monat",
        "day": "day dy dd tag mdate dayofmonth",
        "hour": "hour hr hh stunde hourofday hourending hora heure time",
        "minute": "minute min mn",
        "second": "second sec ss sekunde",
    }.items()
    for name in names.split()
}
# These could also name sensors, so they count only as parts of a whole date, and within a range.
_INITIALS = {
    "year": (("y", "yy"), 0, 2100),
    "month": (("m", "mm"), 1, 12),
    "day": (("d",), 1, 31),
    "hour": (("h",), 0, 24),
    "minute": (("mm", "mi", "m"), 0, 59),
}
_CLOCK_PARTS = {"hour": (HOUR, 24), "minute": (60 * SECOND, 59), "second": (SECOND, 60)}


@dataclasses.dataclass
class Times:
    """One time per row, in microseconds since 1970.

    Attributes:
        wall: What a clock on the wall showed.
        offset: How far that is ahead of UTC, if that is known.
        zone: The time zone, if that is known.
        sources: The part of the time that each of its columns holds, by position.
        dated: False if there is only a time of day.
        order: That of day, month and year, if the dates could have had another.
        notes: What had to be inferred.
        days: Each row's midnight, if that comes from outside the table.
        numbered: Whether they are plain numbers.
    """

    wall: np.ndarray
    offset: np.ndarray | None
    zone: Any
    sources: dict[int, str]
    dated: bool = True
    order: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    days: np.ndarray | None = None
    numbered: bool = False


def read_times(columns: Sequence[Column], numbers: NumberReader, options: Options) -> Times | None:
    """Return the rows' times, or None if the table has none."""
    if options.date_order not in (None, "dmy", "mdy", "ymd"):
        raise TableError(f"--date-order takes dmy, mdy or ymd, got {options.date_order!r}.")
    named = options.time is not None
    among = (
        find_columns(options.time, [c.name for c in columns], "--time")
        if named
        else range(len(columns))
    )
    if options.time_format is not None:
        places = list(among if named else sorted(_choose(columns, among, False)) or [0])
        return _by_pattern(columns, places, options.time_format)
    sources = _choose(columns, among, named)
    if not sources:
        one = len(among) == 1 and named and numbers.holds_numbers(columns[among[0]])
        place = among[0] if one else None if named else find_numbered(columns, numbers)
        if place is not None:
            wall = as_times(columns[place], numbers)
            return Times(wall, None, None, {place: "stamp"}, dated=False, numbered=True)
    if named and (left := [i for i in among if i not in sources]):
        column = columns[left[0]]
        raise column.fault(
            np.arange(len(column.cells)) == 0,
            "is not a date or a time. Check --time, or give --time-format.",
        )
    if not sources:
        return None
    of = {part: columns[i] for i, part in sources.items()}
    times = Times(np.zeros(len(columns[0].cells), np.int64), None, None, sources)
    times.dated = bool(of.keys() & {"stamp", "date", "year"})
    for part in ("stamp", "date", "clock"):
        if part in of:
            _add_stamps(
                times, of[part], options.date_order, clock=part == "clock", finer=len(of) > 1
            )
    if "year" in of:
        times.wall += _dates_from_parts(of, numbers)
    for part, (unit, most) in _CLOCK_PARTS.items():
        if part in of:
            times.wall += _whole(of[part], numbers, part, 0, most) * unit
    return times


def _by_pattern(columns: Sequence[Column], places: list[int], pattern: str) -> Times:
    wall, offset = read_formatted([columns[i] for i in places], pattern)
    parts = pattern.split() if len(pattern.split()) == len(places) > 1 else ["stamp"] * len(places)
    return Times(wall, offset, None, dict(zip(places, parts, strict=True)), is_dated(pattern))


def _kind(column: Column, named: bool) -> str | None:
    """Return "stamp", "date" or "clock" if most of a column's values are one."""
    if column.cells.dtype.kind in "Mm":
        if column.cells.dtype.kind == "m":
            return "clock"
        known = column.moments.dropna()
        return "date" if (known.hour * 60 + known.minute + known.second == 0).all() else "stamp"
    title = words(column.name)
    named = named or bool(
        title and set(title) - {"local", "utc", "unix", "start", "s", "ms"} <= _TIME_WORDS
    )
    if not named and (column.is_numeric or all(map(is_number, column.sample[:3]))):
        return None
    texts = [
        t
        for t in column.texts[:: len(column.texts) // (40 if named else 8) + 1]
        if t.lower() not in GAPS
    ]
    if not named and "travel" in title:  # a duration that is measured, not a time of day
        return None
    parsed = [stamps.parse(text, named=named) for text in texts]
    if named and set(title) & {"date", "datum"}:  # 10.03.04 is a date here, and not a time of day
        parsed = [stamps.parse(text) or stamp for text, stamp in zip(texts, parsed, strict=True)]
    found = [stamp for stamp in parsed if stamp]
    if not found or 2 * len(found) < len(texts):
        return None
    if 2 * sum(stamp.days is None for stamp in found) > len(found):
        return "clock"
    return "stamp" if any(stamp.clock for stamp in found) else "date"


def _choose(columns: Sequence[Column], among: Sequence[int], named: bool) -> dict[int, str]:
    found: dict[str, int] = {}
    for i in among:
        if kind := _kind(columns[i], named):
            # Of several, the time is the one that varies most. An export date does not vary.
            if kind not in found or len(columns[i].texts) > 1.5 * len(columns[found[kind]].texts):
                found[kind] = i
        elif (part := PARTS.get("".join(words(columns[i].name)))) and (
            # A weekday's name is no part of a date, but a month's name is.
            part == "month" or any(text[:1].isdigit() for text in columns[i].texts[:50])
        ):
            found.setdefault(part, i)

    if not found.keys() & {"stamp", "date"}:
        found = _with_initials(columns, among, found)

    def run(*parts: str) -> list[str]:
        return list(
            parts[: next((n for n, part in enumerate(parts) if part not in found), len(parts))]
        )

    clock = run("clock") or run(*_CLOCK_PARTS)
    calendar = run("year", "month", "day")
    date = run("date") or calendar
    varies = {part: len(columns[i].texts) for part, i in found.items()}
    if "stamp" in found and (varies["stamp"] > 1 or not date + clock):
        chosen = ["stamp"]
    elif date == ["date"] or len(date) == 3:
        chosen = date + clock
    else:
        chosen = run("clock") or date
    return {found[part]: part for part in chosen}


def _with_initials(
    columns: Sequence[Column], among: Sequence[int], found: dict[str, int]
) -> dict[str, int]:
    more, names = dict(found), {i: "".join(words(columns[i].name)) for i in among}
    for part, (initials, least, most) in _INITIALS.items():
        for i in (i for i in among if names[i] in initials and i not in more.values()):
            texts = (text.removesuffix(".0") for text in columns[i].texts)
            if all(text.isdecimal() and least <= int(text) <= most for text in texts):
                more.setdefault(part, i)
    return more if more.keys() >= {"year", "month", "day"} else found


def _add_stamps(
    times: Times, column: Column, order: str | None, *, clock: bool, finer: bool
) -> None:
    cells = column.cells
    if cells.dtype.kind in "Mm":
        if cells.isna().any():
            raise column.fault(
                cells.isna().to_numpy(), "is not a time. Every row with values needs one."
            )
        index = column.moments.as_unit("us")
        wall = index.asi8
        if (zone := getattr(index, "tz", None)) is not None:
            wall = index.tz_localize(None).asi8
            times.zone, times.offset = zone, wall - index.asi8
        times.wall += wall
        return

    if not clock and column.strings is not None and not column.strings.null_count:
        with contextlib.suppress(pa.ArrowInvalid):  # ISO 8601 without offsets needs no more thought
            times.wall += column.strings.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy()
            return

    def read(text: str) -> stamps.Stamp | None:
        stamp = stamps.parse(text, named=clock) or stamps.parse(text, named=True)
        return stamp if stamp and (stamp.days is None) == clock and stamp.days != {} else None

    parsed = [read(text) for text in column.texts]
    if (bad := column.expand([stamp is None for stamp in parsed], True)).any():
        raise column.fault(
            bad, "is not a date or a time. Correct it, or use --time and --time-format."
        )
    found = [stamp for stamp in parsed if stamp]
    wall = np.array([stamp.clock or 0 for stamp in found], np.int64)
    if not clock:
        wall += DAY * _days(
            column,
            [stamp.days or {} for stamp in found],
            order,
            finer or bool(wall.any()),
            times,
        )
    times.wall += column.expand(wall, 0)
    if any(stamp.offset is not None for stamp in found):
        offsets = [NO_TIME if stamp.offset is None else stamp.offset for stamp in found]
        times.offset = column.expand(offsets, 0)
        if (bad := times.offset == NO_TIME).any():
            raise column.fault(bad, "has no UTC offset, though other rows have one. Add it.")


def _days(
    column: Column,
    readings: list[dict[str, int]],
    order: str | None,
    has_clock: bool,
    times: Times,
) -> np.ndarray:
    """Settle the order of day and month for the whole column."""
    dotted = not order and all("dots" in days for days in readings)
    options = {
        name: np.array([days.get("", days.get(name, NO_TIME)) for days in readings])
        for name in ([order] if order else ["dmy", "ymd"] if dotted else ["dmy", "mdy", "ymd"])
    }
    best = min(options, key=lambda name: (options[name] == NO_TIME).sum())
    if (bad := options[best] == NO_TIME).any():
        source = "--date-order" if order else "the other rows"
        raise column.fault(
            column.expand(bad, False), f"is not a date in the order of {source} ({best})."
        )
    valid = {name: days for name, days in options.items() if (days != NO_TIME).all()}
    spans = {name: np.ptp(days) + 1 for name, days in valid.items()}
    if dotted and not 2 * spans.get("ymd", np.inf) < spans["dmy"]:  # by far the more usual
        valid, spans = {"dmy": valid["dmy"]}, {"dmy": spans["dmy"]}
    best = min(spans, key=spans.__getitem__)
    rivals = [name for name, days in valid.items() if (days != valid[best]).any()]
    # Consecutive days prove an order, unless the other reading is the first of each month.
    clear = spans[best] > 1 and all(spans[name] > 9 * spans[best] for name in rivals)
    if rivals and not (clear and (has_clock or spans[best] > 12)):
        # Say at once what the next attempt would ask for.
        unnamed = str(column.name).startswith("column ") and len(column.cells) >= 2 * len(readings)
        more = " Its times repeat too, so name the sensors' column with --series." * unnamed
        raise column.fault(
            column.expand(
                np.arange(len(readings)) == (valid[rivals[0]] != valid[best]).argmax(), False
            ),
            f"can be read as {best} or as {rivals[0]}. Settle it with --date-order.{more}",
        )
    times.order = best if any("" not in days for days in readings) else None
    if rivals:
        times.notes.append(
            f"The dates in {column.name!r} are read as {best}, since only then do the days follow "
            "each other. If that is wrong, use --date-order."
        )
    return valid[best]


def _whole(column: Column, numbers: NumberReader, part: str, least: int, most: int) -> np.ndarray:
    values = numbers(column).values
    if part == "month" and np.isnan(values).any():
        named = [stamps.month_number(text.lower()) or np.nan for text in column.texts]
        values = np.where(np.isnan(values), column.expand(np.array(named, float), np.nan), values)
    if (bad := ~((values >= least) & (values <= most) & (np.floor(values) == values))).any():
        raise column.fault(bad, f"is not a valid {part}. Correct it, or name the time with --time.")
    return values.astype(np.int64)


def _dates_from_parts(of: dict[str, Column], numbers: NumberReader) -> np.ndarray:
    year = _whole(of["year"], numbers, "year", 0, 9999)
    year = year + np.where(year > 99, 0, np.where(year < 69, 2000, 1900))
    month = _whole(of["month"], numbers, "month", 1, 12) if "month" in of else 1
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]")
    if "day" in of:
        days = days + (_whole(of["day"], numbers, "day", 1, 31) - 1).astype("timedelta64[D]")
        if (bad := days.astype("datetime64[M]") != months).any():
            raise of["day"].fault(bad, "is not a day of that month.")
    return days.astype(np.int64) * DAY
