"""The command's options. Nothing here loads JAX or pandas, so that help answers at once."""

import functools
import gc
import importlib
import os
from collections.abc import Callable
from typing import Any

import click
from click import option

from lcrjax import __version__
from lcrjax.command.defaults import GIVEN, load_settings
from lcrjax.command.ending import plain_ending
from lcrjax.command.sections import Sectioned
from lcrjax.command.settings import MODELS, Settings
from lcrjax.command.urls import without_secrets


def _model(context: click.Context, parameter: click.Parameter, value: str) -> str:
    if value not in MODELS and not os.path.isfile(value):
        raise click.BadParameter(f"{value!r} is no file, and none of {', '.join(MODELS)}.")
    return value


_READING = [
    click.argument("sources", metavar="FILE...", nargs=-1, required=True),
    option(
        "--settings",
        metavar="FILE",
        is_eager=True,
        callback=load_settings,
        help="A TOML file of options, which the command line overrides.",
    ),
    option("--time", multiple=True, metavar="COLUMN", help="The time, or each of its parts."),
    option(
        "--series", multiple=True, metavar="COLUMN", help="What names the sensor in a long table."
    ),
    option("--wide", is_flag=True, help="No column names the sensor: merge rows of one time."),
    option("--values", multiple=True, metavar="COLUMN", help="The measurements to fill."),
    option(
        "--transpose", is_flag=True, help="Sensors run down, times across. For .npy: time is first."
    ),
    option(
        "--missing",
        multiple=True,
        metavar="[NAME=]VALUE",
        help="A number or word that marks a gap.",
    ),
    option("--angles", multiple=True, metavar="COLUMN", help="Directions, to fill on the circle."),
    option("--time-format", metavar="PATTERN", help="How to read --time, such as '%Y %j %H%M'."),
    option(
        "--skip", type=click.IntRange(0), default=0, metavar="N", help="Title lines to pass over."
    ),
    option("--freq", metavar="STEP", help="The grid's step, such as 5min, 1d, 1month or B."),
    option("--timezone", metavar="ZONE", help="The zone of local times, such as Europe/Berlin."),
    option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/03."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    option("--separator", metavar="CHARACTER", help="What parts the cells; 'tab' for a tab."),
    option("--encoding", metavar="NAME", help="The text's encoding, such as cp1250."),
    option("--header", type=click.IntRange(0), metavar="ROW", help="The row of names; 0 for none."),
    option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    option("--table", metavar="NAME", help="The table to read, if FILE is a database's URL."),
    option("--query", metavar="SQL", help="A query to read in its place."),
    option(
        "--kind",
        "kinds",
        multiple=True,
        metavar="COLUMN=KIND",
        help="What a column is: measurement, meter, code, mark or id.",
    ),
    option(
        "--quality", metavar="COLUMN", help="Rows where this is 0, false or less become gaps..."
    ),
    option("--min-quality", type=float, help="...or, rows where it is below this..."),
    option("--good", multiple=True, metavar="MARK", help="...or, rows that hold none of these."),
    option("--max-rows", type=click.IntRange(1), help="Allow a grid of up to this many slots."),
    option(
        "--covariates",
        multiple=True,
        metavar="COLUMN",
        help="Columns that inform the fill, such as rain.",
    ),
    option("--screen/--no-screen", help="Find faulty readings, and treat them as gaps."),
    option(
        "--reject", metavar="FILE", help="Your own list of faulty readings: series, start, end."
    ),
    option("--keep", metavar="FILE", help="A like list of the readings that screening must keep."),
    option(
        "--rename",
        multiple=True,
        metavar="OLD=NEW",
        help="Carry a detector's history to its new name.",
    ),
    option(
        "--holidays",
        multiple=True,
        metavar="FILE|CODE",
        help="A file of dates, a date, or a country such as DE or DE-NW.",
    ),
    option(
        "--positions", metavar="FILE", help="Each name's milepost, or its latitude and longitude."
    ),
    option("--graph", metavar="FILE", help="Pairs of names that are neighbours, or a matrix."),
    option(
        "--sum", "sums", multiple=True, metavar="TOTAL=A+B", help="An identity that the fills obey."
    ),
    option(
        "--min",
        "low",
        multiple=True,
        metavar="[NAME=]VALUE",
        help="The least fill. Default: 0 if no value is negative.",
    ),
    option("--max", "high", multiple=True, metavar="[NAME=]VALUE", help="The greatest fill."),
    option(
        "--period", type=click.IntRange(2), metavar="STEPS", help="The length of the main cycle."
    ),
    option("--tune", is_flag=True, help="Learn the model's weights on held-out cells first."),
    option("--params", metavar="FILE", help="Load parameters that --save-params wrote."),
    option("-q", "--quiet", is_flag=True, help="Print no progress and no summary; warnings stay."),
]
_REJECTED = option(
    "--rejected", metavar="FILE", help="Write each rejection's span, reason and values."
)
_CHANGES = option("--changes", metavar="FILE", help="Write the lasting changes of level.")
_FILLING = [
    option(
        "--model",
        default="adaptive",
        callback=_model,
        metavar="FILE|NAME",
        help=f"A file that fit wrote, or one of {', '.join(MODELS)}.",
    ),
    option("--flip", is_flag=True, help="Mirror the axes, for the paper's models."),
    option(
        "--report",
        metavar="FILE",
        help="Write what was read and done: a page if it ends in .html, else JSON.",
    ),
    option("--plot", metavar="FILE", help="Draw the result, as .png, .svg or .pdf."),
    option("--overwrite", is_flag=True, help="Allow the output to replace the input."),
]


@functools.cache
def _jobs() -> Any:
    """Load JAX and pandas. Looking for garbage among their objects would only cost time."""
    gc.disable()
    try:
        return importlib.import_module("lcrjax.command.jobs")
    finally:
        gc.freeze()
        gc.enable()


def _all(options: list[Any]) -> Callable[[Any], Any]:
    return lambda function: functools.reduce(lambda f, o: o(f), reversed(options), function)


class _Discreet(click.Group):
    """Takes passwords out of every error, wherever on the line or in the settings they stood."""

    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        context.meta[GIVEN] = list(args)
        return super().parse_args(context, args)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except click.ClickException as error:
            error.message = without_secrets(error.message, context.meta[GIVEN])  # type: ignore[misc]
            raise


@click.group(
    cls=_Discreet,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="lcrjax")
def main() -> None:
    """Fill the gaps in sensor time series."""


@main.command(cls=Sectioned)
@option(
    "-o",
    "--output",
    required=True,
    metavar="FILE",
    help="The filled table; - for standard output, a database's URL, or a folder for each FILE.",
)
@option("--into", metavar="NAME", help="The table to write, if the output is a database's URL.")
@option(
    "--max-gap", metavar="LENGTH", help="Leave longer gaps empty: steps, or a duration such as 2h."
)
@option(
    "--coverage",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="Add NAME_lower and NAME_upper, which hold this share of the true values.",
)
@option("--flags", metavar="FILE", help="Write where each cell's value comes from.")
@option(
    "--extrapolate/--no-extrapolate",
    default=True,
    help="Whether to fill before a series' first reading and after its last.",
)
@_REJECTED
@_CHANGES
@option("--totals", metavar="FILE", help="Write each series' totals, with intervals.")
@option(
    "--every", default="1D", metavar="LENGTH", help="Their period: 1D (default), 1W, 1month, 1year."
)
@option("--how", type=click.Choice(["sum", "mean"]), default="sum", help="Sums (default) or means.")
@option("--annual", metavar="FILE", help="Write each year's AADT, design hour and factors.")
@option(
    "--update/--no-update",
    help="Let the model's file take in this data, and keep the one before as FILE.previous.",
)
@option(
    "--strict/--no-strict", help="If the night is doubtful, write nothing and exit with status 3."
)
@option(
    "--date", metavar="DAY", help="The day that this run is for, such as 2024-01-31, if it is one."
)
@option("--evaluate", is_flag=True, help="Also measure the error to expect, for the report.")
@option("--save-params", metavar="FILE", help="Write the model's parameters as JSON.")
@_all(_READING + _FILLING)
def impute(**options: Any) -> None:
    """Fill the gaps in FILE, and say what was done.

    FILE is CSV or TSV (gzipped too), Excel, Parquet, .npy or a database's URL; - is standard input.
    Several files are one table. The output's name picks its format. The layout is found from the
    file, and the options settle what it leaves open. Repeat an option to name several of a kind.
    """
    with plain_ending():
        _jobs().run_impute(Settings.of("impute", options))


@main.command(cls=Sectioned)
@option(
    "--pattern",
    type=click.Choice(
        ["gaps", "points", "faults", "days", "blackouts", "lost_days", "latest", "sensors"]
    ),
    default="gaps",
    help="Which cells to hide. Default: copies of the file's own gaps.",
)
@option("--seed", type=click.IntRange(0), default=0, help="Picks the hidden cells.")
@option("-o", "--output", metavar="FILE", help="Write the errors of each series as a table.")
@_all(_READING + _FILLING)
def evaluate(**options: Any) -> None:
    """Hide known cells of FILE, fill them, and print the errors beside three baselines."""
    with plain_ending():
        _jobs().run_evaluate(Settings.of("evaluate", options))


@main.command(cls=Sectioned)
@option("-o", "--output", required=True, metavar="FILE", help="The model, such as city.lcr.")
@_REJECTED
@_CHANGES
@_all(_READING)
def fit(**options: Any) -> None:
    """Learn a model from FILE, with which impute --model fills later files.

    The model remembers how the files are laid out, and every option but --screen, --reject and
    --keep.
    """
    with plain_ending():
        _jobs().run_fit(Settings.of("fit", options))
