"""Turn a pandas Series or DataFrame into a bank, and give the result the same index and labels."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data import stamps
from lcrjax.data.bank import Bank
from lcrjax.data.frames import to_bank
from lcrjax.data.numbered import is_uneven
from lcrjax.data.options import Options, TableError, as_keywords


def from_pandas(data: pd.Series | pd.DataFrame, options: Options) -> Bank:
    """Read times from the index or from the columns."""
    if getattr(data.index, "unit", None) == "ns" and (data.index.dropna().asi8 % 1000).any():
        return _finer_than_microseconds(data, options)
    single, index = isinstance(data, pd.Series), data.index
    frame = data.to_frame() if single else data
    levels = (
        [index.get_level_values(i) for i in range(index.nlevels)]
        if _means_something(index, options)
        else []
    )
    titles = [
        f"index level {i}" if level.name is None else level.name for i, level in enumerate(levels)
    ]
    keys = [
        level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level for level in levels
    ]
    table = frame.reset_index(drop=True).set_axis(
        pd.Index(list(frame.columns), tupleize_cols=False), axis=1
    )
    if keys:
        front = pd.DataFrame(dict(enumerate(keys)))
        table = pd.concat(
            [front.set_axis(pd.Index(titles, tupleize_cols=False), axis=1), table], axis=1
        )
    timed = [title for title, key in zip(titles, keys, strict=True) if key.dtype.kind in "Mm"]
    defaults: dict[str, Any] = {"values": [frame.columns[0]]} if single else {}
    if len(timed) == 1:
        defaults |= {"time": timed} | (
            {"series": [t for t in titles if t not in timed]} if len(titles) > 1 else {}
        )
    if (freq := getattr(index, "freq", None)) is not None:
        defaults["freq"] = -freq if freq.n < 0 else freq
    options = dataclasses.replace(
        options, **{k: v for k, v in defaults.items() if getattr(options, k) is None}
    )
    try:
        bank = to_bank(table, index, options, export=False)
    except TableError as error:
        raise ValueError(as_keywords(str(error))) from None
    skips = index.nlevels == 1 and index.dtype.kind in "iuf" and is_uneven(index.to_numpy())
    if skips and bank.stamps is None and not levels:
        title = "index" if index.name is None else index.name
        bank = from_pandas(data.rename_axis(title), dataclasses.replace(options, time=title))
        return bank.converted(lambda table: table.rename_axis(index.name))

    def relabel(table: pd.DataFrame) -> Any:
        if bank.stamps is None:
            table = table.iloc[:, sum(title in table.columns for title in titles) :].set_axis(index)
        elif levels:
            table = table.iloc[:, len(levels) :].set_axis(_index(table, levels))
        if table.shape[1] == frame.shape[1]:
            table = table.set_axis(frame.columns, axis=1)
        elif frame.columns.nlevels > 1:
            table.columns = pd.MultiIndex.from_tuples(table.columns, names=frame.columns.names)
        table.attrs = dict(data.attrs)
        return table.iloc[:, 0].rename(data.name) if single else table

    bank.warnings = [as_keywords(warning) for warning in bank.warnings]
    return bank.converted(relabel)


def _finer_than_microseconds(data: pd.Series | pd.DataFrame, options: Options) -> Bank:
    """Grids count microseconds. So shift the times, and stretch them if their step is short."""
    index, first = data.index, data.index.min()
    since = (index - first).asi8
    scale = 1000 if np.median(np.diff(np.unique(since), append=since.max() + 1)) < 10**6 else 1
    start = pd.Timedelta(0) if scale > 1 else first - pd.Timedelta(first.value % 1000)
    moved = pd.Index(start + pd.to_timedelta(since * scale // 1000, "us"), name=index.name)

    def restore(table: Any) -> Any:
        return table.set_axis((first + (table.index - start) // scale).rename(index.name))

    return from_pandas(data.set_axis(moved.as_unit("us")), options).converted(restore)


def _means_something(index: pd.Index, options: Options) -> bool:
    """Say whether an index holds times or series, and not just the numbers of rows."""
    if index.nlevels > 1 or index.dtype.kind in "Mm" or isinstance(index, pd.PeriodIndex):
        return True
    if index.name is not None and (
        index.dtype.kind not in "iuf" or index.name in (options.time, options.series)
    ):
        return True
    return bool(len(index)) and index.dtype.kind == "O" and stamps.parse(str(index[0])) is not None


def _index(table: pd.DataFrame, levels: list[pd.Index]) -> pd.Index:
    keys = []
    for i, level in enumerate(levels):
        key = pd.Index(table.iloc[:, i]).rename(level.name)
        if isinstance(level, pd.PeriodIndex):
            key = key.to_period(level.freq)
        elif getattr(level, "freq", None) is not None and key.equals(level):
            key = level
        keys.append(key)
    return keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)
