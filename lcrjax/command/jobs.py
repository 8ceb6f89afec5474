"""What the two commands do, from their settings."""

import functools
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import click
import numpy as np
import pandas as pd

import lcrjax
from lcrjax.command import paths, telling
from lcrjax.command.cache import keep_compiled_programs
from lcrjax.command.ending import printable
from lcrjax.command.inputs import Settings, read_bounds, read_input
from lcrjax.data.bank import Bank
from lcrjax.data.writing import check_cells, check_fits, format_of, write_table
from lcrjax.extras import require
from lcrjax.imputation.procedure import Procedure
from lcrjax.imputation.results import Evaluation, Flag, Imputation
from lcrjax.plots.pictures import plot
from lcrjax.solvers.storage import encode_params, load_params

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")


def run_impute(settings: Settings) -> None:
    """Fill a file, and write what was asked for."""
    bank, procedure, digest = _prepare(settings)
    output, gap = settings["output"], settings["max_gap"]
    if settings["coverage"] and format_of(output) == "npy":
        raise ValueError(f"{output}: an array has no room for intervals. Write .csv or .parquet.")
    columns, rows = len(bank.values), bank.shape[-1]
    if bank.layout["shape"] == "long":
        columns = list(bank.layout["roles"].values()).count("value")
        rows = bank.values.size // columns
    for path in filter(None, (output, settings["flags"])):
        with paths.about(path):
            check_fits(path, rows, columns * (3 if settings["coverage"] else 1) + 1)
    if format_of(output) in ("xlsx", "parquet") and "roles" in bank.layout:
        with paths.about(output):
            check_cells(output, bank.dress(bank.values))
    with paths.about(settings["source"]):
        result = procedure.impute(int(gap) if gap and gap.isdigit() else gap, settings["coverage"])

    writers = [_table(output, _filled(result, output))]
    if path := settings["flags"]:
        writers.append(_table(path, _flags(result, path)))
    if path := settings["save_params"]:
        writers.append(
            (path, lambda file: file.write(encode_params(result.params, settings["model"])))
        )
    facts = {
        "sha256": digest,
        "params": result.params,
        "warnings": result.warnings,
        "series": result.summary,
    }
    paths.write_all(writers + _extras(settings, bank, result, facts))
    lines = [*telling.what_was_read(settings["source"], bank), *telling.what_was_filled(result)]
    _say(
        settings,
        [*lines, f"Wrote {'standard output' if output == '-' else output}."],
        result.warnings,
    )


def run_evaluate(settings: Settings) -> None:
    """Test how well a file can be filled, and print the errors."""
    bank, procedure, digest = _prepare(settings)
    if (path := settings["output"]) and format_of(path) == "npy":
        raise ValueError(f"{path}: the errors are a table. Write .csv, .xlsx or .parquet.")
    with paths.about(settings["source"]):
        result = procedure.evaluate(settings["pattern"], settings["seed"])
    writers = [_table(path, telling.flat(result.by_series))] if path else []
    facts = {"sha256": digest} | vars(result) | {"overall": result.overall.rename_axis("method")}
    paths.write_all(writers + _extras(settings, bank, result, facts))
    _say(settings, telling.what_was_read(settings["source"], bank), result.warnings)
    by_gap = result.by_gap.xs("rmse", axis=1, level=1).to_string(float_format="{:.4g}".format)
    click.echo(
        f"{result}\nRMSE by the length of the gap in steps\n{by_gap}",
        err="-" in (path, settings["report"]),
    )


def _prepare(settings: Settings) -> tuple[Bank, Procedure, str]:
    """Check every path, and then read the input."""
    _check(settings)
    keep_compiled_programs()
    name = settings["model"]
    params = load_params(settings["params"], model=name) if settings["params"] else {}
    params |= {"flip": True} if settings["flip"] else {}
    bank, digest = read_input(settings)
    procedure = Procedure(
        bank,
        model=getattr(lcrjax, name),
        params=params,
        tune=settings["tune"],
        bounds=read_bounds(settings, bank),
        period=settings["period"],
        progress=False if settings["quiet"] else None,
    )
    return bank, procedure, digest


def _check(settings: Settings) -> None:
    if settings["wide"] and settings["series"]:
        raise ValueError("--wide and --series contradict each other. Pass one of them.")
    if settings["flip"] and settings["model"] == "adaptive":
        raise ValueError("--flip is for the paper's models. Name one with --model, such as lcr_2d.")
    keys = [
        key
        for key in ("output", "flags", "report", "plot", "save_params")
        if settings.get(key) is not None
    ]
    inputs = [("the input", source) for source in settings["sources"]]
    inputs += [("--params", settings["params"])] if settings["params"] else []
    overwrite = settings["overwrite"] and "pattern" not in settings
    paths.check_outputs(
        inputs, {f"--{key.replace('_', '-')}": settings[key] for key in keys}, overwrite
    )
    for key in {"output", "flags"}.intersection(keys):
        with paths.about(settings[key]):
            format_of(settings[key])
    if path := settings["plot"]:
        if Path(path).suffix[1:].lower() not in _PICTURES:
            raise ValueError(
                f"{path}: its name gives no picture format. End it in .png, .svg or .pdf."
            )
        require("matplotlib", "Plotting").use("Agg")


def _table(path: str, table: pd.DataFrame | np.ndarray) -> tuple[str, paths.Writer]:
    return path, functools.partial(write_table, table, path)


def _as_table(result: Imputation, dressed: Any, cells: Any, path: str) -> Any:
    """Return the layout of the input if the format has room for it, and else plain series."""
    if format_of(path) == "npy":
        return dressed if isinstance(dressed, np.ndarray) else cells
    if isinstance(dressed, pd.DataFrame):
        return dressed
    return pd.DataFrame(cells.T, columns=[telling.label(name) for name in result._cells.names])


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


def _extras(
    settings: Settings, bank: Bank, result: Imputation | Evaluation, facts: dict[str, Any]
) -> list[tuple[str, paths.Writer]]:
    def draw(file: IO[bytes]) -> None:
        with warnings.catch_warnings(
            action="ignore", category=UserWarning
        ):  # glyphs that a font lacks
            plot(result).savefig(file, format=Path(settings["plot"]).suffix[1:].lower(), dpi=130)

    def describe(file: IO[bytes]) -> None:
        file.write(telling.report(settings, bank, facts))

    return [
        (settings[key], write)
        for key, write in (("plot", draw), ("report", describe))
        if settings[key]
    ]


def _say(settings: Settings, lines: Iterable[str], doubts: list[str]) -> None:
    for line in [*(() if settings["quiet"] else lines), *(f"Warning: {doubt}" for doubt in doubts)]:
        click.echo(printable(line), err=True)
