"""The model of a whole bank, and ``fit``, ``fill`` and ``update`` on JAX arrays."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lcrjax.backends.batch import Cells
from lcrjax.backends.groups import map_groups
from lcrjax.core import xp
from lcrjax.model.estimation import extend, fill_group
from lcrjax.model.group import (
    Group,
    context_steps,
    padded,
    padded_length,
    with_context,
)
from lcrjax.model.learning import learn
from lcrjax.model.scaling import Units
from lcrjax.model.settings import Settings, Weights, check_keywords, read_settings, read_weights
from lcrjax.model.space import Space, refine
from lcrjax.solvers import arguments as check
from lcrjax.solvers.scaling import mark_gaps

#: The most sensors that share a basis. Its cost per cell grows with their number.
GROUP = 256
#: The same where related sensors have been put together first, so that few partners are parted.
#: A bank that is a quarter larger stays whole.
SORTED_GROUP = 128


class Labels(NamedTuple):
    """What a table said about its series and times.

    Attributes:
        names: Each series' label, as text. One from several columns has several parts.
        whole: Whether each has held whole numbers only.
        step: The length of a step in words, such as ``5 min``.
        wall: The history's first time on the wall clock, in microseconds since 1970.
        utc: The same in UTC, if the table told.
        zone: The name of its time zone.
        holidays: Dates, and codes of countries.
        covariates: The names of the columns that inform the fills.
        layout: How the command found the history's files laid out, as JSON.
    """

    names: tuple[tuple[str, ...], ...]
    whole: tuple[bool, ...]
    step: str | None = None
    wall: int | None = None
    utc: int | None = None
    zone: str | None = None
    holidays: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    layout: str | None = None


class Effects(NamedTuple):
    """How covariates move each series.

    Attributes:
        knots: The quantiles between which each covariate's two features are linear.
        means: Those features' means in the history.
        centre: Each series' mean.
        slopes: What each feature adds to a series, and to its factor around ``centre``.
    """

    knots: Any
    means: Any
    centre: Any
    slopes: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Model:
    """What ``fit`` has learned, as a pytree whose size does not depend on the history's length.

    Pass it to ``fill``, ``update``, ``impute`` or ``save_model``. Its other fields are private.

    Attributes:
        steps: How many steps it has seen. ``fill`` places new data after them.
        period: The steps in a day, or None if it has no calendar.
        wave_speed: Along a road, how far the strongest wave travels in a step, in the units of
            ``positions``; negative towards lower ones. None for any other model.
    """

    steps: Any
    # Arrays are JAX's, or NumPy's while the host runs the groups. ``_groups`` has a leading
    # axis for the groups, and ``_members`` gives their rows, padded with the number of rows.
    _groups: Group
    _members: Any
    _units: Units
    _signed: Any
    # The context's places in the week, and whether 0 is known to be a Monday's midnight.
    _clock: Any
    _dated: Any
    _weights: Weights
    _settings: Settings = dataclasses.field(metadata={"static": True})
    _labels: Labels | None = dataclasses.field(default=None, metadata={"static": True})
    # The sum and the count of holidays' departures from the day of rest, ``(series, 2, slot)``.
    _holidays: Any = None
    _effects: Effects | None = None
    _space: Space | None = None

    @property
    def period(self) -> int | None:
        return self._settings.period

    @property
    def wave_speed(self) -> Any:
        speed = self._space.road.speed if self._space and self._space.road else None
        return speed if speed is None or isinstance(speed, jax.core.Tracer) else speed.tolist()

    def __repr__(self) -> str:
        shape = getattr(self._signed, "shape", (None, None))
        return f"Model(series={shape[-2]}, period={self.period}, steps={self.steps})"


def group_shape(sensors: int, related: bool = False) -> tuple[int, int]:
    """Return the number and the size of equal groups that hold this many sensors."""
    size = SORTED_GROUP if related and sensors > 1.25 * SORTED_GROUP else GROUP
    groups = -(-sensors // min(size, GROUP))
    return groups, -(-sensors // groups)


def as_members(groups: Sequence[np.ndarray], sensors: int, least: int = 1) -> np.ndarray:
    """Return the groups' rows as one table, with at least this many columns."""
    members = np.full((len(groups), max(least, *map(len, groups))), sensors, np.int32)
    for row, group in zip(members, groups, strict=True):
        row[: len(group)] = group
    return members


def given_groups(labels: Any, sensors: int) -> list[np.ndarray]:
    """Return the rows that share a label; without labels, runs of consecutive rows."""
    if labels is None:
        labels = np.arange(sensors) // group_shape(sensors)[1]
    if isinstance(labels, jax.core.Tracer) or np.shape(labels) != (sensors,):
        raise ValueError(
            f"groups must hold one label for each of the {sensors} series. It sets shapes, so "
            "under jit bind it with functools.partial."
        )
    kinds, kind = np.unique(np.asarray(labels), return_inverse=True)
    return [np.flatnonzero(kind == i) for i in range(len(kinds))]


def last_clock(clock: Any, period: int | None) -> Any:
    """Return the context's places in the week, counted back where the history was shorter."""
    size = context_steps(period)
    before = clock[0] + xp.arange(min(len(clock) - size, 0), 0, dtype=np.int32)
    return xp.concatenate([before, clock[-size:]]) % size


def window_clock(model: Model, lag: Any, steps: int, own: Any = None) -> Any:
    """Return the clock of the context and of the data, which begins ``lag`` steps after it ends."""
    kept = model._clock
    index = xp.arange(-len(kept), steps, dtype=np.int32) + lag
    inside = xp.clip(index, -len(kept), -1)
    clock = xp.take(kept, inside + len(kept)) + index - inside
    return clock if own is None else xp.concatenate([clock[: len(kept)], own])


def fit_array(y: Array, groups: Any, options: dict[str, Any]) -> Model:
    """Fit a JAX array with time last, on its device."""
    check_keywords(options)
    y = _rows(check.data(y, 1))
    settings = read_settings(y.shape[1], **options)
    weights = read_weights(options, padded_length(y.shape[1], settings.period), (), y.dtype)
    members = as_members(given_groups(groups, len(y)), len(y))
    return _fit(y, *_on_device((members, weights)), settings)


@partial(jax.jit, static_argnums=3)
def _fit(y: Array, members: Array, weights: Weights, settings: Settings) -> Model:
    y = lax.stop_gradient(y)
    units, clock, dated = Units.of(y, y.dtype), lax.iota(jnp.int32, y.shape[1]), jnp.array(False)
    data = units.apply(y)
    return Model(
        steps=jnp.int32(y.shape[1]),
        _groups=map_groups(
            lambda i: learn(_take(data, i), clock, dated, settings.period),
            members,
            members.shape[1] * y.shape[1],
        ),
        _members=members,
        _units=units,
        _signed=(y < 0).any(1, keepdims=True),
        _clock=last_clock(clock, settings.period),
        _dated=dated,
        _weights=weights,
        _settings=settings,
    )


def fill(
    model: Model, y: ArrayLike, *, start: ArrayLike | None = None, weights: ArrayLike | None = None
) -> Array:
    """Return ``y`` with its gaps filled by a fitted model. Nothing is learned.

    It works under ``jit``, ``vmap`` and ``grad``, and its gradient in ``y`` is exact. Steps without
    any reading are a forecast. A series that has shown no negative value gets no negative fill,
    and one that has shown no value at all stays NaN, unless the model knows its neighbours. Arrays
    have no dates, so every day is an ordinary one, with covariates at their means.

    Args:
        model: From ``fit``.
        y: An array of the model's series in their order, with time last and NaN in its gaps.
        start: How many steps after the history's first ``y`` begins; it may be traced. By default
            ``y`` follows all that the model has seen.
        weights: The confidence in each reading; by default 1, at which a reading is taken to be
            nearly exact. One with weight 0 is a gap. The others are kept, and inform the fills in
            proportion.

    >>> import lcrjax
    >>> day = np.array([1.0, 5.0, 9.0, 3.0])
    >>> model = lcrjax.fit(np.tile(day, 28), period=4)
    >>> fill(model, np.full(4, np.nan)).round().tolist()
    [1.0, 5.0, 9.0, 3.0]
    """
    y = _new_data(model, y)
    cells = check.cells(y, None, weights)
    if start is None:
        return _fill(model, _on_device(cells), model.steps, True)
    start = check.real_array("start", start)
    if start.ndim or start.dtype.kind not in "iu":
        raise TypeError(f"start must be one whole number of steps, got {start!r}.")
    # Nothing lies before the history, so the context can then be left out.
    context = isinstance(start, jax.Array) or bool(start > 0)
    return _fill(model, *_on_device((cells, start.astype(np.int32))), context)


@partial(jax.jit, static_argnums=3)
def _fill(model: Model, cells: Cells, start: Array, context: bool) -> Array:
    y = mark_gaps(cells)
    rows, lag = _rows(y), start - model.steps
    data, steps = model._units.apply(rows), rows.shape[1]
    clock = window_clock(model, lag, steps)[0 if context else -steps :]

    def one(part: tuple[Group, Array]) -> Array:
        group, own = part[0], _take(data, part[1])
        own = with_context(group, own, lag) if context else own
        (own, times), confidence = padded(own, clock, model.period), None
        if cells.weights is not None:
            confidence = _take(_rows(jnp.broadcast_to(cells.weights, y.shape)), part[1])
            around = [(0, 0), (len(clock) - steps, len(times) - len(clock))]
            confidence = jnp.pad(confidence, around, constant_values=1)
        x = fill_group(
            group, model._weights, own, times, None, model._settings, context, confidence
        )
        return x[:, len(clock) - steps : len(clock)]

    parts = map_groups(one, (model._groups, model._members), model._members.shape[1] * len(clock))
    x = model._units.undo(jnp.zeros_like(data).at[model._members].set(parts, mode="drop"))
    if model._space:
        x = refine(model._space, rows, x, None, model.period)
    x = jnp.where(model._signed | (rows < 0).any(1, keepdims=True), x, jnp.maximum(x, 0))
    x = jnp.where(jnp.isnan(rows), x.astype(y.dtype), rows).reshape(y.shape)
    return jnp.where(jnp.isinf(y) & jnp.isfinite(cells.y), jnp.nan, x)  # a bad traced weight


def update_array(model: Model, y: Any) -> Model:
    """Take in an array that follows all that the model has seen."""
    return _update(model, _on_device(_new_data(model, y)))


@jax.jit
def _update(model: Model, y: Array) -> Model:
    y = lax.stop_gradient(_rows(y))
    return advance(model, model._units.apply(y), (y < 0).any(1, keepdims=True), 0, None)


def advance(
    model: Model, data: Array, signed: Array, lag: Array | int, clock: Array | None
) -> Model:
    """Take in data in the model's units, which begins ``lag`` steps after all that it has seen."""
    steps = data.shape[1]
    clock = window_clock(model, lag, steps, clock)

    def one(part: tuple[Group, Array]) -> Group:
        own = with_context(part[0], _take(data, part[1]), lag)
        return extend(part[0], model._weights, own, clock, model._dated, model._settings)

    return dataclasses.replace(
        model,
        steps=model.steps + lag + steps,
        _groups=xp.in_turn(one, (model._groups, model._members)),
        _signed=model._signed | signed,
        _clock=last_clock(clock, model.period),
    )


def check_model(model: Any) -> None:
    """Refuse what is no ``Model``."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model got a {type(model).__name__}. Pass the result of lcrjax.fit or load_model."
        )


def check_series(model: Model, shape: tuple[int, ...]) -> None:
    """Refuse an array that has not the model's number of series."""
    if math.prod(shape[:-1]) != len(model._signed):
        raise ValueError(
            f"The data has shape {shape}, but the model has {len(model._signed)} series. Pass them "
            "all, in their order and with time last; an absent one is a row of NaN."
        )


def _new_data(model: Model, y: Any) -> Any:
    check_model(model)
    if hasattr(y, "columns") or hasattr(y, "iloc"):
        raise TypeError("fill takes arrays. For a table, call lcrjax.impute(table, model=model).")
    y = check.data(y, 1)
    check_series(model, y.shape)
    return y


def _on_device(arrays: Any) -> Any:
    """Move NumPy arrays explicitly, as ``jax.transfer_guard`` wants it."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), arrays)


def _rows(y: Array) -> Array:
    return y.reshape(-1, y.shape[-1])


def _take(y: Array, rows: Array) -> Array:
    return xp.where((rows < len(y))[:, None], xp.take(y, rows, 0), np.nan)
