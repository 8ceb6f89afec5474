"""Turn the command's settings into a bank, and a request for it."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lcrjax
from lcrjax.command import paths
from lcrjax.data import lists
from lcrjax.data.bank import Bank
from lcrjax.data.options import FileOptions, Options
from lcrjax.data.reading import read_bank, read_sheet
from lcrjax.imputation.choosing import Request
from lcrjax.imputation.diagnosis import label
from lcrjax.model.fitted import Model
from lcrjax.solvers.storage import load_params

Settings = dict[str, Any]

# The options that describe a layout. The measurements are left out, since sensors come and go.
_LAYOUT = {*vars(Options()), *vars(FileOptions()), "wide"} - {"values", "roles"}


class Input(NamedTuple):
    """A bank, and the SHA-256 of its files end to end."""

    bank: Bank
    digest: str


def with_layout(model: Model, settings: Settings, bank: Bank) -> Model:
    """Let a model remember what was said and found about its files. One day may not show it."""
    if not model._labels or "roles" not in bank.layout:
        return model
    found = {key: bank.layout[key] for key in ("date_order", "decimal") if key in bank.layout}
    roles = {str(name): role for name, role in bank.layout["roles"].items()}
    layout = json.dumps(found | _said(settings) | {"roles": roles}, sort_keys=True)
    return dataclasses.replace(model, _labels=model._labels._replace(layout=layout))


def _said(settings: Settings) -> Settings:
    given = {key: settings[key] for key in _LAYOUT}
    return {
        k: a
        for k, a in given.items()
        if a not in (None, ()) and (a or k in ("header", "min_quality"))
    }


def read_options(settings: Settings, model: Model | None) -> tuple[FileOptions, Options]:
    """Return how to read the files: as the settings say, and else as the model remembers."""
    given: Settings = settings | {"roles": None}
    if labels := model and model._labels:
        kept = {"covariates": labels.covariates} | json.loads(labels.layout or "{}")
        given |= kept | _said(settings)
    given |= {k: list(v) or None for k, v in given.items() if isinstance(v, tuple | list)}
    given |= {"series": []} if given["wide"] else {}
    given["separator"] = {"tab": "\t", "\\t": "\t"}.get(given["separator"], given["separator"])
    if len(given["separator"] or ",") != 1 or not (given["separator"] or "").isascii():
        raise ValueError(f"--separator takes one character or 'tab', got {given['separator']!r}.")
    marks = _by_name(given["missing"] or ())
    given["missing"] = marks if marks.keys() - {None} else marks.get(None)
    file, table = (
        kind(**{f.name: given[f.name] for f in dataclasses.fields(kind)})
        for kind in (FileOptions, Options)
    )
    return file, table  # type: ignore[return-value]


def read_input(settings: Settings, model: Model | None) -> Input:
    """Read the files as one table."""
    file, table = read_options(settings, model)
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
        bank, step = (
            read_bank(contents, file, table),
            model and model._labels and model._labels.step,
        )
        if (
            step and bank.timeline and (bank.values.shape[1] == 1 or step == "B")
        ):  # it shows no step
            bank = read_bank(contents, file, dataclasses.replace(table, freq=step))
    return Input(bank, digest.hexdigest())


def read_request(settings: Settings, bank: Bank, model: Model | None) -> Request:
    """Read the options that do not describe the table, and the files that they name."""

    def read(path: str | None, reader: Callable[..., Any], *more: Any) -> Any:
        with paths.about(path or ""):
            return reader(paths.read(path), *more) if path else None

    name = "adaptive" if model else settings["model"]
    holidays: list[str] = []
    params = load_params(settings["params"], model=name) if settings["params"] else {}
    for entry in settings["holidays"]:
        is_code = re.fullmatch(r"[A-Za-z]{2,3}(-\w+)?", entry) and not Path(entry).is_file()
        order = bank.layout.get("date_order")
        holidays += [entry] if is_code else read(entry, lists.read_dates, order)
    names = {str(n[0] if isinstance(n, tuple) else n) for n in bank.names}
    return Request(
        model=model or getattr(lcrjax, name),
        params=params | ({"flip": True} if settings["flip"] else {}),
        tune=settings["tune"],
        bounds=_bounds(settings, bank),
        period=settings["period"],
        progress=False if settings["quiet"] else None,
        screen=settings["screen"],
        reject=read(settings["reject"], read_sheet, FileOptions()),
        sums=_sums(settings["sums"], bank),
        holidays=holidays or None,
        positions=read(settings["positions"], lists.read_positions),
        graph=read(settings["graph"], lists.read_graph, names),
    )


def _sums(texts: tuple[str, ...], bank: Bank) -> list[tuple[Any, list[Any]]]:
    """A name may itself hold = or +, so the longest that is known is taken."""
    parts = (part for n in bank.names for part in (n, *(n if isinstance(n, tuple) else (n,))))
    known = {label(part) if isinstance(part, tuple) else str(part): part for part in parts}
    sums = []
    for text in texts:
        pieces, found, signs = re.split(r"([=+])", text), [], ""
        while pieces:
            fitting = (n for n in range(len(pieces), 0, -2) if "".join(pieces[:n]).strip() in known)
            size = next(fitting, 1)
            found.append(known.get(name := "".join(pieces[:size]).strip(), name))
            signs, pieces = signs + "".join(pieces[size : size + 1]), pieces[size + 1 :]
        if not re.fullmatch(r"=\+*", signs):
            raise ValueError(f"--sum takes TOTAL=PART+PART, got {text!r}.")
        sums.append((found[0], found[1:]))
    return sums


def _bounds(settings: Settings, bank: Bank) -> tuple[Any, Any]:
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
