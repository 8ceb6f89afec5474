"""What the three commands do, from their settings."""

import contextlib
import dataclasses
import functools
import os
from typing import Any

import click

from lcrjax.command import batches, outputs, paths, summary
from lcrjax.command.cache import keep_compiled_programs
from lcrjax.command.commit import committing
from lcrjax.command.filling import Filling
from lcrjax.command.inputs import read_input, read_request
from lcrjax.command.ledger import Ledger
from lcrjax.command.nightly import Store
from lcrjax.command.settings import Settings, steps_or_duration
from lcrjax.command.tables import Tables, gathered_files
from lcrjax.data.writing import format_of
from lcrjax.imputation.driver import Job, fitting_job
from lcrjax.model.fitted import Model
from lcrjax.model.storage.files import write_model


def run_impute(settings: Settings) -> None:
    """Fill the files as one table, or one by one into a folder."""
    keep_compiled_programs()
    folder = settings.output if batches.is_folder(settings.output) else None
    runs = batches.one_by_one(settings) if folder else [settings]
    updated = False
    with contextlib.ExitStack() as locks, committing(folder) as commit:
        outputs.check_paths(settings, runs, commit)
        changing = [settings.model, *gathered_files(settings)] if settings.update else []
        for path in sorted(changing, key=os.path.realpath):
            locks.enter_context(paths.locked(path))
        store, tables = Store.open(settings.model) if settings.stored else None, Tables(settings)
        if folder and settings.model == "adaptive":
            model, found = _fit(*batches.history(settings, latest=False))
            store = Store(model)
            tables.add({key: found[key] for key in found.keys() & {"changes"}})
            learned: Any = {"positions": None, "graph": None, "tune": False, "params": None}
            runs = [dataclasses.replace(run, **learned) for run in runs]
        filling = Filling(commit, tables, store, in_turn=bool(folder))
        if folder and store and settings.totals:
            runs = batches.in_order_of_time(runs, store.model)
            filling.ledger = Ledger(steps_or_duration(settings.every), settings.stored)
        for run in runs:
            filling.fill(run)
        if filling.ledger:
            tables.add({"totals": filling.ledger.table(settings.how, settings.coverage or 0.9)})
        commit.add(tables.outputs())
        if store and settings.update and (after := store.encode()) != store.content:
            commit.add_model(settings.model, after, store.content)
            updated = True
    name = "standard output" if settings.output == "-" else settings.output
    summary.say(settings, [f"Updated {settings.model}."] * updated + [f"Wrote {name}."], [])


def run_evaluate(settings: Settings) -> None:
    """Test how well a file can be filled, and print the errors."""
    keep_compiled_programs()
    with committing() as commit:
        outputs.check_paths(settings, [settings], commit)
        if (path := settings.output) and format_of(path) == "npy":
            raise ValueError(f"{path}: the errors are a table. Write .csv, .xlsx or .parquet.")
        model = Store.open(settings.model).model if settings.stored else None
        given = read_input(settings, model)
        request = read_request(settings, given.bank, model)
        with paths.about(settings.source):
            result = Job(given.bank, request).evaluate(settings.pattern, settings.seed)
        commit.add(outputs.of_evaluation(settings, given, result))
    summary.say(settings, summary.what_was_read(settings.source, given.bank), result.warnings)
    by_gap = result.by_gap.xs("rmse", axis=1, level=1).to_string(float_format="{:.4g}".format)
    click.echo(
        f"{result}\nRMSE by the length of the gap in steps\n{by_gap}",
        err="-" in (path, settings.report),
    )


def run_fit(settings: Settings) -> None:
    """Learn a model, and write it."""
    keep_compiled_programs()
    with contextlib.ExitStack() as lock, committing() as commit:
        outputs.check_paths(settings, [settings], commit)
        model, found = _fit(*batches.history(settings, latest=True))
        (tables := Tables(settings)).add(found)
        lock.enter_context(paths.locked(settings.output))
        commit.add(tables.outputs())
        commit.add([(settings.output, functools.partial(write_model, model, None))])
    summary.say(settings, [f"Wrote {settings.output}."], [])


def _fit(settings: Settings, notes: list[str]) -> tuple[Model, dict[str, Any]]:
    given = read_input(settings, None)
    request = read_request(settings, given.bank, None)
    with paths.about(settings.source):
        job = fitting_job(given.bank, request)
        model = job.fit()
    found = {"rejected": job.rejected}
    if settings.screen or settings.changes:
        found["changes"] = job.health()[0]
    lines = [
        *summary.what_was_read(settings.source, given.bank),
        *summary.what_they_are(job.kinds(), given.bank.names),
        *summary.what_was_rejected(job.rejected),
        *summary.what_has_changed(found.get("changes", ())),
        *summary.what_was_learned(model, given.bank),
    ]
    summary.say(settings, lines, [*notes, *job.doubts()])
    return model, found
