"""Check and lay out the files that the commands write."""

import functools
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from lcrjax.atomic import is_stream
from lcrjax.command import paths, reports
from lcrjax.command.commit import Commit, Output
from lcrjax.command.inputs import Input
from lcrjax.command.settings import MODELS, TABLES, Settings
from lcrjax.command.urls import Url
from lcrjax.data import stamps, writing
from lcrjax.data.bank import Bank
from lcrjax.data.replacement import Rows, Span
from lcrjax.data.writing import check_cells, check_fits, distinct, write_table
from lcrjax.evaluation.scoring import Evaluation
from lcrjax.extras import require
from lcrjax.imputation.results import Flag, Imputation
from lcrjax.model.storage.files import holds_other
from lcrjax.plots.pictures import plot
from lcrjax.reporting.tables import label
from lcrjax.solvers.storage import encode_params

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")


def format_of(path: str) -> str:
    """Return the format of an output."""
    return "sql" if isinstance(path, Url) else writing.format_of(path)


def check_paths(settings: Settings, runs: list[Settings], commit: Commit) -> None:
    """Fail now if one of the files of these runs could not be written."""
    inputs = [("the input", source) for source in settings.sources]
    lists = {
        "--params": settings.params,
        "--reject": settings.reject,
        "--keep": settings.keep,
        "--settings": settings.settings,
        "--positions": settings.positions,
        "--graph": settings.graph,
        "--model": settings.model if settings.stored else None,
    }
    inputs += [(option, path) for option, path in lists.items() if path]
    inputs += [("--holidays", path) for path in settings.holidays]
    for run in runs:
        paths.check_outputs(inputs, run.outputs, run.overwrite and run.command == "impute")
        for option, path in run.outputs.items():
            with paths.about(path):
                if option[2:] in TABLES and format_of(path) == "npy":
                    raise ValueError(f"{option} writes a table. Use .csv, .xlsx or .parquet.")
                if option == "--flags" or (option == "--output" and run.command != "fit"):
                    format_of(path)
            commit.reserve(path)
    if settings.update:
        kept = {"--model": settings.model, "--update": paths.previous(settings.model)}
        paths.check_outputs(
            [*inputs[: len(settings.sources)], *settings.outputs.items()], kept, False
        )
        commit.reserve(settings.model)
    if settings.command == "fit" and not is_stream(path := settings.output) and holds_other(path):
        raise ValueError(
            f"{path} is no model, and --output would replace it. Name a file such as city.lcr."
        )
    if picture := settings.plot:
        if Path(picture).suffix[1:].lower() not in _PICTURES:
            raise ValueError(
                f"{picture}: its name gives no picture format. End it in .png, .svg or .pdf."
            )
        require("matplotlib", "Plotting").use("Agg")


def check_room(settings: Settings, bank: Bank) -> None:
    """Fail before the work if the output's format cannot hold the table."""
    output = settings.output
    if settings.coverage and format_of(output) == "npy":
        raise ValueError(f"{output}: an array has no room for intervals. Write .csv or .parquet.")
    columns, rows = len(bank.values), bank.shape[-1]
    if bank.layout["shape"] == "long":
        columns = list(bank.layout["roles"].values()).count("value")
        rows = bank.values.size // columns
    for path in filter(None, (output, settings.flags)):
        with paths.about(path):
            if isinstance(path, Url):
                rehearse(path, _as_rows(_sample(settings, bank, path), bank))
            else:
                check_fits(path, rows, columns * (3 if settings.coverage else 1) + 1)
    if format_of(output) in ("xlsx", "parquet") and "roles" in bank.layout:
        with paths.about(output):
            check_cells(output, bank.restore(bank.values))


def span_of(bank: Bank) -> Span:
    """Return the time that a bank's rows replace in a stored table."""
    if not (span := Span.of(bank)):
        raise ValueError("Stored rows are replaced by their dates. These have none.")
    return span


def rehearse(url: Url, rows: Rows) -> None:
    """Fail now if a database would refuse rows like these."""
    with paths.databases().connected(url.address, "trial") as connection:
        paths.databases().rehearse(connection, url.table, rows)


def _sample(settings: Settings, bank: Bank, path: str) -> pd.DataFrame:
    """Return rows like those of the fill or its flags, with every series and as wide as can be."""
    if path == settings.flags:
        table = _in_words(
            bank.restore_flags(np.full(bank.values.shape, Flag.EXTRAPOLATED, np.uint8))
        )
    else:
        table = bank.restore(np.nan_to_num(bank.values))
        table = _with_ends(table, [table, table] if settings.coverage else [], bank.layout)
    time = table.iloc[:, 0]
    return table[time.isin(time.iloc[[0, len(time) // 2, -1]])]


def of_fill(settings: Settings, given: Input, found: reports.Findings) -> list[Output]:
    """Return the writers of the filled table and of all that describes it."""
    result = found.result
    assert result
    writers = [_table(settings.output, _filled(result, settings.output), given.bank)]
    if path := settings.flags:
        writers.append(_table(path, _flags(result, path), given.bank))
    if path := settings.save_params:
        name = MODELS[0] if settings.stored else settings.model
        writers.append((path, lambda file: file.write(encode_params(result.params, name))))
    return writers + _extras(settings, given, found)


def of_evaluation(settings: Settings, given: Input, errors: Evaluation) -> list[Output]:
    """Return the writers of an evaluation."""
    path = settings.output
    writers = [_table(path, reports.flat(errors.by_series), given.bank)] if path else []
    return writers + _extras(settings, given, reports.Findings(None, errors))


def _table(path: str, table: Any, bank: Bank) -> Output:
    if isinstance(path, Url):
        return path, _as_rows(table, bank)
    return path, functools.partial(write_table, table, path)


def _as_rows(table: pd.DataFrame, bank: Bank) -> Rows:
    """Return a table in the layout of the input, whose first column is the time."""
    span = span_of(bank)
    titles = [title or "unnamed" for title in distinct(table.columns)]
    roles = dict(zip(titles, map(bank.layout["roles"].get, table.columns), strict=True))
    frame = table.set_axis(titles, axis=1).reset_index(drop=True)
    series = [title for title in titles[1:] if roles[title] == "series"]
    labels = [title for title in titles[1:] if roles[title] in ("id", "text")]
    labels = [title for title in labels if _is_one_name(frame[title])]
    return Rows(frame, series, titles[0], span, labels=labels)


def _is_one_name(cells: pd.Series) -> bool:
    """An export's date is the same in all its rows too, but it names no series."""
    constant = cells.nunique(dropna=False) == 1 and cells.notna().all()
    return constant and not stamps.parse(str(cells[0]))


def _as_table(result: Imputation, converted: Any, cells: Any, path: str) -> Any:
    """Return the layout of the input if the format has room for it, and else plain series."""
    if format_of(path) == "npy":
        return converted if isinstance(converted, np.ndarray) else cells
    if isinstance(converted, pd.DataFrame):
        return converted
    return pd.DataFrame(cells.T, columns=[label(name) for name in result._cells.names])


def _filled(result: Imputation, path: str) -> Any:
    cells = result._cells
    table = _as_table(result, result.filled, cells.filled, path)
    if cells.lower is None:
        return table
    ends = [
        _as_table(result, result.lower, cells.lower, path),
        _as_table(result, result.upper, cells.upper, path),
    ]
    return _with_ends(table, ends, result.layout)


def _with_ends(table: pd.DataFrame, ends: list[pd.DataFrame], layout: dict[str, Any]) -> Any:
    roles = layout.get("roles")
    measured = [not roles or roles.get(name) == "value" for name in table.columns]
    taken, parts = set(map(str, table.columns)), [table]

    def free(name: str) -> str:
        return free(f"{name}_") if name in taken else name

    for end, side in zip(ends, ("lower", "upper"), strict=False):
        parts.append(end.loc[:, measured].rename(columns=lambda n, side=side: free(f"{n}_{side}")))
    return pd.concat(parts, axis=1)


def _flags(result: Imputation, path: str) -> Any:
    table = _as_table(result, result.flags, result._cells.flags, path)
    return table if isinstance(table, np.ndarray) else _in_words(table)


def _in_words(flags: pd.DataFrame) -> pd.DataFrame:
    words = [flag.name.lower() for flag in Flag]
    columns = [
        pd.Categorical.from_codes(c, words) if c.dtype == np.uint8 else c for _, c in flags.items()
    ]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(flags.columns, axis=1)


def _extras(settings: Settings, given: Input, found: reports.Findings) -> list[Output]:
    def draw(file: IO[bytes]) -> None:
        # A font may lack some of a name's letters.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            figure = plot(found.result or found.errors)  # type: ignore[arg-type]
            figure.savefig(file, format=Path(settings.plot or "").suffix[1:].lower(), dpi=130)
        require("matplotlib.pyplot", "Plotting").close(figure)

    def describe(file: IO[bytes]) -> None:
        file.write(reports.report(settings, given, found))

    return [(path, w) for path, w in ((settings.plot, draw), (settings.report, describe)) if path]
