"""Record what was read and done, as JSON or as a page."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lcrjax import __version__
from lcrjax.command.inputs import Input
from lcrjax.command.settings import Settings
from lcrjax.command.summary import what_was_read
from lcrjax.core.runs import runs
from lcrjax.data.writing import texts
from lcrjax.evaluation.scoring import Evaluation
from lcrjax.imputation.results import Imputation
from lcrjax.plots.audit import page
from lcrjax.reporting.tables import label, labels_at, times_at
from lcrjax.solvers.storage import plain

_HOUR = 3_600_000_000


def report(
    settings: Settings,
    given: Input,
    result: Imputation | None,
    errors: Evaluation | None,
    lines: list[str],
) -> bytes:
    """Return the file of ``--report``. New keys leave the JSON's version as it is."""
    bank = given.bank
    facts = {"format": "lcrjax-report", "version": 1, "lcrjax_version": __version__}
    facts |= {"settings": settings.as_report(), "layout": bank.layout, "sha256": given.digest}
    facts |= {"model": given.hashes} if given.hashes else {}
    scores = errors and vars(errors) | {"overall": errors.overall.rename_axis("method")}
    if result is None:
        facts |= scores or {}
        lines, outages = list(what_was_read(settings.source, bank)), np.zeros((3, 0), int)
    else:
        # A gap of less than an hour is no outage.
        outages = np.array(runs(np.isnan(bank.values)))
        outages = outages[
            :, outages[2] * (bank.timeline.length if bank.timeline else _HOUR) >= _HOUR
        ]
        facts |= {"params": result.params, "warnings": result.warnings, "series": result.summary}
        facts |= {"evaluation": scores} if scores else {}
    if (settings.report or "").lower().endswith((".html", ".htm")):
        return page(_ready(facts) | {"lines": lines}, result._cells if result else None, outages)
    if result:
        row, start, length = outages
        ends = (times_at(bank.stamps, step) for step in (start, start + length - 1))
        log = dict(zip(("start", "end"), ends, strict=True), steps=length)
        facts["outages"] = _records(pd.DataFrame({"series": labels_at(bank.names, row)} | log))
        facts["changes"] = _records(result.changes)
        facts["health"] = _records(result.health.query("status != 'working'").pipe(flat))
        facts["rejected"] = _records(result.rejected)
    return (
        json.dumps(_ready(facts), indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    ).encode()


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its index as text in a first column, and plain column names."""
    names = [
        "_".join(filter(None, name)) if isinstance(name, tuple) else name for name in table.columns
    ]
    result = table.set_axis(names, axis=1).reset_index(drop=True)
    result.insert(0, table.index.name or "series", [label(name) for name in table.index])
    return result


def as_text(names: pd.Series) -> list[str]:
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
