"""The options of a run, by their names in the code. ``interface`` explains them."""

import contextlib
import dataclasses
import datetime
from pathlib import PurePath
from typing import Any

from lcrjax.command.urls import Url, is_url

MODELS = ("adaptive", "lcr", "lcr_2d", "lcr_vec", "circnnm", "ctnnm", "lkc", "qvc")

#: The options that write a table beside the fill.
TABLES = ("totals", "annual", "rejected", "changes")

Texts = tuple[str, ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """A command that lacks an option has its default here."""

    command: str
    sources: Texts
    settings: str | None = None
    # How to read the files.
    time: Texts = ()
    series: Texts = ()
    wide: bool = False
    values: Texts = ()
    transpose: bool = False
    missing: Texts = ()
    angles: Texts = ()
    time_format: str | None = None
    skip: int = 0
    freq: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    quality: str | None = None
    good: Texts = ()
    kinds: Texts = ()
    table: str | None = None
    query: str | None = None
    min_quality: float | None = None
    max_rows: int | None = None
    covariates: Texts = ()
    # The model.
    model: str = MODELS[0]
    screen: bool = False
    reject: str | None = None
    keep: str | None = None
    rename: Texts = ()
    holidays: Texts = ()
    positions: str | None = None
    graph: str | None = None
    period: int | None = None
    tune: bool = False
    params: str | None = None
    flip: bool = False
    sums: Texts = ()
    low: Texts = ()
    high: Texts = ()
    # The work.
    max_gap: str | None = None
    coverage: float | None = None
    extrapolate: bool = True
    date: str | None = None
    every: str = "1D"
    how: str = "sum"
    update: bool = False
    strict: bool = False
    evaluate: bool = False
    pattern: str = "gaps"
    seed: int = 0
    # What to write.
    output: str = ""
    into: str | None = None
    flags: str | None = None
    rejected: str | None = None
    totals: str | None = None
    annual: str | None = None
    changes: str | None = None
    report: str | None = None
    plot: str | None = None
    save_params: str | None = None
    overwrite: bool = False
    quiet: bool = False

    def __post_init__(self) -> None:
        if self.wide and self.series:
            raise ValueError("--wide and --series contradict each other. Pass one of them.")
        if self.flip and self.model not in MODELS[1:]:
            raise ValueError(
                "--flip is for the paper's models. Name one with --model, such as lcr_2d."
            )
        if self.update and not self.stored:
            raise ValueError(
                "--update needs a model's file. Write one with fit, and name it with --model."
            )
        if self.date:
            try:
                datetime.date.fromisoformat(self.date)
            except ValueError:
                raise ValueError(
                    f"--date takes a day such as 2024-01-31, got {self.date!r}."
                ) from None
        if self.strict and not self.stored:
            raise ValueError("--strict judges a night by a model's file. Name one with --model.")
        if (self.totals or self.annual) and self.model in MODELS[1:]:
            option = "--totals" if self.totals else "--annual"
            raise ValueError(f"{option} needs the default model, whose draws give the intervals.")

    @classmethod
    def of(cls, command: str, options: dict[str, Any]) -> "Settings":
        """Return the settings of a command line."""
        given = {name: value for name, value in options.items() if value is not None}
        given["sources"] = tuple(dict.fromkeys(given["sources"]))
        return cls(command=command, **given | _in_databases(command, given))

    @property
    def source(self) -> str:
        """The input, for a message."""
        return ", ".join(self.sources[:3]) + ", …" * (len(self.sources) > 3)

    @property
    def stored(self) -> bool:
        """Whether the model is a file."""
        return self.model not in MODELS

    @property
    def outputs(self) -> dict[str, str]:
        """The files to write, by their option."""
        named = {
            "--output": self.output or None,
            "--flags": self.flags,
            "--report": self.report,
            "--plot": self.plot,
            "--save-params": self.save_params,
            "--totals": self.totals,
            "--annual": self.annual,
            "--rejected": self.rejected,
            "--changes": self.changes,
        }
        return {option: path for option, path in named.items() if path is not None}

    def as_report(self) -> dict[str, Any]:
        """Return them as a report shows them, with a bound for all series as a number."""
        shown = vars(self) | {"source": self.source, "output": self.output or None}
        for key, ends in (("low", self.low), ("high", self.high)):
            with contextlib.suppress(ValueError):
                shown[key] = [float(end) for end in ends][-1] if ends else None
        return shown


def steps_or_duration(text: str | None) -> int | str | None:
    """Return a length that an option gives. A bare number counts steps."""
    return int(text) if text and text.isdigit() else text


def _in_databases(command: str, given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that name a place in a database. No other may hold a URL."""
    table, query, into, output = map(given.get, ("table", "query", "into", "output"))
    if table is not None and query is not None:
        raise ValueError("--table and --query contradict each other. Pass one of them.")
    if (table or query) and not any(map(is_url, given["sources"])):
        option = "--table" if table else "--query"
        raise ValueError(f"{option} needs a database's URL as input, such as sqlite:///counts.db.")
    found: dict[str, Any] = {
        "sources": tuple(Url(a, table, query) if is_url(a) else a for a in given["sources"])
    }
    for key in ("output", "flags", *TABLES) if command == "impute" else ():
        if is_url(value := given.get(key, "")):
            if not into:
                raise ValueError(f"--{key} is a database. Name the table to write with --into.")
            found[key] = Url(value, into if key == "output" else f"{into}_{key}")
        elif is_url(output) and value not in ("", "-") and not PurePath(value).suffix:
            found[key] = value if value.startswith("/") else Url(given["output"], value)
    if into and len(found) == 1:
        raise ValueError("--into needs a database's URL as output, such as sqlite:///counts.db.")
    for key in given.keys() - found.keys():
        if any(map(is_url, given[key] if isinstance(given[key], tuple) else [given[key]])):
            raise ValueError(f"--{key.replace('_', '-')} of {command} takes no URL.")
    return found
