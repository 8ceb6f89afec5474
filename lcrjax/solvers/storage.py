"""Parameters as JSON."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lcrjax.atomic import replacing
from lcrjax.solvers.trees import flatten

_FORMAT, _VERSION = "lcrjax-params", 1


def save_params(
    params: Mapping[str, Any], path: str | os.PathLike[str], *, model: str | None = None
) -> None:
    """Write a solver's keywords, such as those from ``tune``, to a JSON file.

    Args:
        params: Numbers, booleans or arrays of them, by name. A pytree's arrays get names such as
            ``net/w``, which its solver takes too.
        path: The file, which appears whole or not at all.
        model: The name of the model that they belong to, for ``load_params`` to check.
    """
    content = encode_params(params, model)
    with replacing(path) as file:
        file.write(content)


def encode_params(params: Mapping[str, Any], model: str | None) -> bytes:
    """Return the content of a file of parameters."""
    body = {
        name: plain(_numbers(name, value))
        for name, value in flatten(params).items()
        if value is not None
    }
    document = {"format": _FORMAT, "version": _VERSION, "model": model, "params": body}
    return (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()


def load_params(path: str | os.PathLike[str], *, model: str | None = None) -> dict[str, Any]:
    """Read the keywords that ``save_params`` wrote.

    Args:
        path: The file.
        model: Refuse a file that was saved for a model of another name.
    """
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: it is not JSON ({error}).") from error
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a file of lcrjax parameters.")
    version, body = document.get("version"), document.get("params")
    if type(version) is int and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this lcrjax reads up to {_VERSION}. "
            "Upgrade lcrjax."
        )
    if version != _VERSION or not isinstance(body, dict):
        raise ValueError(f"{path} is damaged: its version or its parameters are missing.")
    if model and document.get("model") not in (None, model):
        raise ValueError(
            f"{path} holds parameters of the model {_shown(document['model'])}, not {model}."
        )
    try:
        arrays = {name: _numbers(name, _revive(value)) for name, value in body.items()}
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {str(error)[:300]}") from error
    return {name: a if a.ndim else a.item() for name, a in arrays.items()}


def plain(value: Any) -> Any:
    """Return numbers or arrays as strict JSON, in which infinity is a string."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if value in (np.inf, -np.inf) else value


def _shown(text: Any) -> str:
    """Keep a file's text from steering the terminal that shows an error."""
    return str(text).encode("unicode_escape").decode()[:60]


def _revive(value: Any) -> Any:
    if isinstance(value, list):
        return [_revive(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value


def _numbers(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise ValueError(f"{_shown(name)} must be a number or an array of numbers, got {value!r}.")
    return array
