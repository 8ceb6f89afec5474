"""Record what was read and done, as JSON or as a page."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lcrjax import __version__
from lcrjax.command.inputs import Input
from lcrjax.command.settings import Settings, steps_or_duration
from lcrjax.command.summary import what_has_changed, what_was_read
from lcrjax.core.runs import runs
from lcrjax.data.bank import Bank
from lcrjax.data.stamps import HOUR
from lcrjax.data.writing import texts
from lcrjax.evaluation.scoring import Evaluation
from lcrjax.imputation.results import Imputation
from lcrjax.plots.audit.page import page
from lcrjax.plots.audit.run import Run
from lcrjax.reporting.tables import label, labels_at, times_at
from lcrjax.reporting.totals import period_starts
from lcrjax.solvers.storage import plain


class Findings(NamedTuple):
    """What a run has to report. ``tables`` are those beside the fill, by their option."""

    result: Imputation | None
    errors: Evaluation | None
    lines: Sequence[str] = ()
    tables: Mapping[str, Any] = {}
    doubts: Sequence[str] = ()


def report(settings: Settings, given: Input, found: Findings) -> bytes:
    """Return the file of ``--report``. New keys leave the JSON's version as it is."""
    if (settings.report or "").lower().endswith((".html", ".htm")):
        return _page(settings, given, found)
    result, errors = found[:2]
    bank = given.bank
    facts = {"format": "lcrjax-report", "version": 1, "lcrjax_version": __version__}
    facts |= {"settings": settings.as_report(), "layout": bank.layout, "sha256": given.digest}
    facts |= {"model": given.hashes} if given.hashes else {}
    scores = errors and vars(errors) | {"overall": errors.overall.rename_axis("method")}
    if result is None:
        facts |= scores or {}
    else:
        facts |= {"params": result.params, "warnings": result.warnings, "series": result.summary}
        facts |= {"evaluation": scores} if scores else {}
        row, start, length = _outages(bank)
        ends = (times_at(bank.stamps, step) for step in (start, start + length - 1))
        log = dict(zip(("start", "end"), ends, strict=True), steps=length)
        facts["outages"] = _records(pd.DataFrame({"series": labels_at(bank.names, row)} | log))
        facts["changes"] = _records(result.changes)
        facts["health"] = _records(result.health.query("status != 'working'").pipe(flat))
        facts["rejected"] = _records(result.rejected)
    return (
        json.dumps(_ready(facts), indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    ).encode()


def _outages(bank: Bank) -> np.ndarray:
    """Return the rows, first steps and lengths of the gaps that last an hour or more."""
    gaps = np.array(runs(np.isnan(bank.values)))
    return gaps[:, gaps[2] * (bank.timeline.length if bank.timeline else HOUR) >= HOUR]


def _page(settings: Settings, given: Input, found: Findings) -> bytes:
    bank, result, totals = given.bank, found.result, found.tables.get("totals")
    shown = {*found.doubts, *what_has_changed(found.tables.get("changes", ()))}
    run = Run(
        bank,
        result,
        found.errors,
        _outages(bank),
        totals=totals,
        periods=None if totals is None else period_starts(bank, steps_or_duration(settings.every)),
        annual=found.tables.get("annual"),
        doubts=found.doubts,
        warnings=[w for w in (result or found.errors).warnings if w not in shown],  # type: ignore[union-attr]
        screened=settings.screen,
        how=settings.how,
        coverage=settings.coverage or 0.9,
    )
    usual = vars(Settings(command="", sources=()))
    said = {key: a for key, a in vars(settings).items() if a != usual[key]}
    said |= (result.params if result else {}) | {"lcrjax version": __version__}
    said |= {"SHA-256 of the input": given.digest}
    said |= {f"SHA-256 of the model {k[7:]}": a for k, a in (given.hashes or {}).items()}
    record = {
        "source": settings.source,
        "lines": list(found.lines or what_was_read(settings.source, bank)),
        "settings": [[key.replace("_", " "), _text(a)] for key, a in _ready(said).items()],
    }
    return page(run, record)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its index as text in a first column, and plain column names."""
    names = [
        "_".join(filter(None, name)) if isinstance(name, tuple) else name for name in table.columns
    ]
    result = table.set_axis(names, axis=1).reset_index(drop=True)
    result.insert(0, table.index.name or "series", [label(name) for name in table.index])
    return result


def as_text(names: Iterable[Any]) -> list[str]:
    """Return the series' names as a file has them."""
    return [label(name) if isinstance(name, tuple) else str(name) for name in names]


def _records(log: pd.DataFrame) -> list[dict[str, Any]]:
    times = {
        k: texts(log[k]).to_pylist()
        for k in ("start", "end", "since", "revise_until")
        if k in log and log[k].dtype.kind not in "if"
    }
    return log.assign(series=[label(name) for name in log["series"]], **times).to_dict("records")


def _ready(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _ready(flat(value).to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): _ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_ready(item) for item in value]
    return None if isinstance(value, float) and value != value else plain(value)
