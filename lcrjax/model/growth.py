"""Change the series of a model of NumPy arrays. A row that is new to it borrows from the others."""

import dataclasses
from typing import Any

import numpy as np

from lcrjax.core.rows import take_rows
from lcrjax.model.fitted import Model, pruned
from lcrjax.model.state.kinds import Constraints
from lcrjax.model.state.parts import Axes, map_axes


def with_series(model: Model, like: np.ndarray, peers: list[int]) -> Model:
    """Append series, each to the group of the one it is ``like`` and with its peer's bounds."""
    count, rows = len(model.kinds.signed), len(model.health.mean)
    source = np.insert(np.arange(rows), count, np.full(len(like), rows))
    said = model.kinds.constraints
    lower, upper = (a and (*a[:-1], *(a[i] for i in peers), a[-1]) for a in said[:2])
    model = _with_rows(model, source, count + len(like), said._replace(lower=lower, upper=upper))
    return _grouped(model, dict(enumerate(like.tolist(), count)))


def with_angles(model: Model, angles: tuple[tuple[int, float], ...]) -> Model:
    """Let these be the model's angles. A series that changes its kind keeps only its context."""
    old, count, rows = model.kinds.constraints, len(model.kinds.signed), len(model.health.mean)
    new, changed = old._replace(angles=angles), [series for series, _ in {*angles} ^ {*old.angles}]
    if not changed:
        return model
    cosines = [count + old.angles.index(pair) if pair in old.angles else rows for pair in angles]
    source = np.array([*range(count), *cosines])
    source[changed] = rows
    past = new.encode(
        old.decode(model.scale.units.undo(model.context.before(0, len(model.context.clock))))
    )
    fresh, model = source == rows, _with_rows(model, source, count, new)
    seen = np.isfinite(past) & fresh[:, None]
    readings = np.where(seen, past.astype(model.weights.eta.dtype), model.context.readings)
    model = dataclasses.replace(
        model,
        context=model.context._replace(readings=readings, seen=model.context.seen | seen),
        health=model.health._replace(readings=model.health.readings + seen.sum(1, np.int32)),
    )
    return _grouped(model, dict(enumerate(new.directions.tolist(), count)))


def complete(model: Model) -> Model:
    """Give a place in a group to each series that had no reading to learn from."""
    return _grouped(model, {})


def _with_rows(model: Model, source: np.ndarray, count: int, said: Constraints) -> Model:
    """Take each row from its ``source``, or past the end a blank one, and have so many series."""

    def moved(a: np.ndarray, axes: Axes) -> np.ndarray:
        index = {"row": source, "series": np.arange(count)}.get(axes.names.partition(" ")[0])
        return a if index is None else take_rows(a, index, axes.blank)

    place = np.full(len(model.health.mean) + 1, len(source), np.int32)
    place[source], place[-1] = np.arange(len(source)), len(source)
    model = pruned(map_axes(moved, model))
    return dataclasses.replace(
        model,
        kinds=model.kinds._replace(constraints=said),
        spectrum=model.spectrum._replace(members=place[model.spectrum.members]),
    )


def _grouped(model: Model, like: dict[int, int]) -> Model:
    """Put each row that is in no group beside the one that it is ``like``, or in the smallest."""
    members, rows = model.spectrum.members, len(model.health.mean)
    if not len(homeless := np.setdiff1d(np.arange(rows), members)):
        return model
    size = members.shape[1]
    members = np.pad(members, [(0, 0), (0, len(homeless))], constant_values=rows)
    for row in homeless.tolist():
        homes = np.flatnonzero((members == like.get(row, -1)).any(1))
        group = members[homes[0] if len(homes) else (members < rows).sum(1).argmin()]
        group[(group == rows).argmax()] = row
    more = max(np.flatnonzero((members < rows).any(0))[-1] + 1 - size, 0)

    def wider(a: np.ndarray, axes: Axes) -> Any:
        widths = [(0, more * (name == "member")) for name in axes.names.split()]
        return np.pad(a, widths) if "member" in axes.names else a

    model = map_axes(wider, model)
    spectrum = model.spectrum._replace(members=members[:, : size + more])
    return dataclasses.replace(model, spectrum=spectrum)
