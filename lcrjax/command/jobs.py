"""What the three commands do, from their settings."""

import contextlib
import dataclasses
import functools
import hashlib
import operator
from collections.abc import Iterable
from typing import Any

import click
import numpy as np
import pandas as pd

from lcrjax.command import batches, outputs, paths, summary
from lcrjax.command.cache import keep_compiled_programs
from lcrjax.command.ending import printable
from lcrjax.command.inputs import Input, read_input, read_request
from lcrjax.command.ledger import Ledger
from lcrjax.command.nightly import Store, empty_day, locked, previous
from lcrjax.command.reports import Findings
from lcrjax.command.settings import Settings, steps_or_duration
from lcrjax.data.bank import Bank
from lcrjax.data.options import Blank
from lcrjax.data.writing import format_of
from lcrjax.imputation.alignment import start_of
from lcrjax.imputation.driver import Job, fitting_job
from lcrjax.imputation.renaming import rename_model
from lcrjax.imputation.request import Request
from lcrjax.imputation.results import Imputation
from lcrjax.model.fitted import Model
from lcrjax.model.storage import write_model
from lcrjax.reporting.annual import Years
from lcrjax.reporting.totals import period_starts

# The exit status of a doubtful night under --strict.
_DOUBTFUL = 3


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
        parts, ledger = [], Ledger()
        if path == "adaptive":
            model, found = _fit(*batches.history(settings, latest=False))
            store, parts = Store(model), [{key: found[key] for key in found.keys() - {"rejected"}}]
            learned: Any = {"positions": None, "graph": None, "tune": False, "params": None}
            runs = [dataclasses.replace(run, **learned) for run in runs]
        if store and settings.totals:
            runs = batches.in_order_of_time(runs, store.model)
        parts += [_fill(run, store, ledger) for run in runs]
        whole = {
            key: pd.concat(own).drop_duplicates(["series", "start"], ignore_index=True)
            for key in ("rejected", "changes")
            if (own := [part[key] for part in parts if key in part])
        }
        if settings.totals:
            whole["totals"] = ledger.table(settings.how, settings.coverage or 0.9)
        paths.write_all(outputs.tables(settings, whole))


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
    model, found = _fit(*batches.history(settings, latest=True))
    writers = [(settings.output, functools.partial(write_model, model, None))]
    with locked(settings.output):
        paths.write_all([*writers, *outputs.tables(settings, found)])
    _say(settings, [f"Wrote {settings.output}."], [])


def _fit(settings: Settings, notes: list[str]) -> tuple[Model, dict[str, Any]]:
    given = read_input(settings, None)
    request = read_request(settings, given.bank, None)
    with paths.about(settings.source):
        job = fitting_job(given.bank, request)
        model = job.fit()
    found = {"rejected": job.rejected} | (
        {"changes": job.health()[0]} if settings.screen or settings.changes else {}
    )
    lines = [
        *summary.what_was_read(settings.source, given.bank),
        *summary.what_they_are(job.kinds(), given.bank.names),
        *summary.what_was_rejected(job.rejected),
        *summary.what_has_changed(found.get("changes", ())),
        *summary.what_was_learned(model, given.bank),
    ]
    _say(settings, lines, [*notes, *job.doubts()])
    return model, found


def _fill(settings: Settings, store: Store | None, ledger: Ledger | None = None) -> dict[str, Any]:
    """Fill one table and write it. With a ``ledger``, return the tables that span files instead."""
    try:
        given, empty = read_input(settings, store.model if store else None), False
    except Blank:
        if store is None:
            raise
        given, empty = Input(empty_day(store.model, settings.source), ""), True
    bank, every = given.bank, steps_or_duration(settings.every)
    model = store.model_for(bank, settings.update) if store else None
    request = read_request(settings, bank, model)
    outputs.check_room(settings, bank)
    with paths.about(settings.source):
        if settings.totals:
            period_starts(bank, every)  # to fail before the work
        years = Years.of(bank) if settings.annual else None
        job = Job(bank, request)
    doubts = bank.warnings if empty else job.accepted.doubts
    if settings.strict and doubts:
        _say(settings, [], [f"{settings.source}: {doubt}" for doubt in doubts])
        click.echo("Nothing was written, and the model stays as it is.", err=True)
        raise click.exceptions.Exit(_DOUBTFUL)
    with paths.about(settings.source):
        result = job.impute(
            steps_or_duration(settings.max_gap), settings.coverage, settings.extrapolate
        )
        errors = job.evaluate() if settings.evaluate else None
        parts, notes = {"rejected": result.rejected}, result.warnings
        if store or settings.screen or settings.changes:
            parts["changes"] = result.changes
            notes.extend(summary.what_has_changed(result.changes))
        if settings.totals and ledger and model:
            sums = functools.partial(_sums, settings, request, job, result, ledger)
            notes.extend(ledger.add(bank, start_of(model, bank) or 0, sums))
        elif settings.totals:
            parts["totals"] = result.totals(every, settings.how, settings.coverage or 0.9)
            notes.extend(summary.about_periods(bank, every))
        if years:
            parts["annual"] = result.annual(settings.coverage or 0.9)
            notes.extend(years.notes)
    writers: list[tuple[str, paths.Writer]] = []
    if store and not empty:
        notes.extend(
            store.about(
                rename_model(store.model, request.rename) if request.rename else store.model, bank
            )
        )
        if settings.update or ledger:
            notes.extend(store.take(*job.arrival(), bank) * settings.update)
    if store and settings.stored:
        before, after = (
            store.content,
            store.encode() if settings.update and not empty else store.content,
        )
        hashes = (hashlib.sha256(content).hexdigest() for content in (before, after))
        given = given._replace(
            hashes=dict(zip(("sha256_before", "sha256_after"), hashes, strict=True))
        )
        if after != before:
            # It comes first, so it is replaced last: a night that fails can run again.
            files = (settings.model, after), (previous(settings.model), before)
            writers = [(path, operator.methodcaller("write", content)) for path, content in files]
    lines = [
        *summary.what_was_read(settings.source, bank),
        *summary.what_they_are(job.kinds(), bank.names),
        *summary.what_was_filled(result),
    ]
    lines += summary.what_is_faulty(result.health) if settings.screen else ()
    if request.positions is not None and result.model:
        lines += summary.what_was_learned(result.model, bank)
    lines += [f"Updated {settings.model}."] * bool(writers)
    writers += outputs.of_fill(settings, given, Findings(result, errors, lines, parts, doubts))
    paths.write_all(writers + ([] if ledger else outputs.tables(settings, parts)))
    name = "standard output" if settings.output == "-" else settings.output
    lines += [*(str(errors).splitlines() if errors else ()), f"Wrote {name}."]
    _say(settings, lines, [f"{settings.source}: " * bool(ledger) + note for note in notes])
    return parts


def _sums(
    settings: Settings,
    request: Request,
    job: Job,
    result: Imputation,
    ledger: Ledger,
    hole: Bank | None,
    skip: np.ndarray,
) -> pd.DataFrame:
    """Return the sums of a job's table, or of the hole before it."""
    if hole:
        job = Job(hole, dataclasses.replace(request, screen=False, reject=None, keep=None))
        result = job.impute(steps_or_duration(settings.max_gap))
    return job.sums(result._cells.filled, steps_or_duration(settings.every), skip, ledger.origin)


def _say(settings: Settings, lines: Iterable[str], doubts: list[str]) -> None:
    for line in [*(() if settings.quiet else lines), *(f"Warning: {doubt}" for doubt in doubts)]:
        click.echo(printable(line), err=True)
