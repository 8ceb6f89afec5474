"""Remember what was said and found about a table, for the next one. One day may not show it."""

import dataclasses
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

from lcrjax.data.bank import Bank, sentinels
from lcrjax.data.options import FileOptions, Options, plain_name

Said = TypeVar("Said", Options, FileOptions)

_COLUMNS = ("time", "series", "quality", "angles", "covariates", "values")


def remember(
    bank: Bank, options: Options, file: FileOptions | None = None, variables: bool = False
) -> str:
    """Return it as JSON. Measurements are known by their roles, unless they are ``variables``."""
    given = _said(options) | (_said(file) if file else {})
    kept = {
        key: bank.layout[key] for key in ("date_order", "decimal") if key in bank.layout
    } | given
    kept |= {key: _names(given[key], bank) for key in _COLUMNS if key in given}
    if "missing" in given:
        marks = (
            given["missing"] if isinstance(given["missing"], Mapping) else {None: given["missing"]}
        )
        kept["missing"] = {
            "" if k is None else str(k): list(map(str, sentinels(a))) for k, a in marks.items()
        }
    if "good" in given:
        kept["good"] = ["" if mark is None else str(mark) for mark in sentinels(given["good"])]
    if "kinds" in given:
        kept["kinds"] = {str(name): kind for name, kind in given["kinds"].items()}
    if bank.timeline:  # as text
        found = {"freq": bank.timeline.step, "timezone": bank.timeline.zone}
        kept |= {k: a for k, a in found.items() if not isinstance(given.get(k, ""), str)}
    if not variables:
        kept.pop("values", None)
    kept["roles"] = {str(name): role for name, role in bank.layout.get("roles", {}).items()}
    return json.dumps(kept, sort_keys=True, default=lambda number: number.item())


def recall(memory: str | None, said: Said, columns: Collection[Any] | None = None) -> Said:
    """Return what is said now, and else what is remembered.

    Given a table's ``columns``, what was said of others is left out: it may have another layout.
    """
    kept = json.loads(memory or "{}")
    kept |= {"series": []} if kept.get("wide") else {}
    if isinstance(marks := kept.get("missing"), list):
        kept["missing"] = by_name(marks)
    elif marks:
        kept["missing"] = {name or None: own for name, own in marks.items()}
    if (marks := kept.get("missing")) and marks.keys() == {None}:
        kept["missing"] = marks[None]
    if columns is not None:
        names, roles = set(map(plain_name, columns)), kept.get("roles", {})
        kept["values"] = [
            name for name in kept.get("values", ()) if plain_name(name) in names
        ] or None
        kept["kinds"] = {k: a for k, a in kept.get("kinds", {}).items() if plain_name(k) in names}
        keys = [name for name, role in roles.items() if role == "series"]
        for wanted, dropped in (
            (kept.get("time"), ("time", "time_format")),
            (kept.get("series") or keys, ("series", "roles")),
            (sentinels(kept.get("quality")), ("quality", "min_quality", "good")),
        ):
            if not names.issuperset(map(plain_name, wanted or ())):
                kept |= dict.fromkeys(dropped)
    fields = {field.name for field in dataclasses.fields(said)} - _said(said).keys()
    if _said(said).keys() & {"good", "min_quality"}:  # each takes the other's place
        fields -= {"good", "min_quality"}
    return dataclasses.replace(
        said, **{k: a for k, a in kept.items() if k in fields and a is not None}
    )


def by_name(values: Iterable[Any]) -> dict[str | None, list[str]]:
    """Sort values such as ``speed=-1`` by their name. Those without one come under None."""
    found: dict[str | None, list[str]] = {}
    for value in map(str, values):
        name, _, own = value.rpartition("=")
        found.setdefault(name or None, []).append(own if name else value)
    return found


def _said(options: Options | FileOptions) -> dict[str, Any]:
    fields = dataclasses.fields(options)
    return {f.name: a for f in fields if (a := getattr(options, f.name)) is not f.default}


def _names(wanted: Any, bank: Bank) -> list[str]:
    several = isinstance(wanted, list | tuple) and wanted not in list(bank.layout.get("roles", ()))
    return list(map(str, wanted if several else [wanted]))
