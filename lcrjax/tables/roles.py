"""Decide what each column is for. Only measurements are filled."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lcrjax.tables.columns import Column
from lcrjax.tables.numbers import NumberReader
from lcrjax.tables.options import Options, TableError, find_columns, words
from lcrjax.tables.times import Times

_SERIES = {"sensor", "detector", "station", "site", "vds", "device", "location", "counter", "meter"}
_SERIES |= {"series", "node", "link", "segment", "loop", "channel", "detektor", "zählstelle", "tmc"}
_LABEL = {"id", "code", "name", "number", "no", "nr", "key"}
_IDS = _SERIES | {"id", "lane", "direction", "lat", "latitude", "lon", "lng", "longitude", "zip"}
_ID_ENDINGS = {"id", "code", "key", "version", "type", "class", "category"}
_COUNTERS = {
    "",
    "no",
    "nr",
    "n",
    "row",
    "rownumber",
    "rowid",
    "index",
    "idx",
    "unnamed0",
    "step",
    "t",
    "time",
}
_QUALITY = {
    "quality",
    "qc",
    "qa",
    "flag",
    "flags",
    "status",
    "valid",
    "validity",
    "confidence",
    "qualität",
}
_QUALITY_NAMES = {"observed", "pctobserved", "percentobserved", "lanepoints", "samples", "imputed"}
_CALENDAR = {
    "year",
    "month",
    "day",
    "hour",
    "minute",
    "week",
    "weekday",
    "dayofweek",
    "dow",
    "quarter",
}
_CALENDAR |= {
    "dayofyear",
    "holiday",
    "isholiday",
    "weekend",
    "isweekend",
    "season",
    "timestamp",
    "epoch",
}


def assign_roles(
    columns: Sequence[Column], times: Times | None, numbers: NumberReader, options: Options
) -> list[str]:
    """Return one of time, series, value, quality, id, row number and text for each column."""
    names = [column.name for column in columns]
    said = dict.fromkeys(times.sources if times else (), "time")
    for role in ("series", "values", "quality"):
        if (wanted := getattr(options, role)) is not None:
            for i in find_columns(wanted, names, f"--{role}"):
                if said.setdefault(i, role) != role:
                    raise TableError(f"--{role} names {names[i]!r}, which is the {said[i]} column.")
    roles = [said.get(i) or _guess(c, i, numbers, times is not None) for i, c in enumerate(columns)]
    if options.series is None and times is not None:
        for i in _find_series(
            columns,
            roles,
            said,
            times.wall - (0 if times.offset is None else times.offset),
            numbers,
        ):
            roles[i] = "series"
    if options.values is not None:
        return [{"values": "value", "value": "number"}.get(role, role) for role in roles]
    if "series" in roles:
        key = series_of(
            [column for column, role in zip(columns, roles, strict=True) if role == "series"]
        )
        values = [i for i, role in enumerate(roles) if role == "value"]
        fixed = [i for i in values if _is_fixed(numbers(columns[i]).values, key)]
        roles = ["id" if i in fixed and fixed != values else role for i, role in enumerate(roles)]
    if "value" not in roles:
        found = ", ".join(
            f"{name!r} ({role})" for name, role in zip(names[:12], roles, strict=False)
        )
        raise TableError(f"No column holds measurements: {found}. Name them with --values.")
    return roles


def series_of(keys: Sequence[Column]) -> np.ndarray:
    """Number the series by their first rows."""
    codes = np.zeros(len(keys[0].cells), np.int64)
    for column in keys:
        codes = pd.factorize(codes * (len(column.texts) + 1) + column.keys + 1)[0]
    return codes


def _guess(column: Column, position: int, numbers: NumberReader, timed: bool) -> str:
    title = words(column.name)
    name = "".join(title)
    if name in _QUALITY_NAMES or (set(title) & _QUALITY and not set(title) & {"air", "water"}):
        return "quality"
    if title and (
        name in _IDS or title[-1] in _ID_ENDINGS or title[0] == "postmile" or _names_series(title)
    ):
        return "id" if numbers.holds_numbers(column) else "text"
    if not numbers.holds_numbers(column):
        return "text"
    if timed and name in _CALENDAR:
        return "time"
    values = numbers(column).values
    if (
        (name in _COUNTERS or (position == 0 and timed))
        and len(values) > 2
        and not np.isnan(values).any()
    ):
        counts = np.diff(np.sort(values))
        if counts.min() >= 1 and (counts == 1).mean() > (0.3 if name in _COUNTERS else 0.99):
            return "row number"
    return "value"


def _names_series(title: list[str]) -> bool:
    return bool(title and title[0] in _SERIES and set(title[1:]) <= _LABEL) or (
        len(title) == 1 and title[0].removesuffix("id") in _SERIES
    )


def _is_fixed(values: np.ndarray, key: np.ndarray) -> bool:
    first = np.empty(key.max() + 1)
    first[key] = values
    return bool((first[key] == values).all())


def _find_series(
    columns: Sequence[Column],
    roles: list[str],
    said: dict[int, str],
    time: np.ndarray,
    numbers: NumberReader,
) -> list[int]:
    """Return the columns that tell the series of a long table apart, or none for a wide one."""
    slot, rows = pd.factorize(time)[0], len(time)
    distinct = slot.max() + 1

    def repeats(key: np.ndarray) -> int:
        return rows - len(pd.unique(key * distinct + slot))

    labels = [i for i, role in enumerate(roles) if role in ("id", "text") and i not in said]
    labels = [i for i in labels if 0 < columns[i].keys.max() < max(rows / 1.5, 2)]
    named = [i for i in labels if _names_series(words(columns[i].name))]
    labels = [*named, *(i for i in labels if i not in named)][:8]
    # Rows that are repeated whole say nothing about the layout.
    telling = [*labels, *[i for i, role in enumerate(roles) if role in ("value", "values")][:3]]
    floor = repeats(series_of([columns[i] for i in telling])) if telling and rows > distinct else 0
    clashes = rows - distinct - floor
    for size in (1, 2, 3) if clashes else ():
        for chosen in itertools.combinations(labels, size):
            key = series_of([columns[i] for i in chosen])
            dense = rows >= 0.3 * (key.max() + 1) * distinct or clashes > rows / 2
            if repeats(key) - floor <= 0.1 * clashes and (
                chosen[0] in named or (dense and clashes > rows / 20)
            ):
                return list(chosen)
    if clashes >= max(0.4 * rows, 3):
        raise TableError(
            f"{clashes:,} of {rows:,} rows repeat a time with other values. If the table is long, "
            "name the column of the sensors with --series. To average such rows, use --wide."
        )
    return named[:1] or [i for i in labels if _take_turns(columns[i].keys, time)][:1]


def _take_turns(key: np.ndarray, time: np.ndarray) -> bool:
    """Say whether labels alternate as those of sensors do whose clocks differ a little."""
    key = key[np.argsort(time, kind="stable")]
    counts = np.bincount(key + 1)[1:]
    return bool((np.diff(key) != 0).mean() > 0.85 and counts.min() > 5) and _is_steady(
        key, np.sort(time)
    )


def _is_steady(key: np.ndarray, time: np.ndarray) -> bool:
    steps = np.diff(time[key == key[0]])
    return bool(np.mean(abs(steps / max(np.median(steps), 1) - 1) < 0.25) > 0.5)
