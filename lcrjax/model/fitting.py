"""Fit a model to a window, and move it on by another."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from lcrjax.backends.blocks import by_blocks
from lcrjax.backends.groups import Executor, Job
from lcrjax.core import xp
from lcrjax.core.chance import hashed
from lcrjax.core.rows import take_rows
from lcrjax.core.xp import Array
from lcrjax.model.encoding import after_context, as_rows, encode
from lcrjax.model.execution import Found, each_group, with_nights
from lcrjax.model.fitted import Model, pruned, with_steps
from lcrjax.model.predictive.calibration import Calibration
from lcrjax.model.process.estimation import Case
from lcrjax.model.process.group import Group, Stretch, padded_length
from lcrjax.model.process.learning import learn
from lcrjax.model.process.updating import extend
from lcrjax.model.state.context import Context, Window, context_steps
from lcrjax.model.state.health import Status
from lcrjax.model.state.kinds import Constraints, Kinds
from lcrjax.model.state.labels import Labels
from lcrjax.model.state.parts import blank, by_owner, joined, of_group
from lcrjax.model.state.settings import Settings, Weights
from lcrjax.model.terms.cycle import fit_cycle, spans_a_year
from lcrjax.model.terms.effects import Effects, fit_covariates, record_holidays
from lcrjax.model.terms.level import Level, network_share
from lcrjax.model.terms.scale import Scale, Units
from lcrjax.model.terms.steps import Steps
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
        steps: The changes that screening has found in the history.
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
    steps: Steps | None = None
    status: Status | None = None


@np.errstate(all="ignore")
def fit_model(spec: Spec, window: Window, executor: Executor) -> Model:
    """Return the model of a window, as yet without its space and its calibration."""
    rows, period = as_rows(spec.constraints, window), spec.settings.period
    clock, dtype, count = window.clock, spec.weights.eta.dtype, len(rows.y)
    kinds = Kinds.of(spec.constraints, window.y, spec.nights)
    units = by_blocks(lambda a: Units.of(a, dtype), rows.y)
    level = _first_level(spec, rows, kinds, units)
    plain = (
        level.gain(np.int32(0), rows, period, units).remove(rows.y) if level and period else rows.y
    )
    covariates = None
    if rows.covariates is not None:
        covariates = fit_covariates(plain, rows.covariates, clock, period, dtype)
        plain = covariates.remove(plain, rows.covariates)
    y, length = _on_ordinary_days(plain, window.holidays), padded_length(len(clock), period)

    def arguments(i: Array) -> tuple:
        members = xp.take(spec.members, i, 0)
        data = of_group(units, i, members).apply(take_rows(y, members))
        return Stretch.of(data, clock, length), spec.dated, spec.nights

    def finish(found: tuple[Group, Array], _: Array) -> tuple[Any, Any]:
        members, own = by_owner(found[0])
        return members, (own, found[1])

    stage = functools.partial(_learn, settings=spec.settings)
    cells = spec.members.shape[1] * length
    job = Job(stage, arguments, spec.members, count, cells, finish)
    by_row, (by_group, drifts) = executor.map(job, "learning")
    groups, recent = joined(by_row, by_group, spec.members), context_steps(period)

    status = spec.status or blank(Status, window.y.dtype, series=len(window.y)).after(
        window.y, None, 0
    )
    own = Units(*(a[: len(window.y)] for a in units))
    status = status._replace(value=own.apply(status.value[:, None])[:, 0])
    holidays = np.zeros((count, 2, spec.day or period), dtype) if period else None
    model = Model(
        steps=np.array(len(clock), np.int32),
        kinds=kinds.pruned(),
        scale=Scale(units, groups.warp),
        effects=Effects(covariates, holidays),
        calendar=groups.calendar,
        level=level and level._replace(network=network_share(drifts)),
        spectrum=groups.spectrum._replace(members=spec.members),
        space=None,
        calibration=Calibration.none(count, dtype),
        health=groups.health._replace(status=status),
        context=Context.of(units.apply(y[:, -recent:]), clock[-recent:], spec.dated, recent),
        labels=spec.labels,
        weights=spec.weights,
        settings=spec.settings,
    )
    rows = rows._replace(y=plain)
    model = with_steps(model, first_days(model, rows)) if level else model
    return pruned(dataclasses.replace(model, effects=_effects_after(model, rows)))


def _first_level(spec: Spec, rows: Window, kinds: Kinds, units: Units) -> Level | None:
    """Return the steps that screening has found, and the annual cycle of what they leave."""
    period, dtype = spec.settings.period, spec.weights.eta.dtype
    if not period:
        return None
    level = Level(spec.steps or blank(Steps, dtype, row=len(rows.y)), None, np.zeros((), dtype))
    if not spans_a_year(len(rows.clock), period):
        return level
    assert kinds.meters is not None
    y = units.apply(level.gain(np.int32(0), rows, period, units).remove(xp.stop_gradient(rows.y)))
    still = xp.pad(kinds.meters, (0, len(spec.constraints.angles)))
    return level._replace(cycle=fit_cycle(rows._replace(y=y), period, still))


def _on_ordinary_days(y: Array, holidays: Array | None) -> Array:
    """Leave out the holidays, unless they are most of what there is."""
    if holidays is None:
        return y
    count = xp.isfinite(y).sum(0, np.float32)
    few = 2 * xp.where(holidays, count, 0).sum() < count.sum()
    return xp.where((holidays & few)[None], np.nan, y)


def _learn(
    stretch: Stretch, dated: Array, nights: Array | None, settings: Settings
) -> tuple[Group, Array]:
    return with_nights(nights, settings, lambda own: learn(stretch, dated, own.period, own.night))


@np.errstate(all="ignore")
def update_model(model: Model, window: Window, odd: Array, executor: Executor) -> Model:
    """Take in accepted readings that lie after all that the model has seen.

    The calendar does not learn from the rows' cells that are ``odd``. The calibration stays.
    """
    assert window.lag is not None
    rows, steps, calendar = encode(model, window), len(window.clock), model.calendar
    effects, spectrum = _effects_after(model, rows), model.spectrum
    if window.holidays is not None:
        rows = rows.without(window.holidays[None])._replace(holidays=None)
    if calendar:
        usual = after_context(model, rows.without(odd))

        def more(index: Array, members: Array) -> tuple[Array, Array]:
            return model.context.dated, hashed(model.steps.astype(np.uint32), index)

        found = each_group(_extend, model, usual, executor, "updating", more)
        own, bases, levels = found.groups
        calendar = joined(found.rows, own, spectrum.members)
        spectrum = spectrum._replace(bases=bases, levels=levels)
    old, recent = model.context, len(model.context.clock)
    data = xp.hstack([old.before(window.lag, recent), model.scale.units.apply(rows.y)])
    context = Context.of(data, old.leading(window, recent), old.dated, recent)
    taught = xp.take(old.taught, np.arange(recent, dtype=np.int32) + window.lag, 1)
    taught = xp.hstack([taught, xp.broadcast_to(~odd, rows.y.shape)])[:, -recent:]
    return dataclasses.replace(
        model,
        steps=xp.asarray(model.steps + window.lag + steps, np.int32),
        kinds=model.kinds.after(window.y, ~model.health.learned[: len(window.y)]),
        effects=effects,
        calendar=calendar,
        spectrum=spectrum,
        health=model.health.after(data, recent),
        context=context._replace(taught=context.seen & taught),
    )


def _extend(case: Case, calibration: Calibration, more: tuple[Array, Array]) -> Found:
    group = extend(case, *more)
    members, own = by_owner(group.calendar)
    return Found(rows=members, groups=(own, group.spectrum.bases, group.spectrum.levels))


def _effects_after(model: Model, rows: Window) -> Effects:
    """Add the holidays among these encoded rows to the record."""
    if rows.holidays is None or not model.calendar or model.effects.holidays is None:
        return model.effects
    steps = xp.among(rows.holidays)
    usable = rows.holidays[steps][None] & model.health.learned[:, None]
    z = xp.where(usable, model.scale.apply(rows.y[:, steps]), np.nan)
    record = record_holidays(model.effects.holidays, model.calendar.profile, z, rows.clock[steps])
    return model.effects._replace(holidays=record)
