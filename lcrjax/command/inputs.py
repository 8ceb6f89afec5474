"""Turn the command's settings into a bank, and a request for it."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import lcrjax
from lcrjax.command import paths
from lcrjax.command.settings import Settings
from lcrjax.command.urls import Url
from lcrjax.data import lists
from lcrjax.data.bank import Bank, rows_of
from lcrjax.data.memory import by_name, recall, remember
from lcrjax.data.options import FileOptions, Options
from lcrjax.data.reading import read_bank, read_sheet
from lcrjax.imputation.intake import in_steps
from lcrjax.imputation.request import Request
from lcrjax.model.fitted import Model
from lcrjax.reporting.tables import label
from lcrjax.solvers.storage import load_params


class Input(NamedTuple):
    """A bank, the SHA-256 of its files end to end, and those of the model before and after it."""

    bank: Bank
    digest: str
    hashes: dict[str, str] | None = None


def read_options(settings: Settings) -> tuple[FileOptions, Options]:
    """Return what the settings say about the files."""
    s, marks = settings, by_name(settings.missing)
    if len(separator := _separator(s.separator) or ",") != 1 or not separator.isascii():
        raise ValueError(f"--separator takes one character or 'tab', got {s.separator!r}.")
    file = FileOptions(s.encoding, _separator(s.separator), s.header, s.sheet, s.transpose, s.skip)
    return file, Options(
        time=list(s.time) or None,
        series=[] if s.wide else list(s.series) or None,
        values=list(s.values) or None,
        missing=marks if marks.keys() - {None} else marks.get(None),
        freq=s.freq,
        timezone=s.timezone,
        date_order=s.date_order,
        decimal=s.decimal,
        quality=s.quality,
        min_quality=s.min_quality,
        max_rows=s.max_rows,
        time_format=s.time_format,
        angles=list(s.angles) or None,
        covariates=list(s.covariates) or None,
        good=list(s.good) or None,
        kinds=_pairs(s.kinds, "--kind takes COLUMN=KIND", str.rsplit) or None,
    )


def _separator(text: str | None) -> str | None:
    return "\t" if text in ("tab", "\\t") else text


def read_input(settings: Settings, model: Model | None) -> Input:
    """Read the files as one table: as the settings say, and else as the model remembers."""
    said, labels = read_options(settings), model.labels if model else None
    memory = labels.layout if labels else None
    file, table = recall(memory, said[0]), recall(memory, said[1])
    file = dataclasses.replace(file, separator=_separator(file.separator))
    if labels and table.covariates is None:
        table = dataclasses.replace(table, covariates=list(labels.covariates) or None)
    if model and table.missing is None:
        table = dataclasses.replace(table, missing=list(model.kinds.constraints.missing) or None)
    if any(isinstance(path, Url) for path in settings.outputs.values()):
        table = dataclasses.replace(table, shared=True)
    contents, digest = {}, hashlib.sha256()
    for source in settings.sources:
        with paths.about(source):
            contents[source] = content = paths.content(source, settings.outputs.values())
            if isinstance(content, Path):
                for part in sorted(filter(Path.is_file, content.rglob("*"))):
                    digest.update(part.read_bytes())
            elif isinstance(content, bytes):
                digest.update(content)
            else:
                rows = pd.util.hash_pandas_object(content.frame.astype(str), index=False)
                digest.update(rows.to_numpy().tobytes())
    with paths.about(settings.source):
        bank = in_steps(functools.partial(read_bank, contents, file), table, labels)
    bank.memory = remember(bank, said[1], said[0])
    return Input(bank, digest.hexdigest())


def read_request(settings: Settings, bank: Bank, model: Model | None) -> Request:
    """Read the options that do not describe the table, and the files that they name."""

    def read(path: str | None, reader: Callable[..., Any], *more: Any) -> Any:
        with paths.about(path or ""):
            return reader(paths.read(path), *more) if path else None

    name = "adaptive" if model else settings.model
    holidays: list[str] = []
    params = load_params(settings.params, model=name) if settings.params else {}
    for entry in settings.holidays:
        is_code = (
            re.fullmatch(r"[A-Za-z]{2,3}(-[\w ]+)?|\d{4}-\d\d-\d\d", entry)
            and not Path(entry).is_file()
        )
        order = bank.layout.get("date_order")
        holidays += [entry] if is_code else read(entry, lists.read_dates, order)
    names = {str(n[0] if isinstance(n, tuple) else n) for n in bank.names}
    return Request(
        model=model or getattr(lcrjax, name),
        params=params | ({"flip": True} if settings.flip else {}),
        tune=settings.tune,
        bounds=_bounds(settings, bank),
        period=settings.period,
        progress=False if settings.quiet else None,
        screen=settings.screen,
        reject=read(settings.reject, read_sheet, FileOptions()),
        keep=read(settings.keep, read_sheet, FileOptions()),
        rename=_pairs(settings.rename, "--rename takes OLD=NEW", str.split) or None,
        sums=_sums(settings.sums, bank) or None,
        holidays=holidays or None,
        positions=read(settings.positions, lists.read_positions),
        graph=read(settings.graph, lists.read_graph, names),
    )


def _pairs(texts: tuple[str, ...], usage: str, split: Callable[..., Any]) -> dict[str, str]:
    if bad := [text for text in texts if not re.fullmatch(r".+=.+", text)]:
        raise ValueError(f"{usage}, got {bad[0]!r}.")
    return dict(split(text, "=", 1) for text in texts)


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


def _bounds(settings: Settings, bank: Bank) -> dict[Any, list[float | None]] | None:
    """Return ``--min`` and ``--max`` by name, after those for all series."""
    bounds: dict[Any, list[float | None]] = {...: [None, None]}
    for side, (option, texts) in enumerate((("--min", settings.low), ("--max", settings.high))):
        for name, values in by_name(texts).items():
            named = name is not None and rows_of(bank.names, name)
            # The series of a long table with one measurement do not carry its name.
            if name is not None and not named and bank.layout.get("roles", {}).get(name) != "value":
                raise ValueError(f"{option} names {name!r}, which is not among the measurements.")
            try:
                bounds.setdefault(name if named else ..., [None, None])[side] = float(values[-1])
            except ValueError:
                raise ValueError(f"{option} takes a number or NAME=NUMBER, got {texts}.") from None
    return bounds if settings.low or settings.high else None
