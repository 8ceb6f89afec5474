"""What a call asks for, and the model that this specifies."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from lcrjax.backends.programs import compiles
from lcrjax.core import xp
from lcrjax.model.fitted import Model
from lcrjax.model.fitting import Spec
from lcrjax.model.process.group import group_shape, padded_length
from lcrjax.model.process.timing import WHOLE_DAYS, lacks_nights, night_steps
from lcrjax.model.solver import adaptive
from lcrjax.model.state.kinds import Constraints
from lcrjax.model.state.labels import Labels
from lcrjax.model.state.parts import fields
from lcrjax.model.state.settings import Weights, check_keywords, read_settings, read_weights
from lcrjax.tuning.search import compact


@dataclasses.dataclass(frozen=True)
class Request:
    """The keywords of a call that do not describe its table. ``impute`` explains them."""

    model: Any = None
    params: Mapping[str, Any] | None = None
    tune: bool = False
    bounds: Any = None
    period: int | None = None
    nights: bool | None = None
    start: int | None = None
    groups: Any = None
    mesh: Any = None
    progress: bool | None = None
    screen: bool = False
    reject: Any = None
    keep: Any = None
    rename: Any = None
    sums: Any = None
    holidays: Any = None
    positions: Any = None
    graph: Any = None

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "Request":
        """Return the request among all the keywords of a call."""
        return cls(
            **{f.name: keywords[f.name] for f in dataclasses.fields(cls) if f.name in keywords}
        )

    @property
    def located(self) -> bool:
        """Whether it says where the series lie."""
        return self.positions is not None or self.graph is not None

    def default_keywords(self) -> dict[str, Any] | None:
        """Return the keywords if the default model is meant, and one set serves the bank."""
        model, params = self.model, dict(self.params or {})
        if isinstance(model, partial) and model.func is adaptive and not model.args:
            params, model = model.keywords | params, adaptive
        params = {k: value for k, value in params.items() if value is not None}
        axes = {field.name: len(field.kind.names.split()) for field in fields(Weights)}
        per_problem = any(np.ndim(params.get(k, 0)) > n for k, n in axes.items())
        shaped = per_problem or params.keys() & {"observed", "state"}
        return params if model in (None, adaptive) and not shaped else None


def specify(
    y: Any,
    keywords: dict[str, Any],
    constraints: Constraints,
    groups: Sequence[np.ndarray],
    nights: bool | None,
    *,
    labels: Labels | None = None,
    dated: bool = False,
    day: int | None = None,
    traced: bool = False,
) -> Spec:
    """Return the model to fit to these rows. ``keywords`` are those of ``adaptive``."""
    check_keywords(keywords)
    dtype, settings = jax.dtypes.canonicalize_dtype(y.dtype), read_settings(y.shape[1], **keywords)
    period, undecided = settings.period, False
    found: xp.Scalar = nights
    if nights and not period:
        raise ValueError("nights needs the steps in a day, and none shows. Pass period.")
    if nights is None and not dated and not (traced and period in WHOLE_DAYS):
        found = lacks_nights(y, period)  # a table's times leave room for its nights
        undecided = not (xp.surely(found) or xp.surely(~found))
    if undecided or found:
        settings = settings._replace(night=night_steps(period))
    length, size = padded_length(y.shape[1], period), max(map(len, groups))
    if not traced and compiles(len(groups) * size * length):
        size += -size % 4 * (size > 16)  # so that a sensor more or less needs no new program
    members = np.full((len(groups), size), len(y), np.int32)
    for row, group in zip(members, groups, strict=True):
        row[: len(group)] = group
    return Spec(
        settings,
        read_weights(keywords, length, (), dtype),
        constraints,
        labels,
        members,
        found if undecided else None,
        np.array(dated and period is not None),
        day,
    )


def given_groups(labels: Any, sources: np.ndarray) -> list[np.ndarray]:
    """Return the rows whose series share a label; without labels, runs of consecutive rows."""
    count = sources.max() + 1
    if labels is None:
        labels = np.arange(count) // group_shape(count)[1]
    if xp.is_traced(labels) or np.shape(labels) != (count,):
        raise ValueError(
            f"groups must hold one label for each of the {count} series. It sets shapes, so "
            "under jit bind it with functools.partial."
        )
    kinds, kind = np.unique(np.asarray(labels), return_inverse=True)
    return [np.flatnonzero(kind[sources] == i) for i in range(len(kinds))]


def keywords_of(model: Model | Spec) -> dict[str, Any]:
    """Return the keywords of ``adaptive`` that are in effect."""
    static = {k: a for k, a in model.settings.keywords().items() if a is not None}
    return as_keywords(model.weights) | static


def as_keywords(weights: Weights) -> dict[str, Any]:
    """Return plain numbers and arrays."""
    return {name: compact(name, a) for name, a in weights._asdict().items()}
