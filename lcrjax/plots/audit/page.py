"""Put the markup, the style, the scripts and a run's data into one file."""

import json
import re
from importlib import resources
from typing import Any

import numpy as np

from lcrjax.imputation.results import Imputation
from lcrjax.plots.audit import curves, sentences, tables
from lcrjax.plots.audit.run import Run
from lcrjax.reporting.tables import percent

_SCRIPTS = ("table.js", "chart.js", "network.js", "page.js")


def page(run: Run, record: dict[str, Any]) -> bytes:
    """Return the page. ``record`` has the ``source``, and ``lines`` and ``settings`` to list."""
    order = tables.by_need(run)
    data: dict[str, Any] = record | {
        "names": run.names,
        "scope": sentences.scope(run),
        "trust": list(sentences.trust(run)),
        "screened": run.screened,
        "doubts": list(run.doubts),
        "warnings": list(run.warnings),
        "tables": {"detectors": tables.detectors(run, order)},
    }
    if run.errors:
        data["tables"]["methods"] = tables.methods(run)
    if run.result:
        _add_fill(data, run, run.result, order)

    def read(name: str) -> str:
        return resources.files(__package__).joinpath(name).read_text("utf-8")

    parts = {
        "style": read("page.css"),
        "script": "\n".join(map(read, _SCRIPTS)),
        # No text of the user's can end its element, and the scripts set it only as text.
        "data": json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda name: parts[name[1]], read("page.html")).encode()


def _add_fill(data: dict[str, Any], run: Run, result: Imputation, order: np.ndarray) -> None:
    cells = result._cells
    reasons, outcomes = sorted({r.reason for r in cells.rejections}), cells.outcomes
    data["tables"] |= {
        "faults": tables.faults(run, result, order),
        "log": tables.log(run, cells),
    }
    if run.screened or len(result.changes):
        data["tables"]["changes"] = tables.changes(run, result)
    if run.annual is not None:
        data["tables"]["annual"] = tables.annual(run)
    # The first chart shows readings beside fills.
    telling = np.minimum(outcomes["observed"], 3 * outcomes["filled"]) + np.sign(
        outcomes["observed"]
    )
    data |= {
        "figures": [[key, percent(a.sum() / cells.filled.size)] for key, a in outcomes.items()],
        "published": list(sentences.published(run, cells)),
        "reasons": reasons,
        "meanings": {r: tables.MEANINGS.get(r, tables.LISTED) for r in [*reasons, "outage"]},
        "first": int(telling.argmax()),
        "how": "total" if run.how == "sum" else "mean",
        "coverage": f"{100 * run.coverage:g}%",
        "curves": curves.curves(run, cells, reasons),
        "network": curves.network(run, cells, order),
    }
