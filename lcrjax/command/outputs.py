"""Check and lay out the files that the commands write."""

import functools
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from lcrjax.atomic import is_stream
from lcrjax.command import paths, reports
from lcrjax.command.inputs import Input
from lcrjax.command.nightly import previous
from lcrjax.command.settings import MODELS, TABLES, Settings
from lcrjax.command.urls import Url
from lcrjax.data import writing
from lcrjax.data.bank import Bank
from lcrjax.data.writing import check_cells, check_fits, write_table
from lcrjax.evaluation.scoring import Evaluation
from lcrjax.extras import require
from lcrjax.imputation.results import Flag, Imputation
from lcrjax.model.storage import holds_other
from lcrjax.plots.pictures import plot
from lcrjax.reporting.tables import label
from lcrjax.solvers.storage import encode_params

Writers = list[tuple[str, paths.Writer]]

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")


def format_of(path: str) -> str:
    """Return the format of an output."""
    return "sql" if isinstance(path, Url) else writing.format_of(path)


def check_paths(settings: Settings, runs: list[Settings]) -> None:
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
    if settings.update:
        kept = {"--model": settings.model, "--update": previous(settings.model)}
        paths.check_outputs(
            [*inputs[: len(settings.sources)], *settings.outputs.items()], kept, False
        )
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
                if not bank.timeline or bank.timeline.wall is None:
                    raise ValueError(
                        "Rows in a database are replaced by their dates. These have none."
                    )
                continue
            check_fits(path, rows, columns * (3 if settings.coverage else 1) + 1)
    if format_of(output) in ("xlsx", "parquet") and "roles" in bank.layout:
        with paths.about(output):
            check_cells(output, bank.restore(bank.values))


def of_fill(settings: Settings, given: Input, found: reports.Findings) -> Writers:
    """Return the writers of the filled table and of all that describes it."""
    result = found.result
    assert result
    roles = result.layout.get("roles", {})
    writers = [_table(settings.output, _filled(result, settings.output), roles)]
    if path := settings.flags:
        writers.append(_table(path, _flags(result, path), roles))
    if path := settings.save_params:
        name = MODELS[0] if settings.stored else settings.model
        writers.append((path, lambda file: file.write(encode_params(result.params, name))))
    return writers + _extras(settings, given, found)


def of_evaluation(settings: Settings, given: Input, errors: Evaluation) -> Writers:
    """Return the writers of an evaluation."""
    path = settings.output
    writers = [_table(path, reports.flat(errors.by_series))] if path else []
    return writers + _extras(settings, given, reports.Findings(None, errors))


def tables(settings: Settings, parts: dict[str, Any]) -> Writers:
    """Return the writers of the tables beside the fill, as far as they were asked for."""
    writers = []
    for key in TABLES:
        if not (path := getattr(settings, key)):
            continue
        table = parts[key].assign(series=reports.as_text(parts[key]["series"]))
        if key == "rejected" and format_of(path) != "parquet":
            table["values"] = [" ".join(f"{v:.15g}" for v in own) for own in table["values"]]
        if key == "rejected" and format_of(path) == "xlsx":
            table = _in_short_rows(table)
        if format_of(path) == "xlsx":
            with paths.about(path):
                check_fits(path, *table.shape)
        writers.append(_table(path, table, {"series": "series"}, time=1))
    return writers


def _in_short_rows(table: pd.DataFrame) -> pd.DataFrame:
    """A workbook's cell holds 32,767 characters, so a long run's values go on in more columns."""
    parts = table["values"].astype(object).str.findall(r"\S.{0,32000}(?= |$)")
    wide = pd.DataFrame(parts.tolist(), table.index).rename(
        columns=lambda i: "values" + f" {i + 1}" * (i > 0)
    )
    return table.drop(columns="values").join(wide) if len(table) else table


def _table(
    path: str, table: Any, roles: dict[Any, str] | None = None, time: int = 0
) -> tuple[str, paths.Writer]:
    """A database needs the columns' ``roles``, and the position of the ``time``."""
    if not isinstance(path, Url):
        return path, functools.partial(write_table, table, path)
    kept = {"series": "series", "id": "id", "text": "id"}
    keys = {name: kept[role] for name, role in (roles or {}).items() if role in kept}
    keys[table.columns[time]] = "time"
    return path, functools.partial(paths.databases().write_rows, table, path.table, keys)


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
    roles, parts = result.layout.get("roles"), [table]
    for end in ("lower", "upper"):
        own = _as_table(result, getattr(result, end), getattr(cells, end), path)
        parts.append(
            own.loc[:, [not roles or roles.get(n) == "value" for n in own.columns]].add_suffix(
                f"_{end}"
            )
        )
    return pd.concat(parts, axis=1)


def _flags(result: Imputation, path: str) -> Any:
    table = _as_table(result, result.flags, result._cells.flags, path)
    if isinstance(table, np.ndarray):
        return table
    words = [flag.name.lower() for flag in Flag]
    columns = [
        pd.Categorical.from_codes(c, words) if c.dtype == np.uint8 else c for _, c in table.items()
    ]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(table.columns, axis=1)


def _extras(settings: Settings, given: Input, found: reports.Findings) -> Writers:
    def draw(file: IO[bytes]) -> None:
        # A font may lack some of a name's letters.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            figure = plot(found.result or found.errors)  # type: ignore[arg-type]
            figure.savefig(file, format=Path(settings.plot or "").suffix[1:].lower(), dpi=130)
        require("matplotlib.pyplot", "Plotting").close(figure)

    def describe(file: IO[bytes]) -> None:
        file.write(reports.report(settings, given, found))

    return [(path, w) for path, w in ((settings.plot, draw), (settings.report, describe)) if path]
