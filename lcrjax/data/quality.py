"""Find the rows that a column of quality calls unsound."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lcrjax.data.bank import sentinels
from lcrjax.data.columns import GAPS, Column
from lcrjax.data.numbers import NumberReader, as_numbers
from lcrjax.data.options import Options, TableError, find_columns, plain_name, word_set

_TRUE, _FALSE = word_set("true yes wahr ja vrai oui"), word_set("false no falsch nein faux non")


def unsound_rows(columns: Sequence[Column], numbers: NumberReader, options: Options) -> np.ndarray:
    """Mark them, by ``--good`` or else by ``--min-quality``."""
    low = np.zeros(len(columns[0].cells), bool)
    for option, given in (("--min-quality", options.min_quality), ("--good", options.good)):
        if given is not None and options.quality is None:
            raise TableError(
                f"{option} needs the column that it applies to. Name it with --quality."
            )
    if options.good is not None and options.min_quality is not None:
        raise TableError("--good and --min-quality contradict each other. Pass one of them.")
    named = [] if options.quality is None else options.quality
    for i in find_columns(named, [column.name for column in columns], "--quality"):
        if options.good is not None:
            low |= ~_marked(columns[i], sentinels(options.good), lenient=bool(options.roles))
        else:
            quality = _graded(columns[i], numbers)
            low |= quality <= 0 if options.min_quality is None else quality < options.min_quality
    return low


def _meaning(mark: Any) -> Any:
    """Return one form for the spellings of a mark, such as ``1``, ``1.0`` and ``true``."""
    text = plain_name("" if mark is None else mark).removeprefix("'")
    if text in _TRUE | _FALSE:
        return float(text in _TRUE)
    if text in GAPS and text.strip("-–—?."):  # NULL is an empty cell, but a dash is a mark
        return ""
    return next(iter(as_numbers([text])), text)


def _marked(column: Column, good: list[Any], lenient: bool) -> np.ndarray:
    """Mark the rows that hold one of the ``good`` marks. A single night may have none."""
    marks = set(map(_meaning, good))
    sound = column.expand(np.array([_meaning(t) in marks for t in column.texts], bool), "" in marks)
    if not sound.any() and not lenient:
        raise TableError(
            f"--good names {', '.join(map(repr, map(str, good)))}, which no row of "
            f"{column.name!r} holds. Its marks are {_commonest(column)}."
        )
    return sound


def _graded(column: Column, numbers: NumberReader) -> np.ndarray:
    values, unreadable = numbers(column)
    if not unreadable.any():
        return values
    meanings = [_meaning(text) for text in column.texts]
    if not set(meanings) <= {0.0, 1.0, ""}:
        raise column.fault(
            unreadable,
            f"is no number. Name the marks of sound rows with --good. Its marks are "
            f"{_commonest(column)}.",
        )
    return column.expand([np.nan if meaning == "" else meaning for meaning in meanings], np.nan)


def _commonest(column: Column) -> str:
    counts = pd.Series(column.expand(np.array(column.texts, object), "")).value_counts()
    return ", ".join(f"{mark[:20]!r} ({count:,} rows)" for mark, count in counts[:6].items())
