"""The tables beside the fill: totals, the annual table, rejections and changes of level."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.atomic import is_stream
from lcrjax.command import outputs, paths
from lcrjax.command.commit import Output
from lcrjax.command.reports import as_text
from lcrjax.command.settings import TABLES, Settings, steps_or_duration
from lcrjax.command.urls import Url
from lcrjax.data.bank import Bank
from lcrjax.data.gathering import gather
from lcrjax.data.margins import with_margins
from lcrjax.data.replacement import Rows, Span
from lcrjax.data.steps import duration
from lcrjax.data.writing import check_fits, write_table
from lcrjax.reporting.totals import full_sizes, period_starts, rest_of_days


def gathered_files(settings: Settings) -> list[str]:
    """Return the files in which the rows of many runs gather."""
    named = (settings.totals, settings.rejected, settings.changes) if settings.update else ()
    return [p for p in named if p and p != "-" and not (isinstance(p, Url) or is_stream(p))]


@dataclasses.dataclass
class Tables:
    """What a run has found in its files, and the series and the time that it has covered.

    Attributes:
        settings: The run's.
        parts: Each table's rows, file by file.
        names: The series.
        span: The time, if it has dates.
        judged: The part of it in which changes of level have been looked for.
    """

    settings: Settings
    parts: dict[str, list[pd.DataFrame]] = dataclasses.field(default_factory=dict)
    names: list[str] = dataclasses.field(default_factory=list)
    span: Span | None = None
    judged: Span | None = None

    def cover(self, bank: Bank, passed: int = 0) -> None:
        """Note a bank, of whose first steps a model has ``passed`` so many already.

        Fail now if a stored table would refuse its rows.
        """
        if not (stored := self._stored()):
            return
        span = outputs.span_of(bank)
        judged = span._replace(first=span.first + passed * span.step)
        self.span = span.joined(self.span or span)
        self.judged = judged.joined(self.judged or judged)
        self.names = list(dict.fromkeys([*self.names, *as_text(bank.names)]))
        for key, path in stored.items():
            with paths.about(path):
                rows = self._rows(key, self._sample(key, bank))
                if isinstance(path, Url):
                    outputs.rehearse(path, rows)
                elif os.path.exists(path) and key not in self.parts:
                    gather(Path(path).read_bytes(), rows)

    def add(self, found: dict[str, pd.DataFrame]) -> None:
        """Take in one file's tables, by their option."""
        for key, table in found.items():
            self.parts.setdefault(key, []).append(table.assign(series=as_text(table["series"])))

    def outputs(self) -> list[Output]:
        """Return those that were asked for."""
        found: list[Output] = []
        for key in TABLES:
            if path := getattr(self.settings, key):
                with paths.about(path):
                    found.append((path, self._content(key, path)))
        return found

    def _content(self, key: str, path: str) -> Any:
        parts = [part for part in self.parts[key] if len(part)] or self.parts[key][:1]
        table, kind = pd.concat(parts, ignore_index=True), outputs.format_of(path)
        if len(parts) > 1:  # files may overlap
            table = table.drop_duplicates(["series", "start"], ignore_index=True)
        if key == "rejected" and kind != "parquet":
            texts = [" ".join(f"{value:.15g}" for value in own) for own in table["values"]]
            table["values"] = pd.Series(texts, dtype=object)
        if isinstance(path, Url):
            return self._rows(key, table)
        if key == "rejected" and kind == "xlsx":
            table = _in_short_rows(table)
        if key in self._stored() and os.path.exists(path):
            table = gather(Path(path).read_bytes(), self._rows(key, table))
        check_fits(path, *table.shape)
        return functools.partial(write_table, table, path)

    def _stored(self) -> dict[str, str]:
        """Return the tables that keep the rows of earlier runs."""
        named = {key: getattr(self.settings, key) for key in TABLES}
        files = gathered_files(self.settings)
        return {key: path for key, path in named.items() if isinstance(path, Url) or path in files}

    def _rows(self, key: str, table: pd.DataFrame) -> Rows:
        span = self.judged if key == "changes" else self.span
        assert span
        table = table.astype({"series": object})
        if key == "annual":
            return Rows(table, ["series", "year"], None, span, self.names)
        period = None
        if key == "totals":
            every = steps_or_duration(self.settings.every)
            period = every * span.step if isinstance(every, int) else duration(every, "--every")[0]
        return Rows(table, ["series"], "start", span, self.names, period=period)

    def _sample(self, key: str, bank: Bank) -> pd.DataFrame:
        """Return rows with the keys that a table may get."""
        if key == "annual":
            return pd.DataFrame({"series": self.names, "year": bank.times[0].year})
        if key != "totals":
            return pd.DataFrame({"series": self.names, "start": bank.stamps[0]})
        every = steps_or_duration(self.settings.every)
        if self.settings.stored:
            bank = with_margins(bank, *rest_of_days(bank, every))
        starts = period_starts(bank, every)
        covered = np.diff(starts, append=len(bank.times)) / full_sizes(bank, every)
        periods = pd.DataFrame({"start": bank.stamps[starts], "covered": covered})
        return pd.DataFrame({"series": self.names}).merge(periods, how="cross")


def _in_short_rows(table: pd.DataFrame) -> pd.DataFrame:
    """A workbook's cell holds 32,767 characters, so a long run's values go on in more columns."""
    parts = table["values"].astype(object).str.findall(r"\S.{0,32000}(?= |$)")
    wide = pd.DataFrame(parts.tolist(), table.index).rename(
        columns=lambda i: "values" + f" {i + 1}" * (i > 0)
    )
    return table.drop(columns="values").join(wide) if len(table) else table
