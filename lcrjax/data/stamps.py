"""Read one date, time of day, or both, in the spellings that exports use."""

import datetime
import re
import unicodedata
from typing import NamedTuple

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTHS = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mei mag|jun juin giu|jul juil lug"
    "|aug aou ago|sep set|oct okt ott out|nov|dec dez dic"
)
_MONTH = {name: i for i, names in enumerate(_MONTHS.split("|"), 1) for name in names.split()}
_ENDINGS = "|uary|uar|vier|ero|ruary|ruar|rier|rero|ch|z|s|zo|il|o|e|i|io|y|let|ust|t|sto|tember"
_ENDINGS += "|tembre|tiembre|ober|obre|ubre|ember|embre|iembre"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[\s,_]+(?:at\s+)?)"
    r"(?:(?P<h>\d\d?)(?P<sep>[:.h])(?P<m>\d\d)(?:(?P=sep)(?P<s>\d\d)(?:[.,](?P<f>\d+))?)?"
    r"|(?P<hour>\d\d?)(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr)?"
    r"\s*(?P<zone>z|utc|gmt|[a-z]{1,2}[sde]s?t)?(?:\s*(?P<sign>[+-])(?P<oh>\d\d?):?(?P<om>\d\d)?)?$"
)
_ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "est": -5,
    "edt": -4,
    "cdt": -5,
}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "eet": 2, "eest": 3}
_SPAN = re.compile(r"(\d.{7,}?)(?:/|--| - )(p[\dt]\w+|\d.{4,})")
_HOURS = re.compile(r"(\d\d?:\d\d(?::\d\d(?= ))?) ?(?:-|bis|to) ?\d\d?:\d\d(?::\d\d)?(?: uhr| ?h)?")
_WHOLE_HOURS = re.compile(r"(\d\d?) ?(?:-|bis|to) ?(\d\d?)(?: uhr| ?h)")
_IN_TEXT = re.compile(
    r"(?<!\d)(?:((?:19|20)\d\d)([-_./]?)([01]\d)\2([0-3]\d)"
    r"|(\d\d?[-_./]\d\d?[-_./](?:19|20)\d\d))(?!\d)"
)
_PARTS = re.compile(r"(\d{1,4})([-/. ])\s*(\d\d?)\2\s*(\d{1,4})\.?")


class Stamp(NamedTuple):
    """A parsed cell.

    Attributes:
        days: Days since 1970 under each order of day, month and year that gives a date; the key is
            empty if the spelling fixes the order. None for a time of day alone.
        clock: Microseconds since midnight, if there is a time of day.
        offset: Microseconds ahead of UTC, if that is given.
    """

    days: dict[str, int] | None
    clock: int | None
    offset: int | None


def parse(text: str, *, named: bool = False) -> Stamp | None:
    """Read a cell. Bare numbers are dates only in a column that is ``named`` as a time."""
    text = text.strip().lower().removeprefix("'").replace("–", "-")
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    if span := _SPAN.fullmatch(text):  # an interval counts at its start
        start = parse(span[1], named=True)
        if start and start.days and (span[2][0] == "p" or parse(span[2], named=True)):
            return start
    if hours := _HOURS.fullmatch(text):
        return parse(hours[1])
    if (hours := _WHOLE_HOURS.fullmatch(text)) and (int(hours[2]) - int(hours[1])) % 24 == 1:
        return parse(f"{hours[1]}:00")
    if basic := re.fullmatch(r"(\d{8})[t _-](\d\d)(\d\d)(\d\d)?(z|[+-]\d{4})?", text):
        date, hour, minute, second, zone = basic.groups("")
        text, named = f"{date} {hour}:{minute}:{second or '00'}{zone}", True
    if named and re.fullmatch(r"\d+(\.\d+)?", text) and (stamp := _from_number(text)):
        return stamp
    text = re.sub(r"^(\d{4}-\d\d-\d\d)[t ](\d\d)$", r"\1 \2:00", _WEEKDAY.sub("", text))
    match = _CLOCK.search(text)
    if (
        match
        and match["sep"] == "."
        and not match.start()
        and not (named and _clock(match) is not None)
    ):
        match = None  # 12.30 is a number, and 10.03.04 a date
    if not match:
        days = _date(text, named)
        return Stamp(days, None, None) if days is not None else None
    clock, date = _clock(match), text[: match.start()].strip()
    days = _date(date, True) if date else None
    if clock is None or (date and days is None) or (match["zone"] or "z") not in _ZONES:
        return None
    offset = None if match["zone"] is None else _ZONES[match["zone"]] * HOUR
    if match["sign"]:
        minutes = int(match["oh"]) * 60 + int(match["om"] or 0)
        offset = int(match["sign"] + "60") * minutes * SECOND
    return Stamp(days, clock, offset)


def date_in(text: str, order: str | None = None) -> set[int]:
    """Return the days since 1970 that a date in a name or a title may mean."""
    if not (match := _IN_TEXT.search(text)):
        return set()
    written = (match[5] or f"{match[1]}-{match[3]}-{match[4]}").replace("_", "-")
    days = _date(written, True) or {}
    order = "" if "" in days else order if order in days else "dmy" if "dots" in days else None
    return set(days.values()) if order is None else {days[order]}


def _clock(match: re.Match[str]) -> int | None:
    hour, minute, second = (
        int(match["h"] or match["hour"]),
        int(match["m"] or 0),
        int(match["s"] or 0),
    )
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + round(
        float(f"0.{match['f'] or 0}") * SECOND
    )
    return clock if minute < 60 and second <= 60 and clock <= DAY else None


def _date(text: str, named: bool) -> dict[str, int] | None:
    """Return the readings of a date: none if it is impossible, and None if it is no date at all."""
    if match := _PARTS.fullmatch(text):
        a, separator, b, c = match.groups()
        if len(a) == 4:
            return _valid({"": (a, b, c)})
        if len(a) == 3 or len(c) in (1, 3):
            return None
        orders = {"dmy": (c, b, a), "mdy": (c, a, b)} | ({"ymd": (a, b, c)} if len(c) == 2 else {})
        days = _valid(orders)
        # No country writes dates with dots and the month first.
        return days | {"dots": 0} if separator == "." and "dmy" in days else days
    if match := re.fullmatch(r"(\d{4})[-/m](\d\d?)|(\d\d?)/(\d{4})", text):
        return _valid({"": (match[1] or match[4], match[2] or match[3], "1")}) or None
    if match := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return _valid({"": (match[1], str(3 * int(match[2]) - 2), "1")})
    if named and re.fullmatch(r"\d{8}", text):
        return _valid({"": (text[:4], text[4:6], text[6:])})
    names = re.findall(r"[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b", "", text))
    numbers = re.findall(r"\d+", text)
    if len(names) != 1 or not (month := month_number(names[0])):
        return None
    if len(numbers) == 1 and len(numbers[0]) == 4:
        numbers.append("1")
    if len(numbers) != 2:
        return None
    year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return _valid({"": (year, str(month), day)})


def month_number(word: str) -> int | None:
    """Return 1 to 12 for the name of a month in lower case, in a western European language."""
    stems = (word[:n] for n in (4, 3) if word[n:] in _ENDINGS.split("|"))
    return next((_MONTH[stem] for stem in stems if stem in _MONTH), None)


def _valid(orders: dict[str, tuple[str, str, str]]) -> dict[str, int]:
    days = {}
    for order, (year, month, day) in orders.items():
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        try:
            days[order] = (
                datetime.date(century + int(year), int(month), int(day)).toordinal() - 719163
            )
        except (ValueError, OverflowError):
            continue
    return days


def _from_number(text: str) -> Stamp | None:
    """Read a compact date, Unix time in seconds or a finer unit, or a spreadsheet's day number."""
    digits, value = len(text.partition(".")[0]), float(text)
    if digits in (8, 10, 12, 14) and text[:2] in ("19", "20") and "." not in text:
        full = text.ljust(14, "0")
        stamp = parse(f"{full[:4]}-{full[4:6]}-{full[6:8]} {full[8:10]}:{full[10:12]}:{full[12:]}")
        return stamp._replace(clock=None) if stamp and digits == 8 else stamp
    if digits in (9, 10, 12, 13, 16, 19):
        days, clock = divmod(round(value * 1000.0 ** (2 - (digits - 9) // 3)), DAY)
        return Stamp({"": days}, clock, 0)
    if 25569 <= value < 73050:
        days, seconds = divmod(round((value - 25569) * 86400), 86400)
        return Stamp({"": days}, seconds * SECOND, None)
    return None
