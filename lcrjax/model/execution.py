"""Hand each group its share of a model and of a window, and put their results back into rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.backends.groups import Executor, Job
from lcrjax.core import control, xp
from lcrjax.core.rows import take_rows
from lcrjax.core.xp import Array
from lcrjax.model.fitted import Model
from lcrjax.model.predictive.calibration import Calibration
from lcrjax.model.process.estimation import Case
from lcrjax.model.process.group import Group, Stretch, window_length
from lcrjax.model.state.context import Window
from lcrjax.model.state.parts import of_group
from lcrjax.model.state.settings import Settings
from lcrjax.model.terms.effects import holiday_profile


class Found(NamedTuple):
    """A stage's results.

    Attributes:
        values: Tables of all cells. A group gives its stretch in the model's units, and the caller
            gets the window in the data's, with NaN in the rows of which nothing is known.
        cells: Other tables of all cells, which the caller gets without their padding.
        rows: Other arrays, with the members or the rows first.
        groups: Arrays that the caller gets with an axis for the groups before them.
    """

    values: Any = None
    cells: Any = None
    rows: Any = None
    groups: Any = None


#: Takes a group's case, its share of the calibration, and what else the caller has for it.
Stage = Callable[[Case, Calibration, Any], Found]


def with_nights(nights: Array | None, settings: Settings, work: Callable[[Settings], Any]) -> Any:
    """Return ``work`` with the settings that suit ``Kinds.nights``."""
    if nights is None:
        return work(settings)
    return control.cond(nights, lambda: work(settings), lambda: work(settings._replace(night=0)))


def each_group(
    stage: Stage,
    model: Model,
    rows: Window,
    executor: Executor,
    label: str,
    more: Callable[[Array, Array], Any] = lambda index, members: None,
) -> Found:
    """Return a stage's results for rows ``after_context``.

    ``more`` gets a group's index and its members.
    """
    y, members, steps = rows.y, model.spectrum.members, len(rows.clock)
    length, context = window_length(steps, model.settings), rows.context or 0
    whole = Group(
        model.scale.warp, model.health._replace(status=None), model.calendar, model.spectrum
    )
    known, rest = (model.health.readings > 0) | ~xp.isnan(y).all(1), None
    if rows.holidays is not None and model.calendar and model.effects.holidays is not None:
        rest = rows.holidays, holiday_profile(model.effects.holidays, model.calendar.profile)

    def arguments(i: Array) -> tuple[Case, Calibration, Array | None, Any]:
        own = xp.take(members, i, 0)
        data = of_group(model.scale.units, i, own).apply(take_rows(y, own))
        weights = None if rows.weights is None else take_rows(rows.weights, own, 1)
        holidays = None if rest is None else (rest[0], take_rows(rest[1], own, 0))
        stretch = Stretch.of(data, rows.clock, length, weights, holidays, rows.around)
        case = Case(of_group(whole, i, own), model.weights, stretch, model.settings, context)
        return case, of_group(model.calibration, i, own), model.kinds.nights, more(i, own)

    def finish(found: Found, i: Array) -> tuple[Any, Any]:
        own = xp.take(members, i, 0)
        units, present = of_group(model.scale.units, i, own), take_rows(known, own, False)[:, None]

        def restored(x: Array) -> Array:
            x = units.undo(x[:, :steps].astype(y.dtype))
            return x if xp.surely(present.all()) else xp.where(present, x, np.nan)

        values = jax.tree.map(restored, found.values)
        return (values, jax.tree.map(lambda a: a[:, :steps], found.cells), found.rows), found.groups

    job = Job(
        functools.partial(_run, stage=stage),
        arguments,
        members,
        len(y),
        members.shape[1] * length,
        finish,
        compiled=model.settings.tol is not None,
    )
    (values, cells, by_row), groups = executor.map(job, label)
    return Found(values, cells, by_row, groups)


def _run(
    case: Case, calibration: Calibration, nights: Array | None, more: Any, stage: Stage
) -> Found:
    def work(settings: Settings) -> Found:
        return stage(dataclasses.replace(case, settings=settings), calibration, more)

    return with_nights(nights, case.settings, work)
