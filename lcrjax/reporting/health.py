"""Tables of the detectors' status, and of the lasting changes of level."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcrjax.model.state.health import Reason
from lcrjax.reporting.tables import by_series, labels_at

if TYPE_CHECKING:
    import pandas as pd

_WORDS = {
    0: "working",
    Reason.SENTINEL: "dead",
    Reason.ZEROS: "dead",
    Reason.STUCK: "stuck",
}


class Change(NamedTuple):
    """A series' readings are ``factor`` times what they were, from a step that may lie before."""

    row: int
    step: int
    factor: float


class Standing(NamedTuple):
    """For each series: the ``Reason`` of a fault that goes on, the step since which it has been as
    it is, and whether it has sent nothing for a day.
    """

    fault: np.ndarray
    since: np.ndarray
    silent: np.ndarray


def changes_table(changes: list[Change], names: Any, stamps: Any, length: int) -> "pd.DataFrame":
    """Return ``Imputation.changes`` of a bank whose steps have so many microseconds."""
    import pandas as pd

    row, step = np.array([change[:2] for change in changes], int).reshape(-1, 2).T
    return pd.DataFrame(
        {
            "series": labels_at(names, row),
            "start": _times(stamps, step, length),
            "factor": np.array([change.factor for change in changes], float).round(3),
            # What was published before this data took the change for a fault, or did not know it.
            "revise_until": pd.Series(_times(stamps, 0 * step - 1, length)).where(step < 0),
        }
    )


def status_table(standing: Standing, names: Any, stamps: Any, length: int) -> "pd.DataFrame":
    """Return ``Imputation.health``."""
    words = [
        "silent" if silent else _WORDS.get(fault, "in doubt")
        for fault, _, silent in zip(*standing, strict=True)
    ]
    return by_series(
        {"status": np.array(words, object), "since": _times(stamps, standing.since, length)}, names
    )


def _times(stamps: Any, steps: np.ndarray, length: int) -> Any:
    """Return the times of steps, also of those before the first."""
    if stamps is None:
        return steps
    inside = steps.clip(0, len(stamps) - 1)
    if stamps.dtype.kind not in "Mm":
        return stamps[inside]
    return stamps[inside] + ((steps - inside).astype(np.int64) * length).astype("m8[us]")
