"""Models as files: a zip archive of NumPy arrays with a header in JSON, and no pickle."""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from lcrjax.atomic import replacing
from lcrjax.backends import programs
from lcrjax.model.fitted import Effects, Labels, Model, advance, check_model
from lcrjax.model.group import blank, context_steps
from lcrjax.model.kriging import Kriging
from lcrjax.model.road import Road
from lcrjax.model.scaling import Units
from lcrjax.model.settings import Settings, Weights
from lcrjax.model.space import Space
from lcrjax.model.waves import Waves

_FORMAT, _VERSION = "lcrjax-model", 2
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)
# What version 2 added. A model without any of it is still written as version 1.
_NEW_ARRAYS, _NEW_LABELS = ("holidays", "effects", "space", "latest"), Labels._fields[6:]


class Latest(NamedTuple):
    """Data that a stored model has yet to take in, as ``advance`` takes it, and the
    record of holidays after it.

    Kept apart, it lets the last night run again on the model that first filled it.
    """

    data: Any
    signed: Any
    lag: Any
    clock: Any
    holidays: Any


def take_in(model: Model, latest: Latest) -> Model:
    """Return a model of NumPy arrays after the data."""
    exact = model._settings.tol is not None
    cells = np.inf if exact else latest.data.size + model._groups.recent.size
    # The labels would be a part of the program's key.
    moved = programs.run(advance, cells, dataclasses.replace(model, _labels=None), *latest[:4])
    moved = jax.device_get(moved)
    steps = moved.steps.astype(np.int32)
    return dataclasses.replace(moved, steps=steps, _labels=model._labels, _holidays=latest.holidays)


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to a file, which appears whole or not at all.

    The file holds the readings of the model's last seven days.
    """
    check_model(model)
    if np.ndim(model.steps):
        raise ValueError("model holds a batch of models, as vmap gives. Save each one alone.")
    with replacing(path) as file:
        write_model(model, None, file)


def write_model(model: Model, latest: Latest | None, file: IO[bytes]) -> None:
    """Write to an open file."""
    arrays = {_name(key): np.asarray(a) for key, a in jax.tree.leaves_with_path(model)}
    arrays |= {f"latest/{_name(key)}": a for key, a in jax.tree.leaves_with_path(latest)}
    labels = model._labels and {
        k: value for k, value in model._labels._asdict().items() if value or k not in _NEW_LABELS
    }
    grown = any(name.startswith(_NEW_ARRAYS + _NEW_LABELS) for name in [*arrays, *(labels or ())])
    night = model._settings.night
    header = {
        "format": _FORMAT,
        "version": _VERSION if grown or night else 1,
        "settings": model._settings._asdict() if night else model._settings.keywords(),
        "labels": labels,
    }
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)  # type: ignore[arg-type]


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that ``save_model`` or the command wrote. A damaged or newer file is refused."""
    model, latest = read_model(path)
    return jax.device_put(take_in(model, latest) if latest else model)


def read_model(path: str | os.PathLike[str]) -> tuple[Model, Latest | None]:
    """Return what a file holds, as NumPy arrays."""
    foreign = f"{path} is not an lcrjax model. Write one with `lcrjax fit` or lcrjax.save_model."
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(foreign)
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else None
        except (*_DAMAGE, ValueError, AttributeError) as error:
            raise ValueError(f"{path} is damaged: {error}. Restore it, or fit again.") from error
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError(foreign)
    if type(version := header.get("version")) is int and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this lcrjax reads up to {_VERSION}. "
            "Upgrade lcrjax."
        )
    try:
        model = _assemble(header, arrays)
        return model, _latest(model, arrays)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Restore it, or fit again.") from error


def _latest(model: Model, arrays: dict[str, np.ndarray]) -> Latest | None:
    if "latest/data" not in arrays:
        return None
    latest = Latest(*(arrays.get(f"latest/{name}") for name in Latest._fields))
    sensors, steps = len(model._signed), latest.data.shape[1]
    clock = () if latest.clock is None else (steps,)
    shapes = (sensors, steps), (sensors, 1), (), clock, np.shape(model._holidays)
    if tuple(map(np.shape, latest)) != shapes or latest.lag is None:
        raise ValueError("its latest data has the wrong shape")
    return latest


def _name(key: Any) -> str:
    return "/".join(part.name.lstrip("_") for part in key)


def _assemble(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    """Check each array against a blank model of the size that the file states."""
    if header["version"] not in (1, _VERSION):
        raise ValueError("its version is missing")
    settings, labels = Settings(**header["settings"]), header["labels"]
    (groups, size), sensors = arrays["members"].shape, len(arrays["signed"])
    if labels is not None:
        names, whole = tuple(map(tuple, labels["names"])), tuple(labels["whole"])
        lists = {k: tuple(value) for k, value in labels.items() if isinstance(value, list)}
        labels = Labels(**labels | lists | {"names": names})
        if not len(names) == len(whole) == sensors:
            raise ValueError("its names do not match its series")
    rows = np.sort(arrays["members"], axis=None)
    if not np.array_equal(rows[rows != sensors], np.arange(sensors)):
        raise ValueError("its groups do not match its series")

    def like(dtype: Any, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    dtype, number = arrays["weights/eta"].dtype, like(arrays["weights/eta"].dtype)
    holidays = effects = space = None
    if "holidays" in arrays:
        holidays = like(dtype, sensors, 2, arrays["holidays"].shape[2])
    if "effects/knots" in arrays:
        count, knots = arrays["effects/knots"].shape
        shapes = (count, knots), (2 * count,), (sensors, 1), (sensors, 2, 2 * count)
        effects = Effects(*(like(dtype, *shape) for shape in shapes))
    if "space/kriging/rows" in arrays:
        near, road = (sensors, arrays["space/kriging/rows"].shape[1]), None
        if "space/road/lags" in arrays:
            lags, column = like(dtype, len(arrays["space/road/lags"])), like(dtype, sensors, 1)
            waves = Waves._make([*4 * [like(dtype, 3)], number])
            cells = like(np.int32, sensors)
            road = Road(cells, lags, number, column, column, waves, like(bool), like(dtype, 2))
        kriging = Kriging(like(np.int32, *near), like(dtype, *near), like(dtype, sensors, 2))
        space = Space(kriging, road)
    pattern = Model(
        steps=like(np.int32),
        _groups=jax.tree.map(
            lambda a: like(a.dtype, groups, *a.shape), blank(size, settings.period, dtype)
        ),
        _members=like(np.int32, groups, size),
        _units=Units(like(np.int32, sensors, 1), like(dtype, sensors, 1)),
        _signed=like(bool, sensors, 1),
        _clock=like(np.int32, context_steps(settings.period)),
        _dated=like(bool),
        _weights=Weights(
            number, number, number, number, like(dtype, len(arrays["weights/kernel"]))
        ),
        _settings=settings,
        _labels=labels,
        _holidays=holidays,
        _effects=effects,
        _space=space,
    )

    def checked(key: Any, expected: Any) -> np.ndarray:
        array = arrays[_name(key)]
        if (array.shape, array.dtype) != (expected.shape, expected.dtype) or np.isnan(array).any():
            raise ValueError(f"{_name(key)} has the wrong shape, type or values")
        return array

    return jax.tree.map_with_path(checked, pattern)
