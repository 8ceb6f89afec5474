"""Turn the command's settings into a bank and its bounds."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from lcrjax.command import paths
from lcrjax.data.bank import Bank
from lcrjax.data.options import FileOptions, Options
from lcrjax.data.reading import read_bank

Settings = dict[str, Any]


def read_input(settings: Settings) -> tuple[Bank, str]:
    """Return the bank, and the SHA-256 of its files end to end."""
    given: Settings = {
        k: (list(v) or None) if isinstance(v, tuple) else v for k, v in settings.items()
    }
    given |= {"series": []} if settings["wide"] else {}
    given["separator"] = {"tab": "\t", "\\t": "\t"}.get(given["separator"], given["separator"])
    if len(given["separator"] or ",") != 1 or not (given["separator"] or "").isascii():
        raise ValueError(f"--separator takes one character or 'tab', got {given['separator']!r}.")
    marks = _by_name(settings["missing"])
    given["missing"] = marks if marks.keys() - {None} else marks.get(None)
    file, table = (
        kind(**{f.name: given[f.name] for f in dataclasses.fields(kind)})
        for kind in (FileOptions, Options)
    )
    contents: dict[str, bytes | Path] = {}
    digest = hashlib.sha256()
    for source in settings["sources"]:
        with paths.about(source):
            folder = source != "-" and Path(source).is_dir()
            contents[source] = content = Path(source) if folder else paths.read(source)
            if isinstance(content, bytes):
                digest.update(content)
            for part in sorted(filter(Path.is_file, Path(source).rglob("*"))) if folder else ():
                digest.update(part.read_bytes())
    with paths.about(settings["source"]):
        return read_bank(contents, file, table), digest.hexdigest()  # type: ignore[arg-type]


def read_bounds(settings: Settings, bank: Bank) -> tuple[Any, Any]:
    """Return ``--min`` and ``--max`` as one number, or one for each series."""
    usual = bank.limits(None, False)
    ends: list[Any] = []
    for option, key, default in zip(("--min", "--max"), ("low", "high"), usual, strict=True):
        given = _by_name(np.atleast_1d(settings[key] if settings[key] is not None else []).tolist())
        try:
            numbers = {name: float(values[-1]) for name, values in given.items()}
        except ValueError:
            raise ValueError(
                f"{option} takes a number or NAME=NUMBER, got {settings[key]}."
            ) from None
        end = numbers.pop(None, None)
        ends.append(np.where(end is None, default[:, 0], end or 0) if numbers else end)
        for name, value in numbers.items():
            if not (rows := bank.rows_of(name) or _whole_column(bank, name)):
                raise ValueError(f"{option} names {name!r}, which is not among the measurements.")
            ends[-1][rows] = value
    return ends[0], ends[1]


def _whole_column(bank: Bank, name: str | None) -> list[int]:
    """The series of a long table with one measurement do not carry its name."""
    is_measured = bank.layout.get("roles", {}).get(name) == "value"
    return list(range(len(bank.values))) if is_measured else []


def _by_name(values: Any) -> dict[str | None, list[str]]:
    found: dict[str | None, list[str]] = {}
    for value in map(str, values):
        name, _, own = value.rpartition("=")
        found.setdefault(name or None, []).append(own if name else value)
    return found
