"""Turn a Polars or Arrow table into a bank, and back."""

from typing import Any

import pandas as pd
import pyarrow as pa

from lcrjax.data.bank import Bank
from lcrjax.data.labelled import from_pandas
from lcrjax.data.options import Options


def from_arrow(data: pa.Table | pa.RecordBatch, options: Options) -> Bank:
    """Read times from the columns."""
    frame = pa.table(data).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)

    def restore(table: pd.DataFrame) -> Any:
        made = type(data).from_pandas(table, preserve_index=False)
        return made.replace_schema_metadata(
            {key: value for key, value in (data.schema.metadata or {}).items() if key != b"pandas"}
        )

    return from_pandas(frame, options).converted(restore)


def from_polars(data: Any, options: Options) -> Bank:
    """The same for a Polars frame, or for a series as one step a row."""
    import polars as pl

    if isinstance(data, pl.Series):
        return from_polars(data.to_frame(), options).converted(pl.DataFrame.to_series)

    def restore(table: pa.Table) -> Any:
        frame = pl.DataFrame(table)
        labels = (pl.Enum, pl.Categorical)
        return frame.cast({k: t for k, t in data.schema.items() if t in labels and k in frame})

    return from_arrow(data.to_arrow(), options).converted(restore)
