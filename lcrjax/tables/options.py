"""What the user may say about a table, and how a fault in it is reported."""

import dataclasses
import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any


class TableError(ValueError):
    """A table that cannot be read as it is. The message spells options as the command does."""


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


def as_keywords(message: str) -> str:
    """Spell the options in a message as Python keywords."""
    names = "|".join(field.name.replace("_", "-") for field in dataclasses.fields(Options))
    message = message.replace("--wide", "series=[]")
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


def find_columns(wanted: Any, names: Sequence[Any], option: str) -> list[int]:
    """Return the positions of the columns that an option names, singly or joined by commas."""
    plain = [plain_name(name) for name in names]
    found = []
    for name in wanted if isinstance(wanted, list | tuple) and wanted not in names else [wanted]:
        exact = [i for i, other in enumerate(names) if other == name]
        if same := exact or [i for i, other in enumerate(plain) if other == plain_name(name)]:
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
