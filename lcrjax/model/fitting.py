"""Fit a model to a window, and move it on by another."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from lcrjax.backends.blocks import by_blocks
from lcrjax.backends.groups import Executor, Groups, Run
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.encoding import as_rows, encode
from lcrjax.model.execution import Case, Found, each_group, stacked, with_nights
from lcrjax.model.fitted import Model
from lcrjax.model.predictive.calibration import Calibration
from lcrjax.model.process.estimation import estimate, extend
from lcrjax.model.process.group import Stretch, padded_length
from lcrjax.model.process.learning import ROUNDS, learn
from lcrjax.model.state.context import Context, Window, context_steps
from lcrjax.model.state.health import Status
from lcrjax.model.state.kinds import Constraints, Kinds
from lcrjax.model.state.labels import Labels
from lcrjax.model.state.parts import blank, of_group, of_groups, take_rows
from lcrjax.model.state.settings import Settings, Weights
from lcrjax.model.terms.effects import Effects, fit_covariates, record_holidays
from lcrjax.model.terms.level import Level
from lcrjax.model.terms.scale import Scale, Units
from lcrjax.model.terms.year import fit_year, spans_a_year
from lcrjax.model.tracking import first_days


class Spec(NamedTuple):
    """All of a model that is settled before it learns.

    Attributes:
        settings: As in ``Model``, like the next three.
        weights: They take no part in the learning.
        constraints: What was said of the series.
        labels: What a table said.
        members: The rows of each group.
        nights: As in ``Kinds``.
        dated: Whether the window's clock counts from a Monday's midnight.
        day: The steps in a holiday, if those are not the period's.
        level: The changes that screening has found in the history.
        status: The faults that go on at its end.
    """

    settings: Settings
    weights: Weights
    constraints: Constraints
    labels: Labels | None
    members: Array
    nights: Array | None
    dated: Array
    day: int | None
    level: Level | None = None
    status: Status | None = None


@np.errstate(all="ignore")
def fit_model(spec: Spec, window: Window, executor: Executor | None) -> Model:
    """Return the model of a window, as yet without its space and its calibration."""
    rows, period, dtype = (
        as_rows(spec.constraints, window),
        spec.settings.period,
        spec.weights.eta.dtype,
    )
    plain, clock, covariates = rows.y, window.clock, None
    if spec.level:
        plain = plain / spec.level.gain(np.arange(len(clock)))
    kinds, year = Kinds.of(spec.constraints, window.y, spec.nights), None
    if period and spans_a_year(len(clock), period):
        assert kinds.meters is not None
        still = xp.pad(kinds.meters, (0, len(spec.constraints.angles)))
        year = fit_year(rows._replace(y=xp.stop_gradient(plain)), period, still, dtype)
        factor, shift = year.terms(np.int32(0), rows, period)
        plain = (plain - shift) / factor
    if rows.covariates is not None:
        covariates = fit_covariates(plain, rows.covariates, clock, period, dtype)
        plain = covariates.remove(plain, rows.covariates)
    y = plain
    if window.holidays is not None:  # unless they are most of what there is
        count = xp.isfinite(y).sum(0, np.float32)
        few = 2 * xp.where(window.holidays, count, 0).sum() < count.sum()
        y = xp.where((window.holidays & few)[None], np.nan, y)
    units = by_blocks(lambda a: Units.of(a, dtype), y)

    def arguments(i: Array) -> tuple:
        members = xp.take(spec.members, i, 0)
        data = of_group(units, i, members).apply(take_rows(y, members))
        return *Stretch.of(data, clock, period)[:2], np.int32(len(clock)), spec.dated

    def work(run: Run | None, *arrays: Array) -> Any:
        return with_nights(
            spec.nights,
            spec.settings,
            lambda own: learn(run, *arrays, period=period, night=own.night),
        )

    (count, size), recent = spec.members.shape, context_steps(period)
    job = Groups(work, arguments, count, size * padded_length(len(clock), period), ROUNDS + 2)
    groups = of_groups(stacked(job, executor, "learning"), spec.members, len(y))
    level = spec.level or (blank(Level, dtype, row=len(y)) if period else None)
    status = blank(Status, dtype, series=len(window.y))
    if spec.status:  # its values are still in the data's units
        own = Units(*(a[: len(window.y)] for a in units))
        status = spec.status._replace(value=own.apply(spec.status.value[:, None])[:, 0])
    model = Model(
        steps=np.array(len(clock), np.int32),
        kinds=kinds.pruned() if executor else kinds,
        scale=Scale(units, groups.warp),
        effects=Effects(
            covariates, np.zeros((len(y), 2, spec.day or period), dtype) if period else None
        ),
        calendar=groups.calendar and groups.calendar._replace(year=year),
        spectrum=groups.spectrum._replace(members=spec.members),
        space=None,
        calibration=Calibration.none(len(y), dtype),
        health=groups.health._replace(level=level, status=status),
        context=Context.of(units.apply(y[:, -recent:]), clock[-recent:], spec.dated, recent),
        labels=spec.labels,
        weights=spec.weights,
        settings=spec.settings,
    )
    rows = rows._replace(y=plain)
    health = model.health._replace(level=first_days(model, rows)) if period else model.health
    return dataclasses.replace(model, effects=_effects_after(model, rows), health=health)


@np.errstate(all="ignore")
def update_model(model: Model, window: Window, odd: Array, executor: Executor | None) -> Model:
    """Take in accepted readings that lie after all that the model has seen.

    The calendar does not learn from the rows' cells that are ``odd``. The calibration stays.
    """
    assert window.lag is not None
    rows, steps, calendar = encode(model, window), len(window.clock), model.calendar
    effects = _effects_after(model, rows)
    if window.holidays is not None:
        rows = rows.without(window.holidays[None])._replace(holidays=None)

    def work(run: Run, case: Case, settings: Settings, context: bool) -> Found:
        group, stretch = case.group, case.stretch
        solved = estimate(run, group, case.weights, stretch, settings, context)
        arrays = group.calendar, group.health.learned, solved, stretch.clock, case.more
        return Found(groups=run(extend, *arrays, steps=steps))

    if calendar:
        found = each_group(
            work, model, rows.without(odd), executor, "updating", 4, lambda *_: model.context.dated
        )
        week = of_groups(found.groups, model.spectrum.members, len(rows.y))
        calendar = week._replace(year=calendar.year)
    old, recent = model.context, len(model.context.clock)
    data = xp.hstack([old.before(window.lag), model.scale.units.apply(rows.y)])
    context = Context.of(data, old.leading(window), old.dated, recent)
    taught = xp.take(old.taught, np.arange(recent, dtype=np.int32) + window.lag, 1)
    taught = xp.hstack([taught, xp.broadcast_to(~odd, rows.y.shape)])[:, -recent:]
    return dataclasses.replace(
        model,
        steps=xp.asarray(model.steps + window.lag + steps, np.int32),
        kinds=model.kinds.after(window.y, ~model.health.learned[: len(window.y)]),
        effects=effects,
        calendar=calendar,
        health=model.health.after(data, recent),
        context=context._replace(taught=context.seen & taught),
    )


def _effects_after(model: Model, rows: Window) -> Effects:
    """Add the holidays among these encoded rows to the record."""
    if rows.holidays is None or not model.calendar:
        return model.effects
    steps = np.s_[:] if isinstance(rows.holidays, jax.Array) else np.flatnonzero(rows.holidays)
    usable = rows.holidays[steps][None] & model.health.learned[:, None]
    z = xp.where(usable, model.scale.apply(rows.y[:, steps]), np.nan)
    record = record_holidays(model.effects.holidays, model.calendar.profile, z, rows.clock[steps])
    return model.effects._replace(holidays=record)
