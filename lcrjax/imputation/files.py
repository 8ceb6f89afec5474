"""``save_model`` and ``load_model``."""

import os

import jax

from lcrjax.atomic import replacing
from lcrjax.backends.groups import Executor
from lcrjax.evaluation.trials import take_in
from lcrjax.model.fitted import Model, check_model
from lcrjax.model.storage.files import read_model, write_model


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to a file, which appears whole or not at all.

    The file holds the readings of the model's last seven days.
    """
    check_model(model)
    with replacing(path) as file:
        write_model(model, None, file)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that ``save_model`` or the command wrote. A damaged or newer file is refused."""
    model, latest = read_model(path)
    return jax.device_put(take_in(model, latest, Executor()) if latest else model)
