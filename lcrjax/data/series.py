"""Find the columns that tell the series of a long table apart."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lcrjax.data.columns import Column
from lcrjax.data.options import TableError, word_set, words

SERIES_WORDS = word_set("""sensor detector station site vds device location counter meter
    series node link segment loop channel detektor zählstelle zst tmc monitor poc""")
_LABEL = word_set("id code name number no nr key")
# A column with no telling name parts series only if it has at most this many values.
_FEW = 12


def series_of(keys: Sequence[Column]) -> np.ndarray:
    """Number the series by their first rows."""
    codes = np.zeros(len(keys[0].cells), np.int64)
    for column in keys:
        codes = pd.factorize(codes * (len(column.texts) + 1) + column.keys + 1)[0]
    return codes


def names_series(title: list[str]) -> bool:
    """Say whether the words of a name are like those of ``Station ID``."""
    return bool(title and title[0] in SERIES_WORDS and set(title[1:]) <= _LABEL) or (
        len(title) == 1 and title[0].removesuffix("id") in SERIES_WORDS
    )


def find_series(
    columns: Sequence[Column], roles: list[str], said: dict[int, str], time: np.ndarray
) -> list[int]:
    """Return their positions, or none for a wide table."""
    slot, rows = pd.factorize(time)[0], len(time)
    distinct = slot.max() + 1

    def repeats(chosen: Sequence[int]) -> int:
        return counted(tuple(chosen))

    @functools.cache
    def counted(chosen: tuple[int, ...]) -> int:
        key = series_of([columns[i] for i in chosen]) if chosen else 0
        return rows - 1 - int(np.count_nonzero(np.diff(np.sort(key * distinct + slot))))

    labels = [i for i, role in enumerate(roles) if role in ("id", "text") and i not in said]
    labels = [i for i in labels if 0 < columns[i].keys.max() < max(rows / 1.5, 2)]
    named = [i for i in labels if names_series(words(columns[i].name))]
    labels = [*named, *(i for i in labels if i not in named)][:8]
    # Rows that are repeated whole say nothing about the layout.
    values = [i for i, role in enumerate(roles) if role == "values"]
    values = values or [i for i, role in enumerate(roles) if role == "value"]
    floor = repeats([*labels, *values[:3]]) if rows > distinct and repeats(labels) else 0
    clashes = rows - distinct - floor

    def separates(chosen: tuple[int, ...]) -> bool:
        if repeats(chosen) - floor > 0.1 * clashes:
            return False
        count = series_of([columns[i] for i in chosen]).max() + 1
        dense = rows >= 0.3 * count * distinct or clashes > rows / 2
        return chosen[0] in named or (dense and clashes > rows / 20)

    sizes = (1, 2, 3) if clashes else ()
    subsets = (chosen for size in sizes for chosen in itertools.combinations(labels, size))
    found = next((list(chosen) for chosen in subsets if separates(chosen)), [])
    if not found and clashes >= max(0.4 * rows, 3):
        raise TableError(
            f"{clashes:,} of {rows:,} rows repeat a time with other values. If the table is long, "
            "name the column of the sensors with --series. To average such rows, use --wide."
        )
    found = found or named[:1] or [i for i in labels if _take_turns(columns[i].keys, time)][:1]
    whole = [i for i in labels if (columns[i].keys >= 0).all()]
    for i in whole:  # rows with different ids are never one series
        if i not in found and (roles[i] == "id" or i in named):
            apart = repeats([*found, i]) < repeats(found)
            if apart or _follow_each_other(columns, found, i, time):
                found.append(i)
    if found and repeats(found) - floor >= 5:
        spare = (i for i, role in enumerate(roles) if role in ("value", "text") and i not in said)
        few = (i for i in spare if columns[i].keys.min() >= 0 and columns[i].keys.max() < _FEW)
        found += [i for i in itertools.islice(few, 20) if repeats([*found, i]) == floor][:1]
    return sorted(found, key=lambda i: (i not in named, i))


def _follow_each_other(
    columns: Sequence[Column], found: list[int], i: int, time: np.ndarray
) -> bool:
    """Say whether an id names sensors that ran one after the other, within the series so far."""
    title = words(columns[i].name)
    if not (title[-1:] == ["id"] or title in (["lane"], ["direction"]) or names_series(title)):
        return False
    key = series_of([columns[j] for j in (*found, i)])
    coarse = series_of([columns[j] for j in found]) if found else 0 * key
    changes, count = np.count_nonzero(np.diff(key[np.lexsort((time, coarse))])), key.max() + 1
    return bool(count > coarse.max() + 1 and changes < 2 * count and len(key) >= 6 * count)


def _take_turns(key: np.ndarray, time: np.ndarray) -> bool:
    """Say whether labels alternate as those of sensors do whose clocks differ a little."""
    key = key[np.argsort(time, kind="stable")]
    counts = np.bincount(key + 1)[1:]
    return bool((np.diff(key) != 0).mean() > 0.85 and counts.min() > 5) and _is_steady(
        key, np.sort(time)
    )


def _is_steady(key: np.ndarray, time: np.ndarray) -> bool:
    steps = np.diff(time[key == key[0]])
    return bool(np.mean(abs(steps / max(np.median(steps), 1) - 1) < 0.25) > 0.5)
