"""Fill a group's stretch: pose a Gaussian problem, solve it, and restore the units."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lcrjax.backends.groups import Run
from lcrjax.core import State, init, loop, xp
from lcrjax.core.interpolation import nearness, running_max
from lcrjax.core.kernels import response
from lcrjax.core.xp import Array
from lcrjax.model.donors.partners import borrow
from lcrjax.model.process.group import Group, Stretch
from lcrjax.model.process.posterior import Posterior, Prior
from lcrjax.model.state.context import context_steps
from lcrjax.model.state.days import WEEK, Days, day_or_like, lit_steps, look_up
from lcrjax.model.state.health import Health
from lcrjax.model.state.settings import BLEND, Settings, Weights
from lcrjax.model.terms.calendar import Calendar, extend_calendar, trust
from lcrjax.model.terms.nights import Nights
from lcrjax.model.terms.scale import Warp
from lcrjax.model.terms.stuck import Stuck, find_stuck

# A learned sensor borrows only if it has readings for this many days in view.
_LEAST_DAYS = 2
# A group of so many members takes as few as so many steps if its gaps are short and its spectrum is
# even. It needs them all if its cells lie so many days from a reading, as a root mean square.
_MANY, _FEWEST, _DEEP = 64, 14, 4.0
# Likewise, between these logarithms of the range of the penalty.
_EASY, _HARD = 5.0, 8.0
# The fewest and the most steps for a draw, whose totals then spread at most a tenth too far.
_ROUGH = (4, 16)


class System(NamedTuple):
    """A Gaussian process and its noisy readings, as ``(members, 1, time)`` with the nights.

    Its ``depth``, from 0 to 1, is how far its gaps need more than the fewest steps.
    """

    prior: Prior
    data: Array
    mask: Array
    noise: Array
    depth: Array


class Posed(NamedTuple):
    """A stretch as a ``system`` around a ``mean``.

    Attributes:
        system: What the mean leaves, on the model's scale.
        mean: The calendar.
        z: The readings on that scale.
        used: Those that the system was given.
        stuck: Where a series stands still.
    """

    system: System
    mean: Array
    z: Array
    used: Array
    stuck: Stuck


class Estimate(NamedTuple):
    """Every cell of a stretch.

    Attributes:
        x: In the model's units.
        u: On the way there, for the members that are learned: ``Warp.normalise`` of it.
        z: On the model's scale.
        doubt: The standard deviation of the fills that are borrowed, and NaN for the others.
    """

    x: Array
    u: Array
    z: Array
    doubt: Array


class Solved(NamedTuple):
    """A problem, its solution ``r``, and the estimate from that."""

    posed: Posed
    r: Array
    estimate: Estimate


def estimate(
    run: Run, group: Group, weights: Weights, stretch: Stretch, settings: Settings, context: bool
) -> Solved:
    """Return the conditional mean. It is differentiable in the readings and the ``weights``."""
    posed = run(pose, group, weights, stretch, settings=settings, context=context)
    r = run(solve, posed.system, settings=settings)
    return Solved(posed, r, run(restore, *group[:2], stretch, posed, r, settings=settings))


def pose(
    group: Group, weights: Weights, stretch: Stretch, *, settings: Settings, context: bool
) -> Posed:
    """Take the calendar out of the readings. ``context`` says whether they begin with one."""
    (warp, health, calendar, spectrum), period, clock = group, settings.period, stretch.clock
    seen = xp.isfinite(stretch.y)
    y = xp.where(seen, stretch.y, 0)
    stuck = find_stuck(y, seen, period)
    stuck = stuck._replace(hidden=stuck.hidden | (seen & warp.absurd(y)))
    used, z = seen & ~stuck.hidden & health.learned[:, None], warp.apply(warp.normalise(y))
    mean = calendar.at(clock, weights.blend / BLEND) if calendar else xp.zeros_like(y)
    if stretch.holidays:
        mean = xp.where(stretch.holidays[0][None], look_up(stretch.holidays[1], clock), mean)
    data = xp.where(used, z - mean, 0)
    if context and calendar:
        past = np.s_[:, : context_steps(period)]
        data = xp.scatter(data, past, data[past] * trust(calendar, data[past], used[past])[None])
    nights = Nights.of(clock, period, settings.night)
    data, mask = (nights.insert(a)[:, None] for a in (data, used))
    length = data.shape[2]

    power = spectrum.for_length(length).power(length)
    roughness = response(
        weights.kernel[:, None], xp.arange(length // 2 + 1, dtype=np.int32), length
    )
    power = 1 / (xp.exp(-weights.sharpness * xp.log(power)) + weights.gamma * roughness[None])
    prior, noise = Prior(spectrum.bases, power, health.learned.sum(dtype=y.dtype)), 1 / weights.eta
    if stretch.weights is not None:
        noise = noise / nights.insert(xp.where(used, stretch.weights, 1), "edge")[:, None]
    return Posed(
        System(prior, data, mask, noise, _depth(used, health.learned & health.mature, period)),
        mean,
        z,
        used,
        stuck,
    )


def _depth(used: Array, learned: Array, period: int | None) -> Array:
    """Return that of a system, from the whole days that are lost before its last reading."""
    day, dtype = day_or_like(period), np.float32
    days = xp.pad(used, [(0, 0), (0, -used.shape[1] % day)]).reshape(len(used), -1, day).any(2)
    place = xp.iota(days.shape)
    counted = learned[:, None] & (place <= xp.where(days, place, 0).max())
    # Inside a gap, the days since a reading are about twice those to the nearest.
    since = xp.where(counted, place - running_max(xp.where(days, place, -1)), 0).astype(dtype) / 2
    return xp.minimum(xp.sqrt((since**2).sum() / (counted.sum(dtype=dtype) + 1)) / _DEEP, 1)


def solve(system: System, *, settings: Settings, rough: bool = False) -> Array:
    """Return the mean of the process, given its readings. A ``rough`` one serves a draw."""
    if settings.tol is not None:
        return solve_tested(system, settings).x
    sweep, most = settings.steps(system.data.size)
    posterior = Posterior.of(*system[:4], sweep)
    if not rough and (settings.iterations is not None or len(system.data) < _MANY):
        return posterior.mean(system.data, most)
    (fewest, most), need = _ROUGH if rough else (max(_FEWEST, most // 2), most), system.depth
    if not rough:
        need = xp.clip((posterior.last - posterior.first - _EASY) / (_HARD - _EASY), need, 1)
    steps = xp.round(fewest + (most - fewest) * xp.stop_gradient(need) ** (1 + rough)).astype(
        np.int32
    )
    return dataclasses.replace(posterior, sweep=steps).mean(system.data, most, steps)


def solve_tested(system: System, settings: Settings, state: State | None = None) -> loop.Outcome:
    """As ``solve``, with a report on its convergence. It may go on from a ``state``."""
    sweep, steps = settings.steps(system.data.size)
    posterior, schedule = Posterior.of(*system[:4], sweep), loop.Schedule(steps, settings.tol)
    start = loop.Outcome.start(posterior, state or init(system.data), schedule)
    return loop.run(posterior, start, schedule, jnp.full(1, settings.tol or 0, system.data.dtype))


def restore(
    warp: Warp, health: Health, stretch: Stretch, posed: Posed, r: Array, *, settings: Settings
) -> Estimate:
    """Put the calendar back, and let the members with little history borrow."""
    learned, (used, stuck) = health.learned[:, None], posed[3:]
    seen, nights = xp.isfinite(stretch.y), Nights.of(stretch.clock, settings.period, settings.night)
    y, z = xp.where(seen, stretch.y, 0), posed.mean + nights.remove(r[:, 0])
    given, u = warp.normalise(y), xp.where(learned, warp.undo(z), 0)
    x = xp.where(learned, warp.restore(u), health.mean[:, None])
    partners = xp.where(used, given, u) if stretch.weights is None else u
    sound = seen & ~stuck.hidden
    x, doubt = _borrow(health, x, y, sound, partners, stretch.clock, settings.period)
    # A reading keeps what the cap took from it, and moves only as far as the data term allows.
    x = xp.where(seen, y + xp.where(used, (u - given) * warp.span, 0), x)
    return Estimate(xp.where(stuck.flat, stuck.level, x), u, z, doubt)


def _borrow(
    health: Health, x: Array, y: Array, seen: Array, fills: Array, clock: Array, period: int | None
) -> tuple[Array, Array]:
    """Replace the rows of ``x`` that borrow. Also return their ``doubt``."""
    enough = seen.sum(1, np.int32) >= xp.where(
        health.learned, _LEAST_DAYS * context_steps(period) // WEEK, 1
    )
    borrows = ~health.mature & enough

    def one(row: tuple[Array, ...]) -> tuple[Array, Array]:
        x, y, seen, learned, wanted = row

        def regress() -> tuple[Array, Array]:
            found, doubt, depth = borrow(y, seen, fills, health.mature, clock, period)
            # Near its own readings, the Gaussian process knows a sensor better.
            near = xp.where(learned, nearness(depth), 0)
            return xp.where(wanted, found + near * (x - found), x), xp.where(wanted, doubt, np.inf)

        return xp.cond(xp.anywhere(wanted), regress, lambda: (x, xp.full_like(y, np.inf)))

    x, doubt = xp.in_turn(one, (x, y, seen, health.learned, borrows))
    return x, xp.where((health.learned & ~borrows)[:, None], np.nan, doubt)


def extend(
    calendar: Calendar, learned: Array, solved: Solved, clock: Array, dated: Array, *, steps: int
) -> Calendar:
    """Let the calendar take in so many steps, which follow the context."""
    period, z = calendar.profile.shape[2], solved.estimate.z
    new = np.s_[..., context_steps(period) : context_steps(period) + steps]
    lit = lit_steps(solved.posed.used[new], period).astype(z.dtype)
    days, z = Days.of(clock[new], lit, period), xp.where(learned[:, None], z[new], 0)
    residual = days.fold(z - solved.posed.mean[new])
    return extend_calendar(calendar, days.fold(z), residual, days, dated)
