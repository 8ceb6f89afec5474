"""Show a command's options under the jobs that they serve."""

import click

#: The options of each section, in order. Any other comes first, under "Options".
SECTIONS = {
    "What to write": "output into flags report plot evaluate overwrite",
    "What to fill": "max-gap extrapolate coverage min max sum",
    "Totals and the annual table": "totals every how annual",
    "Faulty readings": "screen reject keep rejected changes",
    "Running every night": "model update strict date rename",
    "What else is known": "holidays covariates positions graph period",
    "The table's columns": "time series wide values kind angles transpose",
    "Its times": "freq timezone date-order time-format max-rows",
    "Its gaps": "missing quality min-quality good",
    "The file or database": "separator decimal encoding skip header sheet table query",
    "Solvers and their weights": "flip tune params save-params",
}


class Sectioned(click.Command):
    """A command whose help has ``SECTIONS``."""

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            option.opts[-1].lstrip("-"): record
            for option in self.get_params(context)
            if isinstance(option, click.Option) and (record := option.get_help_record(context))
        }
        sections = {
            title: [records.pop(name) for name in names.split() if name in records]
            for title, names in SECTIONS.items()
        }
        for title, own in ({"Options": list(records.values())} | sections).items():
            if own:
                with formatter.section(title):
                    formatter.write_dl(own)
