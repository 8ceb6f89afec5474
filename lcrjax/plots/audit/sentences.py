"""Say in plain words what was published, and how far it can be trusted."""

from collections.abc import Iterator

import numpy as np

from lcrjax.evaluation.scoring import Evaluation
from lcrjax.imputation.results import Cells
from lcrjax.plots.audit.run import Run, many, rounded
from lcrjax.reporting.tables import percent

# With at most this many quantities at each place, each has a sentence on its error.
_QUANTITIES = 6


def scope(run: Run) -> str:
    """Name the detectors and the time that the data covers."""
    (count, steps), line = run.bank.values.shape, run.bank.timeline
    if not line:
        return f"{many(count, 'detector')} over {many(steps, 'step')}. The data has no times."
    first, last = run.when([0, steps - 1])
    zone = f" ({line.zone})" if line.zone else ""
    return f"{many(count, 'detector')} from {first} to {last}{zone}, in steps of {line.step}."


def published(run: Run, cells: Cells) -> Iterator[str]:
    """Yield sentences about the output's values."""
    total = {key: int(counts.sum()) for key, counts in cells.outcomes.items()}
    said = {key: f"{n:,} ({percent(n / cells.filled.size)})" for key, n in total.items()}
    yield (
        f"Of the output's {cells.filled.size:,} cells, {said['observed']} are readings as they "
        f"came, {said['filled']} are filled by the model, and {said['empty']} are empty."
    )
    if rejected := cells.counts["rejected"].sum():
        filled = sum(np.isfinite(cells.filled[r.row, r.steps]).sum() for r in cells.rejections)
        places = many(np.count_nonzero(cells.counts["rejected"]), "detector")  # type: ignore[arg-type]
        yield (
            f"{many(rejected, 'reading')} of {places} {'was' if rejected == 1 else 'were'} "
            f"rejected: {filled:,} count among the filled cells, and {rejected - filled:,} among "
            "the empty ones."
        )
    if not run.screened:
        yield "The readings were not screened, so a faulty one may be published as it came."
    elif not rejected:
        yield "Screening found no faulty reading."


def trust(run: Run) -> Iterator[str]:
    """Yield sentences about the error to expect, and about the intervals."""
    if run.errors:
        yield from _errors(run, run.errors)
    else:
        yield "The error of the fills was not measured in this run. --evaluate measures it."
    have = {
        "filled cell": run.result and run.result._cells.lower is not None,
        "total" if run.how == "sum" else "mean": run.totals is not None,
        "annual figure": run.annual is not None,
    }
    if things := [thing for thing, given in have.items() if given]:
        yield (
            f"Each {' and each '.join(things)} has an interval that should hold the true value "
            f"{100 * run.coverage:g} times in 100. It does not cover errors in the readings."
        )


def _errors(run: Run, errors: Evaluation) -> Iterator[str]:
    yield f"To test the fills, {errors.cells:,} known readings were hidden and filled again."
    mae, names = run.mean_errors(), run.bank.names
    values = [name for name, role in run.bank.layout.get("roles", {}).items() if role == "value"]
    quantities = np.full(len(names), "", object)
    if run.bank.layout.get("shape") == "long" and len(values) <= _QUANTITIES:
        quantities[:] = [str(name[-1] if len(values) > 1 else values[0]) for name in names]
    for quantity in dict.fromkeys(quantities):
        if not len(rows := np.flatnonzero((quantities == quantity) & np.isfinite(mae))):
            continue
        level = np.median(np.nanmean(run.bank.values[rows], 1))
        spread = (
            f" Nine detectors in ten erred by {rounded(np.quantile(mae[rows], 0.9), 2)} or less."
        )
        yield (
            f"The median detector's fills were off by about {rounded(np.median(mae[rows]), 2)} "
            f"{_unit(run, rows, quantity)} on average, beside a typical reading of "
            f"{rounded(level, 2)}." + spread * (len(rows) >= 10)
        )
    overall = errors.overall.loc["lcrjax", "mae"]
    if np.isfinite(mae).any() and overall > 2 * np.nanmedian(mae):
        each = errors.by_series
        # A detector counts as much as it has gaps to fill.
        gaps = (
            run.result._cells.outcomes["filled"] if run.result else np.isnan(run.bank.values).sum(1)
        )
        worst = int(np.nan_to_num(each["lcrjax", "mae"].to_numpy() * (gaps + 1)).argmax())
        yield (
            f"All cells together err by {rounded(overall)}, since a few detectors err far more "
            f"than the rest. Most of all {run.names[worst]} does, by "
            f"{rounded(each['lcrjax', 'mae'].iloc[worst])} on average."
        )


def _unit(run: Run, rows: np.ndarray, quantity: str) -> str:
    """No file names its unit. Whole numbers that are low at times are taken for counts."""
    some = run.bank.values[rows[:: len(rows) // 50 + 1]]
    low, usual = np.nanquantile(some, [0.1, 0.6], 1)
    whole = np.mean(run.bank.decimals[rows] == 0) > 0.5 and run.how == "sum"
    if whole and np.mean((low >= 0) & (2 * low <= usual)) > 0.5 and (line := run.bank.timeline):
        step = {"1 h": "hour", "1 d": "day"}.get(line.step, line.step)
        return f"counts per {step}" + f" in “{quantity}”" * bool(quantity)
    return f"in the unit of “{quantity}”" if quantity else "in the unit of the readings"
