"""Read and write times by a user's own strptime pattern."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lcrjax.data.columns import Column
from lcrjax.data.options import TableError

_DIGITS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHIMS", 2)
_MICROSECOND, _EPOCH = datetime.timedelta(microseconds=1), datetime.datetime(1970, 1, 1)


def read_formatted(columns: Sequence[Column], pattern: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the wall clock and the UTC offset of these columns, joined by spaces."""
    parts = [column.expand(np.array(column.texts, object), "") for column in columns]
    joined = Column(
        " + ".join(str(column.name) for column in columns),
        pd.Series(map(" ".join, zip(*parts, strict=True)), dtype=object),
        columns[0].rows,
    )
    try:
        found = [_parse(text, pattern) for text in joined.texts]
    except re.error:
        raise TableError(f"--time-format names a part twice in {pattern!r}.") from None
    if (bad := joined.expand([when is None for when in found], True)).any():
        raise joined.fault(bad, f"does not match --time-format {pattern!r}.")
    known = [when for when in found if when]
    wall = np.array([(when.replace(tzinfo=None) - _EPOCH) // _MICROSECOND for when in known])
    if not is_dated(pattern):
        wall -= (datetime.datetime(1900, 1, 1) - _EPOCH) // _MICROSECOND
    if "%z" not in pattern:
        return joined.expand(wall, 0), None
    offsets = [(when.utcoffset() or datetime.timedelta()) // _MICROSECOND for when in known]
    return joined.expand(wall, 0), joined.expand(offsets, 0)


def is_dated(pattern: str) -> bool:
    """Say whether a pattern names a date, and not just a time of day."""
    return bool(re.search("%[YyGjdmbBcx]", pattern))


def _parse(text: str, pattern: str) -> datetime.datetime | None:
    if len(words := text.split()) == len(pattern.split()):
        text = " ".join(map(_padded, words, pattern.split()))
    for form, days in ((pattern, 0), (pattern.replace("%H", "24"), 1)):
        try:
            return datetime.datetime.strptime(text, form) + datetime.timedelta(days)
        except ValueError:
            continue
    return None


def _padded(word: str, pattern: str) -> str:
    """Give back the leading zeros that a number has lost."""
    if re.fullmatch(r"\d+(\.0)?", word) and re.fullmatch("(%[YjymdHIMS])+", pattern):
        return word.removesuffix(".0").zfill(sum(_DIGITS[code] for code in pattern[1::2]))
    return word
