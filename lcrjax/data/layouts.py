"""Give a table a row for each time, and its date if that stands outside its cells."""

import dataclasses
import re
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data import stamps
from lcrjax.data.options import Options, TableError
from lcrjax.data.series import SERIES_WORDS
from lcrjax.data.sheets import Sheet, kind, tidy_name
from lcrjax.data.stamps import DAY, SECOND

_SAMPLE, _MINUTE = 40, 60 * SECOND
_SLOTS_IN_A_DAY = (24, 48, 96, 144, 288)
_HOURLY = re.compile(
    r"|(.*[\W_])?(h|hr|hh|he|hours?|stunde|std|uhr|uur|heure|hora|interval|slot|period)"
)
_RANGE = re.compile(r"(.+?)\s*(?:-|–|_|to|bis)\s*(\d.*)")


def reshaped(sheet: Sheet, name: str, options: Options, transpose: bool) -> tuple[Sheet, Options]:
    """Return the table of the file ``name`` with time down, and the options that it implies."""
    corner, *others = sheet.frame.columns
    days = stamps.date_in(str(corner), options.date_order)
    undated = others and (_clock(str(others[0])) is not None or _has_clocks(sheet.frame.iloc[:, 0]))
    if days and undated and not options.time:  # it differs from file to file
        frame = sheet.frame.set_axis(["time", *others], axis=1)
        sheet = dataclasses.replace(sheet, frame=frame)
    sheet, options = _time_down(sheet, options, transpose)
    source = corner if days else PurePath(name).name
    days = days or stamps.date_in(source, options.date_order)
    first = [cells for _, cells in sheet.frame.iloc[:, :4].items()]
    if not days or not any(map(_has_clocks, first)) or any(_holds_dates(c, True) for c in first):
        return sheet, options
    if len(days) > 1:
        raise TableError(f"The date in {source!r} can be read in two ways. Give --date-order.")
    midnights, found = np.full(len(sheet.frame), DAY * days.pop()), {"date_from": source}
    return dataclasses.replace(sheet, days=midnights, found=sheet.found | found), options


def _has_clocks(column: pd.Series) -> bool:
    return _parse(str(column.iloc[0]).lower()) is not None


def _time_down(sheet: Sheet, options: Options, transpose: bool) -> tuple[Sheet, Options]:
    frame = sheet.frame
    clocks = _times_of_day(frame, transpose, options.series != [])
    others = [i for i in range(frame.shape[1]) if i not in clocks] if clocks else []
    if any(_holds_dates(frame.iloc[:, i], named=not transpose) for i in others[:_SAMPLE]):
        table = _stacked(sheet, clocks, others)
        time = options.time and [*np.atleast_1d(options.time).tolist(), "time of day"]
        form = options.time_format and f"{options.time_format} %H:%M"
        values = options.values or ["value"]
        return table, dataclasses.replace(options, values=values, time=time, time_format=form)
    sample = [kind(str(name)) == "time" for name in frame.columns[:_SAMPLE]]
    if transpose or sum(sample) >= max(3, len(sample) / 2):
        return _transposed(sheet, any(sample)), dataclasses.replace(options, transposed=True)
    return sheet, options


def _transposed(sheet: Sheet, timed: bool) -> Sheet:
    frame = sheet.frame
    across = np.array([kind(str(name)) == "time" for name in frame.columns])
    across = across if across.any() else np.arange(len(across)) > 0
    labels = frame.loc[:, ~across].astype(str).to_numpy()
    names = [" ".join(filter(None, map(tidy_name, row))) for row in labels]
    names = [name or f"row {row}" for name, row in zip(names, sheet.rows, strict=True)]
    table = pd.DataFrame(frame.loc[:, across].to_numpy(object).T, columns=names).infer_objects()
    times = frame.columns[across].astype(str)
    table.insert(0, "time" if timed else "step", times, allow_duplicates=True)
    rows = np.array([f"{name!r} (after --transpose)" for name in times])
    return dataclasses.replace(
        sheet, frame=table, rows=rows, found=sheet.found | {"transposed": True}
    )


def _stacked(sheet: Sheet, clocks: dict[int, int], others: list[int]) -> Sheet:
    frame, count = sheet.frame, len(clocks)
    row, slot = np.divmod(np.arange(len(frame) * count), count)
    cells = pd.concat([frame.iloc[:, i] for i in clocks], ignore_index=True)
    texts = [f"{t // (60 * _MINUTE)}:{t // _MINUTE % 60:02}" for t in clocks.values()]
    table = frame.iloc[row, others].reset_index(drop=True)
    table["time of day"] = pd.Categorical.from_codes(slot, texts)
    table["value"] = cells.array.take(slot * len(frame) + row)
    first, last = (frame.columns[i] for i in (min(clocks), max(clocks)))
    notes = [
        f"The columns {first!r} to {last!r} are read as the times of day from {texts[0]} to "
        f"{texts[-1]}. If they are sensors, use --wide."
    ] * (kind(str(first)) != "time" and not _RANGE.fullmatch(str(first)))
    found = sheet.found | {"hours_across": count}
    return Sheet(
        table, np.asarray(sheet.rows)[row], found, sheet.notes + notes, sheet.point_is_usual
    )


def _holds_dates(column: pd.Series, named: bool) -> bool:
    name = str(column.name).lower()
    if name in ("day", "tag", "doy"):  # with the year and the month beside it
        return named
    stamp = stamps.parse(str(column.iloc[0]), named=bool(re.search("dat|day|time", name)))
    every = column.iloc[:: len(column) // 20 + 1].astype(str)
    timed = any(found and found.clock for found in map(stamps.parse, every))
    return bool(stamp and stamp.days) and not timed


def _times_of_day(frame: pd.DataFrame, asked: bool, numbered: bool) -> dict[int, int]:
    """Return the time of day that each of some columns names, by position."""
    if frame.shape[1] > 2000:
        return {}
    names = [str(name).lower() for name in frame.columns]
    clocks = {i: t for i, name in enumerate(names) if (t := _clock(name)) is not None}
    if len(clocks) >= 3 and len(set(clocks.values())) == len(clocks):
        return clocks
    patterns = pd.Series([re.sub(r"\d+", "#", name) for name in names])
    pattern = patterns.mode()[0]
    places = np.flatnonzero(patterns == pattern)
    if not numbered or "#" not in pattern or len(places) not in _SLOTS_IN_A_DAY:
        return {}
    numbers, step = [int(re.findall(r"\d+", names[i])[0]) for i in places], DAY // len(places)
    times = np.arange(len(places) + 1) * step
    hhmm = (times // (60 * _MINUTE) * 100 + times // _MINUTE % 60).tolist()
    if numbers in (hhmm[:-1], hhmm[1:]):
        return dict(zip(places.tolist(), times[numbers[0] > 0 :].tolist(), strict=False))
    prefix = pattern.replace("#", " ").strip(" _-.:")
    counted = numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    if counted and (
        asked
        or (prefix and _HOURLY.fullmatch(prefix))
        or _is_a_day(frame.iloc[:400, places], prefix)
    ):
        return dict(zip(places.tolist(), times.tolist(), strict=False))
    return {}


def _is_a_day(cells: pd.DataFrame, prefix: str) -> bool:
    """Numbered columns may be sensors. Those of a day's hours have a smooth profile."""
    if prefix in SERIES_WORDS:
        return False
    means = cells.astype(object).apply(pd.to_numeric, errors="coerce").mean().to_numpy(float)
    return bool((np.diff(means, append=means[0]) ** 2).mean() < 0.7 * means.var())


def _clock(name: str) -> int | None:
    """Return the time in a name such as ``0:15``, ``vol 7:00`` or ``1:00-2:00AM``."""
    name = re.sub(r"^[a-z_ ]+(?=\d\d?:\d\d)", "", name)
    match: Any = _RANGE.fullmatch(name)
    first = match[1].strip() if match else name
    if match and (half := re.search(r"[ap]\.?m", match[2])) and not re.search("[ap]", first):
        start, end = _parse(first + half[0]), _parse(match[2])
        if start is not None and end is not None:  # 11:00-12:00PM begins in the morning
            return start if 0 < (end - start) % DAY < DAY // 2 else (start + DAY // 2) % DAY
    return _parse(first)


def _parse(text: str) -> int | None:
    stamp = stamps.parse(text) if re.search(r":|[ap]\.?m", text) else None
    return stamp.clock if stamp and stamp.days is None else None
