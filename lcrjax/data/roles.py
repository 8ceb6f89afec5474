"""Decide what each column is for. Only measurements are filled."""

from collections.abc import Sequence

import numpy as np

from lcrjax.data.columns import Column
from lcrjax.data.numbers import NumberReader
from lcrjax.data.options import Options, TableError, find_columns, word_set, words
from lcrjax.data.series import SERIES_WORDS, find_series, names_series, series_of
from lcrjax.data.times import Times

_IDS = SERIES_WORDS | word_set("id lane direction lat latitude lon lng longitude zip")
_ID_ENDINGS = word_set("id code key version type class category latitude longitude")
_COUNTERS = word_set("no nr n row rownumber rowid index idx unnamed0 step t time") | {""}
_RECORDS = word_set(
    "record recordno recordnumber recordnum recno rec seq seqno sequence serial line"
)
_QUALITY = word_set("quality qc qa flag flags status valid validity confidence qualität")
# A name of these words alone says how much was measured.
_MEASURED = word_set(
    "observed obs observations samples imputed complete completeness coverage readings"
)
_AMOUNT = word_set("daily hourly count percent pct n num no number of data")
_CALENDAR = word_set("""year month day hour minute week weekday dayofweek dow quarter
    dayofyear holiday isholiday weekend isweekend season timestamp epoch""")


def assign_roles(
    columns: Sequence[Column], times: Times | None, numbers: NumberReader, options: Options
) -> list[str]:
    """Return each one's role: time, series, value, covariate, quality, id, row number or text."""
    names = [column.name for column in columns]
    said = dict.fromkeys(times.sources if times else (), "time")
    for role in ("series", "values", "quality", "covariates"):
        if (wanted := getattr(options, role)) is not None:
            for i in find_columns(wanted, names, f"--{role}"):
                if said.setdefault(i, role) != role:
                    raise TableError(f"--{role} names {names[i]!r}, which is the {said[i]} column.")
    known = options.roles or {}
    earlier = {i: known[str(name)] for i, name in enumerate(names) if str(name) in known}
    said = {i: "covariate" if role == "covariates" else role for i, role in said.items()}
    roles = [
        (earlier | said).get(i) or _guess(column, i, numbers, times is not None)
        for i, column in enumerate(columns)
    ]
    if options.series is None and times is not None and "value" not in earlier.values():
        time = times.wall - (0 if times.offset is None else times.offset)
        for i in find_series(columns, roles, said, time):
            roles[i] = "series"
    if options.values is not None:
        return [{"values": "value", "value": "number"}.get(role, role) for role in roles]
    if "series" in roles:
        key = series_of(
            [column for column, role in zip(columns, roles, strict=True) if role == "series"]
        )
        values = [i for i, role in enumerate(roles) if role == "value"]
        values = [i for i in values if i not in earlier]
        fixed = [i for i in values if _is_fixed(numbers(columns[i]).values, key)]
        roles = [
            "id" if i in fixed and (earlier or fixed != values) else role
            for i, role in enumerate(roles)
        ]
    if "value" not in roles:
        found = ", ".join(
            f"{name!r} ({role})" for name, role in zip(names[:12], roles, strict=False)
        )
        raise TableError(f"No column holds measurements: {found}. Name them with --values.")
    return roles


def _guess(column: Column, position: int, numbers: NumberReader, timed: bool) -> str:
    title = words(column.name)
    name = "".join(title)
    amount = set(title) - _AMOUNT
    if (amount and amount <= _MEASURED) or name in ("lanepoints", "pctobserved", "percentobserved"):
        return "quality"
    if set(title) & _QUALITY and not set(title) & {"air", "water"}:
        return "quality"
    if title and (
        name in _IDS or title[-1] in _ID_ENDINGS or title[0] == "postmile" or names_series(title)
    ):
        return "id" if numbers.holds_numbers(column) else "text"
    if not numbers.holds_numbers(column):
        return "text"
    if timed and name in _CALENDAR:
        return "time"
    values = numbers(column).values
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
        (name in _COUNTERS or (position == 0 and timed))
        and len(values) > 2
        and not np.isnan(values).any()
    ):
        counts = np.diff(np.sort(values))
        if counts.min() >= 1 and (counts == 1).mean() > (0.3 if name in _COUNTERS else 0.99):
            return "row number"
    return "value"


def _is_fixed(values: np.ndarray, key: np.ndarray) -> bool:
    first = np.empty(key.max() + 1)
    first[key] = values
    return bool((first[key] == values).all())
