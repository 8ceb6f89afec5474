"""Fill a run's tables one after the other, and hand all that comes of them to its commit."""

import dataclasses
import datetime
import hashlib
from typing import Any

import click

from lcrjax.command import outputs, paths, summary
from lcrjax.command.commit import Commit
from lcrjax.command.forecast import date_in_name, empty_day
from lcrjax.command.inputs import Input, read_input, read_request
from lcrjax.command.ledger import Ledger
from lcrjax.command.nightly import Store
from lcrjax.command.reports import Findings
from lcrjax.command.settings import Settings, steps_or_duration
from lcrjax.command.tables import Tables
from lcrjax.data.bank import Bank
from lcrjax.data.options import Blank
from lcrjax.imputation.alignment import start_of
from lcrjax.imputation.driver import Job
from lcrjax.imputation.results import Imputation
from lcrjax.model.fitted import Model
from lcrjax.reporting.annual import Years
from lcrjax.reporting.totals import period_starts

# The exit status of a doubtful night under --strict.
_DOUBTFUL = 3


@dataclasses.dataclass
class Filling:
    """One run of ``impute``.

    Attributes:
        commit: Takes the outputs.
        tables: Gathers those beside the fill.
        store: The model, if there is one before the tables are read.
        ledger: The totals, if they span files.
        in_turn: Whether the tables are the files of a folder.
        next_day: The day after the last table's.
    """

    commit: Commit
    tables: Tables
    store: Store | None
    ledger: Ledger | None = None
    in_turn: bool = False
    next_day: datetime.date | None = None
    _said: set[str] = dataclasses.field(default_factory=set, init=False)

    def fill(self, settings: Settings) -> None:
        """Fill one table."""
        given, empty = self._read(settings)
        bank, store = given.bank, self.store
        model = store.model_for(bank, settings.update) if store else None
        request = read_request(settings, bank, model)
        with paths.about(settings.source):
            if settings.totals:
                period_starts(bank, steps_or_duration(settings.every))  # to fail before the work
            years = Years.of(bank) if settings.annual else None
        outputs.check_room(settings, bank)
        self.tables.cover(bank, _passed(model, bank))
        with paths.about(settings.source):
            job = Job(bank, request)
        doubts = bank.warnings if empty else job.accepted.doubts
        if settings.strict and doubts:
            summary.say(settings, [], [f"{settings.source}: {doubt}" for doubt in doubts])
            click.echo("Nothing was written, and the model stays as it is.", err=True)
            raise click.exceptions.Exit(_DOUBTFUL)

        with paths.about(settings.source):
            max_gap = steps_or_duration(settings.max_gap)
            result = job.impute(max_gap, settings.coverage, settings.extrapolate)
            errors = job.evaluate() if settings.evaluate else None
            parts = self._side_tables(settings, bank, result)
        notes = result.warnings
        notes += years.notes if years else ()
        if store and not empty:
            notes += store.about(bank, request.rename)
            if settings.update or self.in_turn:
                passed_over = store.take(*job.arrival(), bank)
                notes += passed_over if settings.update else ()
        if store and settings.stored and settings.report:
            after = store.encode() if settings.update else store.content
            files = {"sha256_before": store.content, "sha256_after": after}
            given = given._replace(hashes={k: _sha256(content) for k, content in files.items()})

        lines = [
            *summary.what_was_read(settings.source, bank),
            *summary.what_they_are(job.kinds(), bank.names),
            *summary.what_was_filled(result),
            *(summary.what_is_faulty(result.health) if settings.screen else ()),
        ]
        if request.positions is not None and result.model:
            lines += summary.what_was_learned(result.model, bank)
        found = Findings(result, errors, lines, parts, doubts)
        self.commit.add(outputs.of_fill(settings, given, found))
        self.tables.add(parts)
        prefix = f"{settings.source}: " if self.in_turn else ""
        lines += str(errors).splitlines() if errors else ()
        summary.say(settings, lines, [prefix + note for note in notes if note not in self._said])
        self._said.update(notes)

    def _read(self, settings: Settings) -> tuple[Input, bool]:
        """Return a table, and whether it stands for a file without rows."""
        model = self.store.model if self.store else None
        date = datetime.date.fromisoformat(settings.date) if settings.date else None
        try:
            given, empty = read_input(settings, model), False
        except Blank:
            if model is None:
                raise
            date = date or date_in_name(settings.source, settings.date_order) or self.next_day
            given, empty = Input(empty_day(model, settings.source, date), ""), True
        line, times = given.bank.timeline, given.bank.times
        dated = line is not None and line.wall is not None
        if date and not (dated and times[0].date() <= date <= times[-1].date()):
            span = f"runs from {times[0]} to {times[-1]}" if dated else "has no dates"
            raise ValueError(f"{settings.source}: --date is {date}, but the table {span}.")
        if dated:
            self.next_day = (times[-1] + datetime.timedelta(hours=12)).date()
        return given, empty

    def _side_tables(self, settings: Settings, bank: Bank, result: Imputation) -> dict[str, Any]:
        """Return them by their option, and add what is to be said of them to the warnings."""
        parts, notes = {"rejected": result.rejected}, result.warnings
        every, coverage = steps_or_duration(settings.every), settings.coverage or 0.9
        if self.store or settings.screen or settings.changes:
            parts["changes"] = result.changes
            notes += summary.what_has_changed(result.changes)
        if self.ledger:
            notes += self.ledger.add(result._source)  # type: ignore[arg-type]
        elif settings.totals:
            parts["totals"] = result.totals(every, settings.how, coverage)
            notes += summary.about_periods(bank, every, settings.stored)
        if settings.annual:
            parts["annual"] = result.annual(coverage)
            notes += summary.about_volumes(parts["annual"])
        return parts


def _passed(model: Model | None, bank: Bank) -> int:
    """Return how many of a bank's steps a model has seen, unless the bank is its whole history."""
    start = start_of(model, bank) if model else None
    if model is None or start is None or start <= 0 <= start + bank.values.shape[1] - model.steps:
        return 0
    return max(int(model.steps) - start, 0)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
