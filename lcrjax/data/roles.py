"""Give each column its role: as the user says, as a model remembers, or else by its kind."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data.columns import Column
from lcrjax.data.kinds import KINDS, Company, first_look
from lcrjax.data.numbers import NumberReader
from lcrjax.data.options import Options, TableError, find_columns, in_both, words
from lcrjax.data.series import find_series, names_series, series_of
from lcrjax.data.times import Times


def said_kinds(options: Options, names: Sequence[Any]) -> dict[int, str]:
    """Return the kinds that the user has given, by their column's position."""
    if options.kinds is not None and not isinstance(options.kinds, Mapping):
        raise TypeError(f"kinds must be a dict such as {{'mode': 'code'}}, got {options.kinds!r}.")
    found: dict[int, str] = {}
    for name, kind in (options.kinds or {}).items():
        if kind not in list(KINDS):
            raise TableError(f"--kind takes {', '.join(KINDS)}; got {kind!r} for {name!r}.")
        found |= dict.fromkeys(
            find_columns(in_both(name, names, options), names, "--kind"), str(kind)
        )
    return found


def assign_roles(
    columns: Sequence[Column],
    times: Times | None,
    numbers: NumberReader,
    readings: Callable[[Column], np.ndarray],
    options: Options,
) -> tuple[list[str], list[str]]:
    """Return each one's role, and sentences about those that are in doubt.

    The roles are time, series, value, covariate, quality, id, code, mark, number, row number and
    text. ``readings`` returns a column's numbers without the marks of its gaps.
    """
    names = [column.name for column in columns]
    said = _said(names, times, options)
    known = options.roles or {}
    settled = {i: known[str(name)] for i, name in enumerate(names) if str(name) in known}
    remembered, settled = "value" in settled.values(), settled | said
    distinct = len(pd.unique(times.wall)) if times else 0
    roles = [
        settled.get(i) or first_look(column, i, numbers, distinct)
        for i, column in enumerate(columns)
    ]
    if options.series is None and times is not None and not remembered:
        time = times.wall - (0 if times.offset is None else times.offset)
        for i in find_series(columns, roles, said, time):
            roles[i] = "series"
        for i, column in enumerate(columns if options.shared else ()):
            if (
                roles[i] in ("id", "text")
                and names_series(words(column.name))
                and not column.keys.any()
            ):
                roles[i] = "series"
    doubts = []
    if options.values is not None:
        roles = ["number" if role == "value" else role for role in roles]
    roles = ["value" if role == "values" else role for role in roles]
    unsettled = any(role == "value" and i not in settled for i, role in enumerate(roles))
    if unsettled and not options.transposed:
        keys, values = (
            [column for column, own in zip(columns, roles, strict=True) if own == role]
            for role in ("series", "value")
        )
        series = series_of(keys) if keys else np.zeros(len(columns[0].cells), np.int64)
        found = Company(values, readings, series, times.wall if times and times.dated else None)
        others = {c: kind for c, kind in found.kinds().items() if columns.index(c) not in settled}
        if len(others) < len(values):
            roles = [others.get(column, role) for column, role in zip(columns, roles, strict=True)]
        elif codes := [repr(column.name) for column, kind in others.items() if kind == "code"]:
            doubts.append(
                f"{', '.join(codes[:6])} may hold codes, and a fill need not be one of them. "
                "No other column holds measurements. --max-gap 0 leaves the gaps empty."
            )
    if "value" not in roles:
        seen = ", ".join(f"{n!r} ({role})" for n, role in zip(names[:12], roles, strict=False))
        raise TableError(f"No column holds measurements: {seen}. Name them with --values.")
    return roles, doubts


def _said(names: list[Any], times: Times | None, options: Options) -> dict[int, str]:
    said = dict.fromkeys(times.sources if times else (), "time")
    for role in ("series", "values", "quality", "covariates"):
        if (wanted := getattr(options, role)) is not None:
            for i in find_columns(wanted, names, f"--{role}"):
                if said.setdefault(i, role) != role:
                    raise TableError(f"--{role} names {names[i]!r}, which is the {said[i]} column.")
    for i, kind in said_kinds(options, names).items():
        role = "values" if KINDS[kind] == "value" else KINDS[kind]
        if said.setdefault(i, role) != role:
            raise TableError(f"--kind names {names[i]!r}, which is the {said[i]} column.")
    if options.angles is not None and options.values is None:
        for i in find_columns(in_both(options.angles, names, options), names, "--angles"):
            said.setdefault(i, "values")
    return {i: "covariate" if role == "covariates" else role for i, role in said.items()}
