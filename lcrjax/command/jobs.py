"""What the three commands do, from their settings."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import click

from lcrjax.command import batches, outputs, paths, summary
from lcrjax.command.cache import keep_compiled_programs
from lcrjax.command.ending import printable
from lcrjax.command.inputs import Input, read_input, read_request
from lcrjax.command.nightly import Store, empty_day, locked
from lcrjax.command.settings import Settings
from lcrjax.data.options import Blank
from lcrjax.data.writing import format_of
from lcrjax.imputation.driver import Job
from lcrjax.model.fitted import Model
from lcrjax.model.storage import write_model
from lcrjax.reporting.totals import period_starts


def run_impute(settings: Settings) -> None:
    """Fill the files as one table, or one by one into a folder."""
    keep_compiled_programs()
    path, folder = settings.model, batches.is_folder(settings.output)
    runs = batches.one_by_one(settings) if folder else [settings]
    outputs.check_paths(settings, runs)
    with locked(path) if settings.update else contextlib.nullcontext():
        store = Store.open(path) if settings.stored else None
        if not folder:
            _fill(settings, store)
            return
        if path == "adaptive":
            store = Store(_fit(*batches.history(settings, latest=False))[0])
            learned: Any = {"positions": None, "graph": None, "tune": False, "params": None}
            runs = [dataclasses.replace(run, **learned) for run in runs]
        parts = [_fill(run, store, gathering=True) for run in runs]
        paths.write_all(outputs.tables(settings, batches.joined(parts, settings.how)))


def run_evaluate(settings: Settings) -> None:
    """Test how well a file can be filled, and print the errors."""
    keep_compiled_programs()
    outputs.check_paths(settings, [settings])
    if (path := settings.output) and format_of(path) == "npy":
        raise ValueError(f"{path}: the errors are a table. Write .csv, .xlsx or .parquet.")
    model = Store.open(settings.model).model if settings.stored else None
    given = read_input(settings, model)
    request = read_request(settings, given.bank, model)
    with paths.about(settings.source):
        result = Job(given.bank, request).evaluate(settings.pattern, settings.seed)
    paths.write_all(outputs.of_evaluation(settings, given, result))
    _say(settings, summary.what_was_read(settings.source, given.bank), result.warnings)
    by_gap = result.by_gap.xs("rmse", axis=1, level=1).to_string(float_format="{:.4g}".format)
    click.echo(
        f"{result}\nRMSE by the length of the gap in steps\n{by_gap}",
        err="-" in (path, settings.report),
    )


def run_fit(settings: Settings) -> None:
    """Learn a model, and write it."""
    keep_compiled_programs()
    outputs.check_paths(settings, [settings])
    model, rejected = _fit(*batches.history(settings, latest=True))
    writers = [(settings.output, functools.partial(write_model, model, None))]
    with locked(settings.output):
        paths.write_all([*writers, *outputs.tables(settings, {"rejected": rejected})])
    _say(settings, [f"Wrote {settings.output}."], [])


def _fit(settings: Settings, notes: list[str]) -> tuple[Model, Any]:
    given = read_input(settings, None)
    request = read_request(settings, given.bank, None)
    with paths.about(settings.source):
        job = Job(given.bank, request)
        model = job.fit()
    lines = [
        *summary.what_was_read(settings.source, given.bank),
        *summary.what_was_rejected(job.rejected),
        *summary.what_was_learned(model, given.bank),
    ]
    _say(settings, lines, [*notes, *job.doubts()])
    return model, job.rejected


def _fill(settings: Settings, store: Store | None, gathering: bool = False) -> dict[str, Any]:
    """Fill one table and write it. Return its totals and rejections, unwritten if ``gathering``."""
    try:
        given, empty = read_input(settings, store.model if store else None), False
    except Blank:
        if store is None:
            raise
        given, empty = Input(empty_day(store.model, settings.source), ""), True
    bank, gap, every = given.bank, _length(settings.max_gap), _length(settings.every)
    model = store.model_for(bank, settings.update) if store else None
    request = read_request(settings, bank, model)
    outputs.check_room(settings, bank)
    with paths.about(settings.source):
        starts = period_starts(bank, every) if settings.totals else None
        job = Job(bank, request)
        result = job.impute(gap, settings.coverage, settings.extrapolate)
        errors = job.evaluate() if settings.evaluate else None
        parts = {"rejected": result.rejected}
        if starts is not None:
            parts["totals"] = result.totals(every, settings.how, settings.coverage or 0.9)
            parts["periods"] = batches.periods(bank, every, starts, parts["totals"])
            result.warnings.extend(summary.about_periods(bank, every) if not gathering else ())
    writers: list[tuple[str, paths.Writer]] = []
    if store and not empty:
        result.warnings.extend(store.about(bank))
        if settings.update or gathering:
            changed, notes = store.take(*job.arrival(), bank)
            result.warnings.extend(notes * settings.update)
            # It comes first, so it is replaced last: a night that fails can run again.
            writers = [(settings.model, store.write)] * (changed and settings.update)
    lines = [*summary.what_was_read(settings.source, bank), *summary.what_was_filled(result)]
    if request.positions is not None and result.model:
        lines += summary.what_was_learned(result.model, bank)
    lines += [f"Updated {settings.model}."] * len(writers)
    writers += outputs.of_fill(settings, given, result, errors, lines)
    paths.write_all(writers + ([] if gathering else outputs.tables(settings, parts)))
    name = "standard output" if settings.output == "-" else settings.output
    doubts = [f"{settings.source}: " * gathering + doubt for doubt in result.warnings]
    _say(
        settings, [*lines, *(str(errors).splitlines() if errors else ()), f"Wrote {name}."], doubts
    )
    return parts


def _length(text: str | None) -> int | str | None:
    return int(text) if text and text.isdigit() else text


def _say(settings: Settings, lines: Iterable[str], doubts: list[str]) -> None:
    for line in [*(() if settings.quiet else lines), *(f"Warning: {doubt}" for doubt in doubts)]:
        click.echo(printable(line), err=True)
