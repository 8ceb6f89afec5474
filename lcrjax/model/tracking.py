"""Follow the steps of a model's level, and forget what is rejected afterwards."""

import dataclasses

import numpy as np

from lcrjax.backends.blocks import by_blocks
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.encoding import encode
from lcrjax.model.fitted import Model, plain_rows, with_steps
from lcrjax.model.state.context import Window
from lcrjax.model.state.days import WEEK, Days, look_up
from lcrjax.model.state.health import Reason
from lcrjax.model.state.parts import of_group
from lcrjax.model.terms.calendar import reshrink
from lcrjax.model.terms.scale import Units, Warp
from lcrjax.model.terms.steps import DAYS, Steps

# A weekday is known well enough to judge a day by, once the calendar has seen it about twice.
_KNOWN = 1.5


def tracked(model: Model) -> Array:
    """Say which rows have a level: those that are mostly above zero, and never below."""
    units, warp = model.scale
    middle = warp.restore(warp.knots[:, 3:4]) + units.offset
    return plain_rows(model) & model.health.learned & (middle > 1e-6 * warp.span)[:, 0]


def day_sums(model: Model, rows: Window) -> tuple[Array, Array]:
    """Return ``Steps.observed`` and ``expected`` for the days of encoded rows."""
    calendar = model.calendar
    assert calendar
    period, dtype = calendar.profile.shape[2], calendar.profile.dtype
    known = tracked(model)[:, None] & (calendar.counts.max(0).mean(1) > _KNOWN)[None]
    days = Days.of(rows.clock, np.ones(len(rows.clock), dtype), period)

    def of_rows(y: Array, profile: Array, known: Array, units: Units, warp: Warp) -> tuple:
        week = warp.restore(warp.undo(profile.reshape(len(y), -1))) + units.offset
        week = xp.maximum(week, 0).reshape(profile.shape)
        whole = week.sum(2)
        share = xp.where(known & (whole > 0), 1 / xp.where(whole > 0, whole, 1), 0)
        y = units.apply(y) + units.offset
        seen = xp.isfinite(y) if rows.holidays is None else xp.isfinite(y) & ~rows.holidays[None]
        sums = xp.where(seen[None], xp.stack([y, look_up(week, rows.clock)]), 0)
        sums = days.fold(sums).sum(3) * xp.matmul(share, days.weekdays)[None]
        return sums[0], sums[1]

    return by_blocks(of_rows, rows.y, calendar.profile, known, *model.scale)


def first_days(model: Model, rows: Window) -> Steps:
    """Return the level of a model that has just been fitted to these encoded rows."""
    level, period = model.level and model.level.steps, len(model.context.clock) // WEEK
    assert level
    late = np.s_[..., -DAYS * period :]
    rows = Window(
        rows.y[late], rows.clock[late], None, None if rows.holidays is None else rows.holidays[late]
    )
    index = np.arange(1 - DAYS, 1, dtype=np.int32) + _day_of(rows.clock, period)[-1]
    observed, expected = (
        xp.where((index >= 0)[None], xp.take(a, index, 1), 0) for a in day_sums(model, rows)
    )
    return level._replace(observed=observed, expected=expected)


def follow(model: Model, window: Window) -> tuple[Model, Steps | None, Array]:
    """Judge the days of a window that follows a model. Readings at a wrong level count here.

    Return the model with the changes that those days confirm, its level after them, and each
    cell's departure if its day is odd.
    """
    level, period = model.level and model.level.steps, model.period
    if not (level and period):
        return model, level, xp.zeros_like(model.health.mean)[:, None]
    if window.verdicts is not None:
        wrong = (window.verdicts == Reason.HALVED) | (window.verdicts == Reason.DOUBLED)
        window = window.without((window.verdicts > 0) & ~wrong & (window.verdicts != Reason.LEVEL))
    phase, day = window.clock[0] % period, _day_of(window.clock, period)
    passed = (model.context.clock[-1] % period + 1 + window.lag - phase + period // 2) // period
    sums, first = day_sums(model, encode(model, window)), model.steps + window.lag - phase
    after, odd = level.skip(passed).follow(*sums, first, period, day[-1] + 1)
    now = after._replace(observed=level.observed, expected=level.expected)
    return _regained(model, now), after, xp.take(odd, day, 1)


def _regained(model: Model, level: Steps) -> Model:
    """Give a model other changes. Its context stays the same readings, over the new gain."""
    context, old = model.context, model.level and model.level.steps
    assert old
    steps = model.steps + np.arange(-len(context.clock), 0, dtype=np.int32)
    change = (old.gain(steps) / level.gain(steps) - 1) * (
        context.readings + model.scale.units.offset
    )
    readings = xp.where(context.seen, context.readings + change, 0)
    return dataclasses.replace(
        with_steps(model, level), context=context._replace(readings=readings)
    )


def reach_back(model: Model) -> int:
    """Return how many of its latest steps a model can still ``forget``."""
    return DAYS * model.period if model.period else len(model.context.clock)


@np.errstate(all="ignore")
def forget(model: Model, rejected: np.ndarray) -> Model:
    """Take readings out of a model of NumPy arrays, given a mask of its series' latest steps.

    The context loses them. Those in it also leave the calendar, and a change that began with
    rejected days is undone.
    """
    rejected, context = rejected[model.kinds.constraints.sources(len(rejected))], model.context
    gone, calendar, level = (
        rejected[:, -len(context.clock) :],
        model.calendar,
        model.level and model.level.steps,
    )
    if calendar and (taught := gone & context.taught).any():
        z, means = (
            model.scale.warp.apply(model.scale.warp.normalise(context.readings)),
            calendar.means.copy(),
        )
        slots, profile = np.divmod(context.clock, means.shape[2]), calendar.profile.copy()
        for i, members in enumerate(model.spectrum.members):
            rows, others = members[members < len(z)], np.maximum(calendar.counts[i][slots] - 1, 1)
            if taught[rows].any():
                cells = (rows[:, None], *(a[None] for a in slots))
                means[cells] += np.where(taught[rows], (means[cells] - z[rows]) / others[None], 0)
                own = reshrink(of_group(calendar._replace(means=means), i, members), context.dated)
                profile[rows] = own.profile[members < len(z)]
        calendar = calendar._replace(means=means, profile=profile)
    context = context._replace(
        readings=np.where(gone, 0, context.readings),
        seen=context.seen & ~gone,
        taught=context.taught & ~gone,
    )
    model = dataclasses.replace(model, calendar=calendar, context=context)
    if not (level and (period := model.period)):
        return model
    rest = period - 1 - int(context.clock[-1]) % period
    days = (
        np.pad(rejected, [(0, 0), (0, rest)], "edge")[:, rest:].reshape(-1, DAYS, period).mean(2)
        > 0.3
    )
    middles = model.steps + rest + period * np.arange(-DAYS, 0) + period // 2
    first = (level.starts - middles[0] + period) // period
    undone = (first >= 0) & (xp.pick(days, first) | xp.pick(days, first + 1))
    new = level._replace(factors=np.where(undone, 0, level.factors), told=level.told & ~undone)
    observed = level.observed * level.gain(middles) / new.gain(middles)
    return _regained(
        model,
        new._replace(
            observed=np.where(days, 0, observed),
            expected=np.where(days, 0, level.expected),
            doubt=np.where(days[:, -WEEK // 2 :].any(1), 0, level.doubt),
        ),
    )


def _day_of(clock: Array, period: int) -> Array:
    return xp.maximum(clock // period - clock[0] // period, 0)
