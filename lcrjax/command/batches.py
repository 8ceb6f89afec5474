"""Work through files that are too many for memory."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from lcrjax.command import paths
from lcrjax.command.inputs import read_input, read_options
from lcrjax.command.settings import Settings
from lcrjax.command.urls import Url
from lcrjax.data.flagged import fingerprint, flag_columns
from lcrjax.data.options import Blank, TableError
from lcrjax.data.reading import read_sheet
from lcrjax.data.writing import format_of
from lcrjax.imputation.alignment import start_of
from lcrjax.model.fitted import Model

# The cells of files that a model learns from, which take about 1.5 GB.
_HISTORY = 10_000_000


def is_folder(path: str) -> bool:
    """Say whether an output's name is that of a folder."""
    return path.endswith(("/", os.sep)) or os.path.isdir(path)


def one_by_one(settings: Settings) -> list[Settings]:
    """Return the settings for each table. Its name goes before those of its other outputs."""
    if any(source == "-" or isinstance(source, Url) for source in settings.sources):
        raise ValueError("Standard input or a database has no name to write into a folder.")
    if isinstance(settings.flags, Url):
        raise ValueError("With a folder as output, --flags names a file for each table.")
    if settings.annual:
        raise ValueError(
            "--annual needs the year as one table. Name one output file, not a folder."
        )
    if settings.date and len(settings.sources) > 1:
        raise ValueError("--date names one file's day. In a folder of several, their names can.")
    if settings.totals and settings.every.isdigit():
        raise ValueError("Across files, --every must be a duration, such as 1D.")
    runs: dict[str, Settings] = {}
    for sources, _ in _tables(settings):
        name = Path(sources[0]).name
        try:
            format_of(name)
        except TableError:
            name += ".csv"
        if name in runs:
            raise ValueError(f"{runs[name].source} and {sources[0]} would both become {name}.")
        stem = Path(name.removesuffix(".gz")).stem
        runs[name] = dataclasses.replace(
            settings,
            sources=tuple(sources),
            output=str(Path(settings.output, name)),
            flags=_after(stem, settings.flags),
            report=_after(stem, settings.report),
            plot=_after(stem, settings.plot),
            save_params=_after(stem, settings.save_params),
        )
    return list(runs.values())


def _after(stem: str, path: str | None) -> str | None:
    return path and str(Path(path).with_name(f"{stem}.{Path(path).name}"))


def history(settings: Settings, latest: bool) -> tuple[Settings, list[str]]:
    """Return the settings for as many of the first or the latest files as a model learns from.

    A note comes with them if that leaves out some.
    """
    if len(settings.sources) == 1 or "-" in settings.sources:
        return settings, []
    order = -1 if latest else 1
    tables = _tables(settings)[::order]
    count = max(int((np.cumsum([cells for _, cells in tables]) <= _HISTORY).sum()), 1)
    sources = [source for own, _ in tables[:count][::order] for source in own]
    note = (
        f"To keep memory low, the model learns from the last {count:,} of the {len(tables):,} "
        f"files, from {sources[0]} on. One file is always read whole."
    )
    return dataclasses.replace(settings, sources=tuple(sources)), [note] * (
        latest and count < len(tables)
    )


def _tables(settings: Settings) -> list[tuple[list[str], int]]:
    """Return each table's file with that of its flags, and its number of cells."""
    tables, flags, homes = [], [], {}
    for source in settings.sources:
        with paths.about(source):
            content = paths.content(source)
            try:
                sheet = read_sheet(content, read_options(settings)[0])
            except TableError:  # an array, or a layout that only the model knows
                tables.append(([source], len(content) // 4 if isinstance(content, bytes) else 0))
                continue
        if not sheet.frame.empty and flag_columns(sheet):
            flags.append((source, fingerprint(sheet)))
            continue
        tables.append(([source], sheet.frame.size))
        if not sheet.frame.empty:
            homes[fingerprint(sheet)] = tables[-1][0]
    for source, key in flags:
        homes[key].append(source) if key in homes else tables.append(([source], 0))
    return tables


def in_order_of_time(runs: list[Settings], model: Model) -> list[Settings]:
    """Sort tables by their first time. One without rows stays behind the one before it."""
    starts = [-(2**62)]
    for run in runs:
        try:
            start = start_of(model, read_input(run, model).bank)
        except Blank:
            start = starts[-1]
        if start is None:
            raise ValueError(f"{run.source}: Totals across files need dates.")
        starts.append(start)
    return [runs[i] for i in np.argsort(starts[1:], kind="stable")]
