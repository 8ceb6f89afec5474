"""Fit and fill a bank of NumPy arrays group by group, so that only those in flight are copied."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.backends.groups import Groups, Run
from lcrjax.backends.mesh import gather
from lcrjax.backends.programs import SMALL
from lcrjax.imputation.gaps import each_block
from lcrjax.imputation.runner import Runner
from lcrjax.model.estimation import bound_group, fill_group
from lcrjax.model.fitted import Model, as_members, last_clock, window_clock
from lcrjax.model.group import padded, padded_length, with_context
from lcrjax.model.learning import ROUNDS, begin, finish, one_round
from lcrjax.model.nights import find_night
from lcrjax.model.scaling import Units, Warp
from lcrjax.model.settings import read_settings, read_weights


class Placed(NamedTuple):
    """A model of NumPy arrays, and where a bank's cells lie for it.

    Attributes:
        model: The model.
        rows: The model's row of each of the bank's series.
        start: How many steps after the history's first the bank begins.
        clock: Each step's place in the week, if the times tell.
        holiday: Whether each lies on a holiday.
        covariates: Those of the bank.
    """

    model: Model
    rows: np.ndarray
    start: int
    clock: np.ndarray | None
    holiday: np.ndarray
    covariates: Any = None

    @property
    def week(self) -> np.ndarray:
        """Each step's place in the week, as the model counts it."""
        steps, lag = len(self.holiday), self.start - int(self.model.steps)
        return window_clock(self.model, lag, steps, self.clock)[-steps:]

    def of_rows(self, a: Any) -> np.ndarray:
        """Turn ``(group, member, ...)`` of the model into ``(series, ...)`` of the bank."""
        rows = np.zeros((len(self.model._signed) + 1, *a.shape[2:]), a.dtype)
        rows[self.model._members] = a
        return rows[self.rows]

    def changed(self, **fields: Any) -> "Placed":
        """Return the same place in a model that has these fields."""
        return self._replace(model=dataclasses.replace(self.model, **fields))


class View(NamedTuple):
    """A model's scale, calendar and context for each series of a bank."""

    units: Units
    warp: Warp
    learned: np.ndarray
    profile: Any
    context: np.ndarray

    @classmethod
    def of(cls, placed: Placed) -> "View":
        """Gather them from the groups."""
        groups, units = placed.model._groups, Units(*(a[placed.rows] for a in placed.model._units))
        profile = groups.calendar and groups.calendar.profile
        parts = (
            groups.warp,
            groups.learned[..., None],
            profile,
            np.where(groups.seen, groups.recent, np.nan),
        )
        return cls(units, *jax.tree.map(placed.of_rows, parts))

    def apply(self, y: np.ndarray) -> np.ndarray:
        """Return values on the calendar's scale."""
        with np.errstate(all="ignore"):
            return self.warp.apply(self.warp.normalise(self.units.apply(y)))  # type: ignore[return-value]

    def undo(self, z: Any) -> np.ndarray:
        """Return values in the data's units."""
        return self.units.undo(self.warp.restore(self.warp.undo(z)).astype(float))


def fit_bank(
    y: np.ndarray,
    groups: Sequence[np.ndarray],
    clock: np.ndarray | None,
    options: dict[str, Any],
    runner: Runner,
) -> Placed:
    """Return the model of these groups of rows."""
    dtype, steps = jax.dtypes.canonicalize_dtype(y.dtype), y.shape[1]
    settings = read_settings(steps, **options)
    if clock is None:  # a table's times already leave room for its nights
        settings = settings._replace(night=find_night(y, settings.period))
    length = padded_length(steps, settings.period)
    weights = read_weights(options, length, (), dtype)
    parts = each_block(lambda rows: Units.of(y[rows], dtype), y.shape)
    size = max(map(len, groups))
    if len(groups) * size * length > SMALL:  # so that a sensor more or less needs no new program
        size += -size % 4 * (size > 16)
    units = Units(*map(np.vstack, zip(*parts, strict=True)))
    members = as_members(groups, len(y), size)
    dated = np.array(clock is not None and settings.period is not None)
    week = np.arange(steps, dtype=np.int32) if clock is None else clock

    def arguments(i: int) -> tuple:
        data = in_units(y, members[i], units, members[i])
        return *padded(data, week, settings.period), np.int32(steps), dated

    def learn(run: Run, *arrays: Any) -> Any:
        days = {"period": settings.period, "night": settings.night}
        data, progress = run(begin, *arrays, **days)
        for _ in range(gather(data.rounds).max()):
            progress = run(one_round, data, progress, **days)
        return run(finish, progress)

    job = Groups(learn, arguments, len(members), members.shape[1] * length, ROUNDS + 2)
    found = runner.map(job, "learning")
    model = Model(
        steps=np.array(steps, np.int32),
        _groups=jax.tree.map(lambda *a: np.stack(a), *found),
        _members=members,
        _units=units,
        _signed=np.fmin.reduce(y, 1, keepdims=True) < 0,
        _clock=last_clock(week, settings.period),
        _dated=dated,
        _weights=weights,
        _settings=settings,
    )
    return Placed(model, np.arange(len(y)), 0, clock, np.zeros(steps, bool))


def fill_bank(
    placed: Placed, y: np.ndarray, runner: Runner, seed: np.int32 | None = None
) -> np.ndarray:
    """Return an estimate or a draw of each gap, and NaN for a series of which nothing is known."""
    return _each_group(fill_group, placed, y, np.full_like(y, np.nan), runner, "filling", seed)


def bound_bank(
    placed: Placed, y: np.ndarray, quantiles: np.ndarray, runner: Runner, *, draw: bool
) -> np.ndarray:
    """Return both ends of the model's own intervals; without ``draw``, only where it borrows."""
    ends = np.full((2, *y.shape), np.nan, y.dtype)
    return _each_group(bound_group, placed, y, ends, runner, "intervals", quantiles, draw=draw)


def in_units(y: np.ndarray, rows: np.ndarray, units: Units, own: np.ndarray) -> np.ndarray:
    """Return these rows in the units of the model's ``own``. A row past the end is all gaps."""
    data, present = np.full((len(rows), y.shape[1]), np.nan, units.offset.dtype), rows < len(y)
    data[present] = Units(*(a[own[present]] for a in units)).apply(y[rows[present]])
    return data


def bank_rows(placed: Placed) -> np.ndarray:
    """Return the bank's row for each of the model's and for its padding; past the end if none."""
    rows = np.full(len(placed.model._signed) + 1, len(placed.rows))
    rows[placed.rows] = np.arange(len(placed.rows))
    return rows


def _each_group(
    function: Callable[..., Any],
    placed: Placed,
    y: np.ndarray,
    out: np.ndarray,
    runner: Runner,
    label: str,
    more: Any,
    **static: Any,
) -> np.ndarray:
    model, steps, context = placed.model, y.shape[1], placed.start > 0
    members, lag = np.asarray(model._members), placed.start - int(model.steps)
    clock = window_clock(model, lag, steps, placed.clock)[0 if context else -steps :]
    rows = bank_rows(placed)[members]
    wanted = np.flatnonzero((rows < len(y)).any(1))

    def arguments(i: int) -> tuple:
        group = jax.tree.map(lambda a: a[wanted[i]], model._groups)
        data = in_units(y, rows[wanted[i]], model._units, members[wanted[i]])
        data = with_context(group, data, lag) if context else data
        # Each group gets a seed of its own.
        own = more + np.int32(1_000_003 * i % 2**29) if isinstance(more, np.int32) else more
        return group, model._weights, *padded(data, clock, model.period), own

    def work(run: Run, *arrays: Any) -> Any:
        return run(function, *arrays, settings=model._settings, context=context, **static)

    cells = members.shape[1] * padded_length(len(clock), model.period)
    traced = model._settings.tol is not None
    found = runner.map(Groups(work, arguments, len(wanted), cells, traced=traced), label)
    for x, i in zip(found, wanted, strict=True):
        present = rows[i] < len(y)
        units = Units(*(a[members[i, present]] for a in model._units))
        out[..., rows[i, present], :] = units.undo(
            x[..., present, len(clock) - steps : len(clock)].astype(y.dtype)
        )
    return out
