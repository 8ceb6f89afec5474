"""Fill a group's stretch: pose a Gaussian problem, solve it, and restore the units."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lcrjax.core import State, init, loop, xp
from lcrjax.core.chance import hashed, signs
from lcrjax.core.kernels import response
from lcrjax.core.xp import Array, Scalar, running_max
from lcrjax.model.process.basis import FEW
from lcrjax.model.process.group import Group, Stretch
from lcrjax.model.process.posterior import Posterior, Prior
from lcrjax.model.process.spectrum import Spectrum
from lcrjax.model.process.timing import Timing
from lcrjax.model.state.days import WEEK, by_day, day_or_like, look_up
from lcrjax.model.state.settings import BLEND, TILT, Settings, Weights
from lcrjax.model.terms.calendar import trust
from lcrjax.model.terms.drift import jumps
from lcrjax.model.terms.stuck import Stuck, at_rest, find_stuck

# A large group takes as few as so many steps if its gaps are short and its spectrum is
# even. It needs them all if its cells lie so many days from a reading, as a root mean square.
_FEWEST, _DEEP = 9, 4.0
# The fewest and the most steps for a draw, whose totals then spread at most a tenth too far.
_ROUGH = (4, 16)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Case:
    """A group and its data, whose first ``context`` steps are those that the model has stored."""

    group: Group
    weights: Weights
    stretch: Stretch
    settings: Settings
    context: int = loop.static()

    @property
    def timing(self) -> Timing:
        """How the stretch lies on the process's time axis."""
        period, kernel = self.settings.period, self.group.spectrum.kernel
        phase = self.stretch.clock[0] % (period or 1)
        return Timing(period, self.settings.night, phase, kernel and kernel.delays)


class System(NamedTuple):
    """A Gaussian process and its noisy readings, as ``(members, 1, time)`` on its own time axis.

    Its ``depth``, from 0 to 1, is how far its gaps need more than the fewest steps.
    """

    prior: Prior
    data: Array
    mask: Array
    noise: Array
    depth: Array

    def posterior(self, sweep: Scalar) -> Posterior:
        """Return its solver, whose penalty rises over so many steps."""
        return Posterior.of(self.prior, self.data, self.mask, self.noise, sweep)


class Posed(NamedTuple):
    """A stretch as a ``system`` around a ``mean``.

    Attributes:
        system: What the mean leaves, on the model's scale.
        mean: The calendar, and the level's jumps.
        level: Those jumps alone.
        z: The readings on that scale.
        sound: Those that are neither stuck nor absurd.
        used: Those of them that the system was given.
        stuck: Where a series stands still.
    """

    system: System
    mean: Array
    level: Array
    z: Array
    sound: Array
    used: Array
    stuck: Stuck

    @property
    def jolt(self) -> Array:
        """How far the jumps put each cell from the mean of the two beside it."""
        return self.level - (xp.roll(self.level, 1, 1) + xp.roll(self.level, -1, 1)) / 2


class Estimate(NamedTuple):
    """Every cell of a stretch.

    Attributes:
        x: In the model's units.
        u: On the way there, for the members that are learned: ``Warp.normalise`` of it.
        z: On the model's scale.
    """

    x: Array
    u: Array
    z: Array


class Solved(NamedTuple):
    """A problem, its solution ``r``, and the estimate from that."""

    posed: Posed
    r: Array
    estimate: Estimate


def estimate(case: Case) -> Solved:
    """Return the conditional mean. It is differentiable in the readings and the weights."""
    posed = pose(case)
    r = solve(posed.system, case.settings)
    return Solved(posed, r, restore(case, posed, r))


def pose(case: Case) -> Posed:
    """Take the calendar and the level's jumps out of the readings."""
    group, stretch, period = case.group, case.stretch, case.settings.period
    warp, calendar, clock = group.warp, group.calendar, stretch.clock
    seen = xp.isfinite(stretch.y)
    y = xp.where(seen, stretch.y, 0)
    stuck = find_stuck(y, seen, period)
    sound = seen & ~stuck.hidden & ~warp.absurd(y)
    used, z = sound & group.health.learned[:, None], warp.apply(warp.normalise(y))
    mean = calendar.at(clock, case.weights.blend / BLEND) if calendar else xp.zeros_like(y)
    if stretch.holidays:
        holiday, profile = stretch.holidays
        mean = xp.where(holiday[None], look_up(profile, clock), mean)
    if period and case.settings.rests:
        stuck = at_rest(stuck, y, sound, warp.low, warp.rests, clock, period)

    data = xp.where(used, z - mean, 0)
    level = jumps(data, used & ~warp.bursts, period and WEEK * period)
    if not xp.surely(~level.any()):
        mean, data = mean + level, xp.where(used, data - level, 0)
    if calendar and period and case.context >= period:
        past = np.s_[:, case.context % period : case.context]
        data = xp.scatter(data, past, data[past] * trust(calendar, data[past], used[past])[None])
    return Posed(_system(case, data, used), mean, level, z, sound, used, stuck)


def _system(case: Case, data: Array, used: Array) -> System:
    weights, health, timing = case.weights.valid(), case.group.health, case.timing
    data, mask = (timing.enter(a)[:, None] for a in (data, used))
    spectrum, noise = case.group.spectrum, 1 / weights.eta
    power = _power(spectrum, weights, data.shape[2], timing.day)
    prior = Prior(spectrum.bases, power, health.learned.sum(dtype=data.dtype))
    if case.stretch.weights is not None:
        noise = noise / timing.enter(xp.where(used, case.stretch.weights, 1), "edge")[:, None]
    return System(prior, data, mask, noise, _depth(used, health.support() > 0, timing.period))


def _power(spectrum: Spectrum, weights: Weights, length: int, day: int | None) -> Array:
    """Return ``exp(tilt) / (learned precision^sharpness + γ·|ℓ̂|²)``."""
    learned = spectrum.precision(length, day, weights.kernel_shift)
    bins: Array = np.arange(length // 2 + 1, dtype=np.int32)
    roughness = response(weights.kernel[:, None], bins, length)
    precision = xp.exp(weights.sharpness * xp.log(learned)) + weights.gamma * roughness[None]
    logs = np.log(np.maximum(bins / length, TILT[0]))
    knots = np.array([np.interp(logs, np.log(TILT), own) for own in np.eye(len(TILT))])
    return xp.exp(xp.matmul(weights.tilt[None], knots.astype(learned.dtype))) / precision


def _depth(used: Array, learned: Array, period: int | None) -> Array:
    """Return that of a system, from the whole days that are lost before its last reading."""
    days, dtype = by_day(used, day_or_like(period)).any(2), np.float32
    place = xp.iota(days.shape)
    counted = learned[:, None] & (place <= xp.where(days, place, 0).max())
    # Inside a gap, the days since a reading are about twice those to the nearest.
    since = xp.where(counted, place - running_max(xp.where(days, place, -1)), 0).astype(dtype) / 2
    return xp.minimum(xp.sqrt((since**2).sum() / (counted.sum(dtype=dtype) + 1)) / _DEEP, 1)


def solve(system: System, settings: Settings, rough: bool = False) -> xp.Either:
    """Return the mean of the process, given its readings. A ``rough`` one serves a draw."""
    if settings.tol is not None:
        return solve_tested(system, settings).x
    sweep, most = settings.steps(system.data.shape)
    posterior = system.posterior(sweep)
    if not rough and (settings.iterations is not None or len(system.data) <= FEW):
        return posterior.mean(system.data, most)
    fewest, most = _ROUGH if rough else (_FEWEST, most)
    need = system.depth**2 if rough else xp.maximum(posterior.hardness(), system.depth)
    return posterior.mean_by_need(system.data, fewest, most, need)


def solve_tested(system: System, settings: Settings, state: State | None = None) -> loop.Outcome:
    """As ``solve``, with a report on its convergence. It may go on from a ``state``."""
    sweep, steps = settings.steps(system.data.shape)
    posterior, schedule = system.posterior(sweep), loop.Schedule(steps, settings.tol)
    start = loop.Outcome.start(posterior, state or init(system.data), schedule)
    return loop.run(posterior, start, schedule, jnp.full(1, settings.tol or 0, system.data.dtype))


def restore(case: Case, posed: Posed, r: xp.Either) -> Estimate:
    """Put the mean back. A member that is not learned gets its own mean."""
    warp, health = case.group.warp, case.group.health
    y, learned = xp.where(posed.sound, case.stretch.y, 0), health.learned[:, None]
    z = posed.mean + case.timing.leave(r[:, 0])
    u = xp.where(learned, warp.undo(z), 0)
    x = xp.where(learned, warp.restore(u), health.mean[:, None])
    # A reading keeps what the cap took from it, and moves only as far as the data term allows.
    moved = xp.where(posed.used, (u - warp.normalise(y)) * warp.span, 0)
    x = xp.where(posed.sound, y + moved, x)
    return Estimate(xp.where(posed.stuck.flat, posed.stuck.level, x), u, z)


def model_error(case: Case, system: System, white: Array, seed: Array) -> Array:
    """Return a draw from the prior less that draw's own fill. They differ as truth and fill do."""
    draw = given = system.prior.draw(white, system.data.shape[2])
    if system.noise.ndim:  # without weights, the readings' noise is too small to matter
        noise = signs(hashed(seed, 1), draw.shape, draw.dtype)
        given = draw + xp.sqrt(system.noise + 1e-30) * noise
    given = given * system.mask.astype(draw.dtype)
    error = draw - solve(system._replace(data=given), case.settings, rough=True)
    return case.timing.leave(error[:, 0])
