"""Models as files: a zip archive of NumPy arrays with a header in JSON, and no pickle."""

import json
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from lcrjax.atomic import replacing
from lcrjax.model.fitted import Labels, Model, check_model
from lcrjax.model.group import blank, context_steps
from lcrjax.model.scaling import Units
from lcrjax.model.settings import Settings, Weights

_FORMAT, _VERSION = "lcrjax-model", 1
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to a file, which appears whole or not at all.

    The file holds the readings of the model's last seven days.
    """
    check_model(model)
    if np.ndim(model.steps):
        raise ValueError("model holds a batch of models, as vmap gives. Save each one alone.")
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "settings": model._settings._asdict(),
        "labels": model._labels and model._labels._asdict(),
    }
    arrays = {_name(key): np.asarray(a) for key, a in jax.tree.leaves_with_path(model)}
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)  # type: ignore[arg-type]


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that ``save_model`` wrote. A damaged or newer file is refused."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not an lcrjax model. Write one with lcrjax.save_model.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes()) if "header" in arrays else None
        except (*_DAMAGE, ValueError, AttributeError) as error:
            raise ValueError(f"{path} is damaged: {error}. Restore it, or fit again.") from error
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError(f"{path} is not an lcrjax model. Write one with lcrjax.save_model.")
    if type(version := header.get("version")) is int and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this lcrjax reads up to {_VERSION}. "
            "Upgrade lcrjax."
        )
    try:
        return jax.device_put(_assemble(header, arrays))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Restore it, or fit again.") from error


def _name(key: Any) -> str:
    return "/".join(part.name.lstrip("_") for part in key)


def _assemble(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    """Check each array against a blank model of the size that the file states."""
    if header["version"] != _VERSION:
        raise ValueError("its version is missing")
    settings, labels = Settings(**header["settings"]), header["labels"]
    (groups, size), sensors = arrays["members"].shape, len(arrays["signed"])
    if labels is not None:
        names, whole = tuple(map(tuple, labels["names"])), tuple(labels["whole"])
        labels = Labels(**labels | {"names": names, "whole": whole})
        if not len(names) == len(whole) == sensors:
            raise ValueError("its names do not match its series")
    rows = np.sort(arrays["members"], axis=None)
    if not np.array_equal(rows[rows != sensors], np.arange(sensors)):
        raise ValueError("its groups do not match its series")

    def like(dtype: Any, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    dtype, number = arrays["weights/eta"].dtype, like(arrays["weights/eta"].dtype)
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
    )

    def checked(key: Any, expected: Any) -> np.ndarray:
        array = arrays[_name(key)]
        if (array.shape, array.dtype) != (expected.shape, expected.dtype) or np.isnan(array).any():
            raise ValueError(f"{_name(key)} has the wrong shape, type or values")
        return array

    return jax.tree.map_with_path(checked, pattern)
