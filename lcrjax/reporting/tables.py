"""Put series' names, steps' times and shares into tables."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def label(name: Any) -> str:
    """Return a series' name as text."""
    if isinstance(name, tuple):
        return " / ".join(map(str, name))
    return f"series {name}" if isinstance(name, int | np.integer) else str(name)


def percent(share: float) -> str:
    """Return a share as text, in which only nothing is 0% and only everything 100%."""
    text = f"{share:.1%}"
    return {"0.0%": "<0.1%", "100.0%": ">99.9%"}.get(text, text) if 0 < share < 1 else text


def by_series(columns: dict[Any, np.ndarray], names: Any) -> "pd.DataFrame":
    """Return a table with one row per series."""
    import pandas as pd

    index = pd.Index(list(names), tupleize_cols=True)
    return pd.DataFrame(columns, index if index.nlevels > 1 else index.rename("series"))


def labels_at(names: Any, rows: np.ndarray) -> "pd.Index":
    """Return these series' names, as a column of a table."""
    import pandas as pd

    return pd.Index(list(names), tupleize_cols=False)[rows]


def times_at(stamps: Any, steps: np.ndarray) -> Any:
    """Return these steps' times, or without times the steps."""
    return steps if stamps is None else stamps[steps]
