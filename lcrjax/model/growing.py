"""Give a fitted model room for new series."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lcrjax.model.fitted import Model, as_members
from lcrjax.model.group import blank
from lcrjax.model.space import Space


def with_members(model: Model, groups: Sequence[np.ndarray], sensors: int) -> Model:
    """Give a model of NumPy arrays more rows, which borrow. Its own come first in each group."""
    members = as_members(groups, sensors, model._members.shape[1])
    like = blank(members.shape[1], model.period, np.float32)

    def grown(a: np.ndarray, *shape: int) -> np.ndarray:
        return np.pad(a, [(0, new - old) for old, new in zip(a.shape, shape, strict=True)])

    def longer(a: Any, value: int = 0) -> Any:
        rows = [(0, sensors - len(a))] + [(0, 0)] * (a.ndim - 1)
        return np.pad(a, rows, constant_values=value)

    effects, space = model._effects, model._space
    if effects:
        effects = effects._replace(centre=longer(effects.centre), slopes=longer(effects.slopes))
    if space:
        road = space.road and space.road._replace(
            cells=longer(space.road.cells, -1),
            centre=longer(space.road.centre),
            scale=longer(space.road.scale, 1),
        )
        space = Space(jax.tree.map(longer, space.kriging), road)
    return dataclasses.replace(
        model,
        _groups=jax.tree.map(lambda a, b: grown(a, len(a), *b.shape), model._groups, like),
        _members=members,
        _units=jax.tree.map(longer, model._units),
        _signed=longer(model._signed),
        _holidays=jax.tree.map(longer, model._holidays),
        _effects=effects,
        _space=space,
    )
