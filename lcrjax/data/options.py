"""What the user may say about a table, and how a fault in it is reported."""

import collections
import dataclasses
import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

#: The most bytes that a compressed file may hold.
MOST_BYTES = 8 * 2**30


class TableError(ValueError):
    """A table that cannot be read as it is. The message spells options as the command does."""


class Blank(TableError):
    """A file that holds a header at most."""


@dataclasses.dataclass(frozen=True)
class Options:
    """Each field settles something that is otherwise found from the table."""

    time: Any = None
    series: Any = None
    values: Any = None
    missing: Any = None
    freq: Any = None
    timezone: Any = None
    date_order: str | None = None
    decimal: str | None = None
    quality: Any = None
    min_quality: float | None = None
    max_rows: int | None = None
    time_format: str | None = None
    angles: Any = None
    covariates: Any = None
    good: Any = None
    kinds: Any = None
    #: What columns of these names were in an earlier file. One day alone may not show it.
    roles: Mapping[str, str] | None = None
    #: Whether the columns were the rows of a file, and so are sensors.
    transposed: bool | None = None
    #: Whether its rows will join those of other tables, so that a single sensor needs its name.
    shared: bool | None = None


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """Each field settles something that is otherwise found from the file."""

    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | None = None
    transpose: bool = False
    skip: int = 0


def as_keywords(message: str) -> str:
    """Spell the options in a message as Python keywords."""
    keywords = sorted([*vars(Options()), "max_gap"], key=len, reverse=True)
    names = "|".join(name.replace("_", "-") for name in keywords)
    message = re.sub(r"--kind\b", "--kinds", message.replace("--wide", "series=[]"))
    return re.sub(f"--({names})\\b ?(?=[-\\d'\"])|--({names})\\b", _keyword, message)


def _keyword(match: re.Match[str]) -> str:
    return (match[1] or match[2]).replace("-", "_") + "="


def plain_name(name: Any) -> str:
    """Return a name without the differences of case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def words(name: Any) -> list[str]:
    """Split a name such as ``StationID`` or ``date_time`` into lower-case words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[^\W_]+", plain_name(spaced))


def in_both(wanted: Any, names: Sequence[Any], options: Options) -> list[Any]:
    """Drop the names that only an earlier file had, such as those of retired sensors."""
    wanted = wanted if isinstance(wanted, list | tuple) and wanted not in names else [wanted]
    return [
        name
        for name in wanted
        if name in names or str(name) not in (options.roles or ()) or str(name) in map(str, names)
    ]


def word_set(text: str) -> frozenset[str]:
    """Return the words of a list that is parted by spaces."""
    return frozenset(text.split())


def find_columns(wanted: Any, names: Sequence[Any], option: str) -> list[int]:
    """Return the positions of the columns that an option names, singly or joined by commas."""
    places, found = collections.defaultdict(list), []
    for i, name in enumerate(names):
        places[name].append(i)
    for name in wanted if isinstance(wanted, list | tuple) and wanted not in names else [wanted]:
        alike = (i for i, other in enumerate(names) if plain_name(other) == plain_name(name))
        if same := places.get(name) or list(alike):
            found += same
        elif isinstance(name, str) and "," in name:
            found += find_columns(name.split(","), names, option)
        else:
            near = difflib.get_close_matches(str(name), [str(n) for n in names], 8, 0)
            raise TableError(
                f"{option} names {name!r}, but there is no such column. "
                f"The nearest are {', '.join(map(repr, near))}."
            )
    return list(dict.fromkeys(found))
