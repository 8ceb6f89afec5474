"""Carry a detector's history to its new name."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.model.fitted import Model


def _pairs(rename: Any) -> dict[str, str]:
    if not isinstance(rename, Mapping):
        raise TypeError(f"rename must be a dict such as {{'old': 'new'}}, got {rename!r}.")
    pairs = {str(old): str(new) for old, new in rename.items()}
    if len({*pairs.values()}) < len(pairs) or pairs.keys() & {*pairs.values()}:
        raise ValueError("rename must give each series a name of its own, which no other gives up.")
    return pairs


def rename_model(model: Model, rename: Any) -> Model:
    """Return a model with the new names. It may have them already, as on the second night."""
    if not (labels := model.labels):
        raise ValueError(
            "rename needs a model that was fitted to a table, whose series have names."
        )
    names, memory = list(labels.names), json.loads(labels.layout or "{}")
    for old, new in _pairs(rename).items():
        if not any(old in name or new in name for name in names):
            raise ValueError(f"rename names {old!r}, which is not among the model's series.")
        for i, name in enumerate(names):
            if old in name:
                wanted = tuple(new if part == old else part for part in name)
                if wanted in names:  # it has come as a new series, which now steps aside
                    names[names.index(wanted)] = (f"{wanted[0]} (before {old})", *wanted[1:])
                names[i] = wanted
        if old in memory.get("roles", ()):
            memory["roles"].setdefault(new, memory["roles"][old])
    layout = labels.layout and json.dumps(memory, sort_keys=True)
    return dataclasses.replace(model, labels=labels._replace(names=tuple(names), layout=layout))


def rename_history(bank: Bank, rename: Any) -> Bank:
    """Return a history in which each old series' readings are those of its new name."""
    names = [tuple(map(str, n if isinstance(n, tuple) else (n,))) for n in bank.names]
    values, labels = bank.values.copy(), list(bank.names)
    for old, new in _pairs(rename).items():
        if not any(old in name or new in name for name in names):
            raise ValueError(f"rename names {old!r}, which is not among the series.")
        for i, name in ((i, name) for i, name in enumerate(names) if old in name):
            wanted = tuple(new if part == old else part for part in name)
            if wanted in names:
                own = values[names.index(wanted)]
                np.copyto(own, values[i], where=np.isnan(own))
                values[i], wanted = np.nan, (f"{name[0]} (now {new})", *name[1:])
            labels[i] = wanted if len(wanted) > 1 else wanted[0]
    return dataclasses.replace(bank, values=values, names=labels)
