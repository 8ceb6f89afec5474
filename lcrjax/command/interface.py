"""The command's options. Nothing here loads JAX or pandas, so that help answers at once."""

import contextlib
from collections.abc import Callable
from typing import Any

import click
from click import option

from lcrjax import __version__
from lcrjax.command.ending import plain_ending

MODELS = ("adaptive", "lcr", "lcr_2d", "lcr_vec", "circnnm", "ctnnm", "lkc", "qvc")

_SHARED = [
    click.argument("sources", metavar="FILE...", nargs=-1, required=True),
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
    option("--quality", metavar="COLUMN", help="Rows where this is 0 or less become gaps..."),
    option("--min-quality", type=float, help="...or, rows where it is below this."),
    option("--max-rows", type=click.IntRange(1), help="Allow a grid of up to this many slots."),
    option(
        "--min",
        "low",
        multiple=True,
        metavar="[NAME=]VALUE",
        help="The least fill. Default: 0 if no value is negative.",
    ),
    option("--max", "high", multiple=True, metavar="[NAME=]VALUE", help="The greatest fill."),
    option("--model", type=click.Choice(MODELS), default="adaptive", show_default=True),
    option("--flip", is_flag=True, help="Mirror the axes, for the paper's models."),
    option(
        "--period", type=click.IntRange(2), metavar="STEPS", help="The length of the main cycle."
    ),
    option("--tune", is_flag=True, help="Learn the model's weights on held-out cells first."),
    option("--params", metavar="FILE", help="Load parameters that --save-params wrote."),
    option(
        "--report", metavar="FILE", help="Write the version, every setting and the counts as JSON."
    ),
    option("--plot", metavar="FILE", help="Draw the result, as .png, .svg or .pdf."),
    option("--overwrite", is_flag=True, help="Allow the output to replace the input."),
    option("-q", "--quiet", is_flag=True, help="Print no progress and no summary; warnings stay."),
]


def _shared(function: Callable[..., None]) -> Callable[..., None]:
    for decorate in reversed(_SHARED):
        function = decorate(function)
    return function


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="lcrjax")
def main() -> None:
    """Fill the gaps in sensor time series."""


@main.command()
@option(
    "-o", "--output", required=True, metavar="FILE", help="The filled table; - for standard output."
)
@option(
    "--max-gap", metavar="LENGTH", help="Leave longer gaps empty: steps, or a duration such as 2h."
)
@option(
    "--coverage",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="Add NAME_lower and NAME_upper, which hold this share of the true values.",
)
@option("--flags", metavar="FILE", help="Write where each cell's value comes from.")
@option("--save-params", metavar="FILE", help="Write the model's parameters as JSON.")
@_shared
def impute(**settings: Any) -> None:
    """Fill the gaps in FILE, and say what was done.

    FILE is CSV or TSV (gzipped too), Excel, Parquet or .npy; - is standard input. Several files are
    one table. The output's name picks its format. The layout is found from the file, and the
    options settle what it leaves open. Repeat an option to name several columns or values.
    """
    with plain_ending():
        from lcrjax.command.jobs import run_impute

        run_impute(_settings(settings))


@main.command()
@option(
    "--pattern",
    type=click.Choice(["gaps", "points", "faults", "days", "blackouts", "lost_days", "latest"]),
    default="gaps",
    help="Which cells to hide. Default: copies of the file's own gaps.",
)
@option("--seed", type=click.IntRange(0), default=0, help="Picks the hidden cells.")
@option("-o", "--output", metavar="FILE", help="Write the errors of each series as a table.")
@_shared
def evaluate(**settings: Any) -> None:
    """Hide known cells of FILE, fill them, and print the errors beside three baselines."""
    with plain_ending():
        from lcrjax.command.jobs import run_evaluate

        run_evaluate(_settings(settings))


def _settings(given: dict[str, Any]) -> dict[str, Any]:
    """Give one file or one bound as itself, which is how a report shows them."""
    given["sources"] = list(dict.fromkeys(given["sources"]))
    given["source"] = ", ".join(given["sources"][:3]) + ", …" * (len(given["sources"]) > 3)
    for key in ("low", "high"):
        with contextlib.suppress(ValueError):
            given[key] = [float(value) for value in given[key]][-1] if given[key] else None
    return given
