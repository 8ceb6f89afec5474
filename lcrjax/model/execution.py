"""Run a stage on each group of a model: inside one program, or from the host.

The host runs a group to a core, so that only those in flight are copied. Its arrays are NumPy's.
Without an executor, the arrays are JAX's and the groups are a loop of the program being traced.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.backends.groups import Executor, Groups, map_groups
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.fitted import Model
from lcrjax.model.predictive.calibration import Calibration
from lcrjax.model.process.group import Group, Stretch, padded_length
from lcrjax.model.state.context import Window
from lcrjax.model.state.parts import of_group, take_rows, to_rows
from lcrjax.model.state.settings import Settings, Weights
from lcrjax.model.terms.effects import holiday_profile


class Case(NamedTuple):
    """All that a stage has of one group.

    Attributes:
        group: Its share of the model.
        weights: The model's.
        stretch: Its data, after the context if the window has one.
        calibration: Its share of that.
        span: The stretch's steps at which the window begins and ends.
        more: What the stage itself has asked for.
    """

    group: Group
    weights: Weights
    stretch: Stretch
    calibration: Calibration
    span: Array
    more: Any


class Found(NamedTuple):
    """A stage's results.

    Attributes:
        values: Tables of all cells. A group gives its stretch in the model's units, and the caller
            gets the window in the data's, with NaN in the rows of which nothing is known.
        rows: Other arrays, with the members or the rows first.
        groups: Arrays that the caller gets with an axis for the groups before them.
    """

    values: Any = None
    rows: Any = None
    groups: Any = None


def stacked(job: Groups, executor: Executor | None, label: str) -> Any:
    """Return the results of all groups along a first axis. Traced, ``work`` gets None to run by."""
    if executor:
        return jax.tree.map(lambda *parts: np.stack(parts), *executor.map(job, label))
    index = jax.lax.iota(np.int32, job.groups)
    return map_groups(lambda i: job.work(None, *job.arguments(i)), index, job.cells)


def with_nights(nights: Array | None, settings: Settings, work: Callable[[Settings], Any]) -> Any:
    """Return ``work`` with the settings that suit ``Kinds.nights``."""
    if nights is None:
        return work(settings)
    return xp.cond(nights, lambda: work(settings), lambda: work(settings._replace(night=0)))


def each_group(
    work: Callable[..., Found],
    model: Model,
    window: Window,
    executor: Executor | None,
    label: str,
    stages: int,
    more: Callable[[Array, Array], Any] = lambda index, members: None,
) -> Found:
    """Return ``work(run, case, settings, context)`` of all groups, given a window of rows.

    ``work`` calls ``run`` so many times at most. ``more`` gets a group's index and its members.
    """
    y, members, count = window.y, model.spectrum.members, len(window.y)
    clock, context = model.context.leading(window), window.lag is not None
    health = model.health._replace(level=None, status=None)
    calendar = model.calendar and model.calendar._replace(year=None)
    whole = Group(model.scale.warp, health, calendar, model.spectrum)
    known, rest = (model.health.readings > 0) | ~xp.isnan(y).all(1), None
    span = np.array([len(clock) - y.shape[1], len(clock)], np.int32)
    if window.holidays is not None and model.calendar:
        rest = holiday_profile(model.effects.holidays, model.calendar.profile)

    def arguments(i: Array) -> tuple[Case]:
        rows = xp.take(members, i, 0)
        data = of_group(model.scale.units, i, rows).apply(take_rows(y, rows))
        if context:
            data = xp.hstack([of_group(model.context, i, rows).before(window.lag), data])
        weights = None if window.weights is None else take_rows(window.weights, rows, 1)
        holidays = None if rest is None else (window.holidays, take_rows(rest, rows, 0))
        stretch = Stretch.of(data, clock, model.period, weights, holidays, window.around)
        group, calibration = of_group(whole, i, rows), of_group(model.calibration, i, rows)
        return (Case(group, model.weights, stretch, calibration, span, more(i, rows)),)

    def solve(run: Any, case: Case) -> Found:
        own = functools.partial(work, run or _call, case, context=context)
        return with_nights(model.kinds.nights, model.settings, own)

    def restored(found: Found, i: Array) -> Found:
        rows = xp.take(members, i, 0)
        units, own = of_group(model.scale.units, i, rows), take_rows(known, rows, False)[:, None]

        def values(x: Array) -> Array:
            x = x[:, len(clock) - y.shape[1] : len(clock)].astype(y.dtype)
            return (
                units.undo(x)
                if not xp.is_jax(own) and own.all()
                else xp.where(own, units.undo(x), np.nan)
            )

        return found._replace(values=jax.tree.map(values, found.values))

    def empty(a: Array) -> Any:
        return np.nan if a.dtype.kind == "f" else 0

    cells = members.shape[1] * padded_length(len(clock), model.period)
    job = Groups(solve, arguments, len(members), cells, stages, model.settings.tol is not None)
    if executor is None:
        each = job._replace(
            work=lambda run, i: restored(solve(run, *arguments(i)), i), arguments=lambda i: (i,)
        )
        found = stacked(each, None, label)
        joined = jax.tree.map(lambda a: to_rows(a, members, count, empty(a)), found[:2])
        return Found(joined[0], joined[1], found.groups)

    out, groups, homeless = None, [], np.setdiff1d(np.arange(count), members)
    for i, found in enumerate(executor.map(job._replace(finish=restored), label)):
        present = members[i] < count
        if out is None:
            out = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), found[:2])
        for table, a in zip(jax.tree.leaves(out), jax.tree.leaves(found[:2]), strict=True):
            table[members[i, present]], table[homeless] = (
                a if present.all() else a[present],
                empty(a),
            )
        groups.append(found.groups)
    return Found(*out or (), groups=jax.tree.map(lambda *parts: np.stack(parts), *groups))  # type: ignore[misc]


def _call(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    return function(*arrays, **static)
