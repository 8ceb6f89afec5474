"""Models as files: a zip archive of NumPy arrays with a header in JSON, and no pickle."""

import json
import os
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from lcrjax.model.fitted import Model, pruned
from lcrjax.model.process.group import day_sizes
from lcrjax.model.state.context import Window, context_steps
from lcrjax.model.state.parts import Axes, fields, from_json, walk
from lcrjax.model.storage.migration import VERSION, migrate

_FORMAT = "lcrjax-model"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)


def write_model(model: Model, latest: Window | None, file: IO[bytes]) -> None:
    """Write to an open file.

    ``latest`` is data that the model has yet to take in. Kept apart, it lets the last night run
    again on the model that first filled it.
    """
    header: dict[str, Any] = {"format": _FORMAT, "version": VERSION}
    arrays = {
        f"latest/{k}": a for k, a in (latest._asdict() if latest else {}).items() if a is not None
    }
    for path, value in walk(model):
        if hasattr(value, "_asdict"):
            header[path] = value._asdict()
        else:
            arrays[path] = np.asarray(value)
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def holds_other(path: str) -> bool:
    """Say whether a file holds something that is no model, not even a damaged one."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        start = file.read(40)
    return bool(start) and not (start[:2] == b"PK" and start[30:] == b"header.npy")


def read_model(path: str | os.PathLike[str]) -> tuple[Model, Window | None]:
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
    if type(version := header.get("version")) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this lcrjax reads up to {VERSION}. "
            "Upgrade lcrjax."
        )
    try:
        return _assemble(migrate(header | arrays))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Restore it, or fit again.") from error


def _assemble(stored: dict[str, Any]) -> tuple[Model, Window | None]:
    """Check that the arrays have their types, and agree on the size of each axis."""
    period, dtype = stored["settings"]["period"], stored["weights/eta"].dtype
    sizes = day_sizes(period) | {"recent": context_steps(period)}

    def checked(path: str, axes: Axes) -> np.ndarray:
        array, names = stored[path], axes.names.split()
        pairs = zip(names, array.shape, strict=False)
        shape = tuple(
            int(name) if name.isdigit() else sizes.setdefault(name, n) for name, n in pairs
        )
        fits = (array.shape, array.ndim, array.dtype) == (shape, len(names), axes.dtype or dtype)
        if not fits or np.isnan(array).any():
            raise ValueError(f"{path} has the wrong shape, type or values")
        return array

    def build(kind: type, prefix: str) -> Any:
        found: dict[str, Any] = {}
        for field in fields(kind):
            path = prefix + field.name
            if field.optional and not any(f"{name}/".startswith(f"{path}/") for name in stored):
                found[field.name] = None
            elif field.is_static:
                found[field.name] = from_json(field.kind, stored[path])
            elif isinstance(field.kind, Axes):
                found[field.name] = checked(path, field.kind)
            else:
                found[field.name] = build(field.kind, f"{path}/")
        return kind(**found)

    model = build(Model, "")
    series, rows, members = (
        sizes["series"],
        sizes["row"],
        np.sort(model.spectrum.members, axis=None),
    )
    if not np.array_equal(
        members[members != rows], np.arange(series + len(model.kinds.constraints.angles))
    ):
        raise ValueError("its groups do not match its series")
    if model.labels and len(model.labels.names) != series:
        raise ValueError("its names do not match its series")
    daily = model.calendar, model.effects.holidays, model.level
    if not model.health.status or (period and any(part is None for part in daily)):
        raise ValueError("a part is missing")
    model = model if "borrows" in stored["settings"] else pruned(model)  # from format 5 on
    if "latest/y" not in stored:
        return model, None
    latest = Window._make(stored.get(f"latest/{name}") for name in Window._fields)
    if latest.y.shape != (series, len(latest.clock)) or latest.lag is None:
        raise ValueError("its latest data has the wrong shape")
    return model, latest
