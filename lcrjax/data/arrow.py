"""Turn a Polars or Arrow table into a bank, and back."""

from typing import Any

import pandas as pd
import pyarrow as pa

from lcrjax.data.bank import Bank
from lcrjax.data.labelled import from_pandas
from lcrjax.data.options import Options


def from_arrow(data: pa.Table | pa.RecordBatch, options: Options) -> Bank:
    """Read times from the columns."""
    # Arrow cannot take rows from a view of strings.
    views = {field.name for field in data.schema if field.type == pa.string_view()}
    table = _with_type(pa.table(data), views, pa.large_string())
    frame = table.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)

    def restore(table: pd.DataFrame) -> Any:
        made = type(data).from_pandas(table, preserve_index=False)
        made = _with_type(made, views, pa.string_view())
        return made.replace_schema_metadata(
            {key: value for key, value in (data.schema.metadata or {}).items() if key != b"pandas"}
        )

    return from_pandas(frame, options).converted(restore)


def _with_type(table: Any, names: set[str], kind: pa.DataType) -> Any:
    for i, name in enumerate(table.column_names):
        if name in names and table.schema[i].type in (pa.string_view(), pa.large_string()):
            table = table.set_column(i, name, pa.array(table[i].to_pylist(), kind))
    return table


def from_polars(data: Any, options: Options) -> Bank:
    """The same for a Polars frame, or for a series as one step a row."""
    import polars as pl

    if isinstance(data, pl.Series):
        return from_polars(data.to_frame(), options).converted(pl.DataFrame.to_series)

    # Arrow has no integers of 128 bits. Those that are too large for 64 can only be ids.
    wide = [name for name, kind in data.schema.items() if str(kind).endswith("Int128")]
    fits = {k: data[k].cast(pl.Int64, strict=False).count() == data[k].count() for k in wide}

    def restore(table: pa.Table) -> Any:
        frame = pl.DataFrame(table)
        kept = [k for k, t in data.schema.items() if t in (pl.Enum, pl.Categorical) and k in frame]
        kept += [k for k in wide if k in frame and frame.schema[k] in (pl.Int64, pl.String)]
        return frame.cast({name: data.schema[name] for name in kept})

    narrow = data.cast({name: pl.Int64 if fits[name] else pl.String for name in wide})
    return from_arrow(narrow.to_arrow(), options).converted(restore)
