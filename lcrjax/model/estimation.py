"""Fill a stretch of data with what a group has learned, bound the fills, and take the data in."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lcrjax.core import State, init, xp
from lcrjax.core.interpolation import fade
from lcrjax.core.kernels import response
from lcrjax.core.loop import Outcome, Schedule, run
from lcrjax.model.calendar import WEEK, Days, extend_calendar, lit_steps, trust
from lcrjax.model.group import Group, context_steps, padded, remember
from lcrjax.model.nights import Nights
from lcrjax.model.partners import borrow
from lcrjax.model.posterior import Posterior, Prior, condition, wander
from lcrjax.model.settings import BLEND, Settings, Weights
from lcrjax.model.stuck import find_stuck

# Draws behind an interval, and the factor by which real errors exceed those of the model's draws.
_DRAWS, _CALIBRATION = 16, 1.05
# A learned sensor borrows only if it has readings for this many days in view.
_LEAST_DAYS = 2


class Estimate(NamedTuple):
    """A solve on a stretch of data.

    Attributes:
        x: Every cell, in the data's units.
        z: The same on the model's scale, for the sensors that are ``learned``.
        mean: The calendar's part of z.
        doubt: The standard deviation of the fills that are borrowed, and NaN for the others.
        used: The readings that the Gaussian process was given.
        prior: That process.
        end: Where its solve stands, if that was tested for convergence.
        objective: The objective at z.
    """

    x: Array
    z: Array
    mean: Array
    doubt: Array
    used: Array
    prior: Prior
    end: Outcome | None
    objective: Array


def estimate(
    group: Group,
    weights: Weights,
    y: Array,
    clock: Array,
    settings: Settings,
    context: bool,
    confidence: Array | None = None,
    *,
    tested: bool = False,
    state: State | None = None,
    seed: Array | None = None,
) -> Estimate:
    """Return the conditional mean of every cell. It is differentiable in ``y`` and ``weights``.

    ``context`` says whether ``y`` begins with the readings that the group has kept.
    ``confidence`` weighs each reading. A ``tested`` solve reports its convergence, and may go on
    from a ``state``. With a ``seed``, the result is a draw: one from the prior, plus the mean given
    what that leaves of the readings.
    """
    warp, period = group.warp, settings.period
    seen = xp.isfinite(y)
    y = xp.where(seen, y, 0)
    stuck = find_stuck(y, seen, period)
    sound = seen & ~stuck.hidden
    used, u = sound & group.learned[:, None], warp.normalise(y)
    mean = group.calendar.at(clock, weights.blend / BLEND) if group.calendar else xp.zeros_like(y)
    data = xp.where(used, warp.apply(u) - mean, 0)
    if context and group.calendar:
        past = np.s_[:, : context_steps(period)]
        kept = data[past] * trust(group.calendar, data[past], used[past])[None]
        data = xp.scatter(data, past, kept)
    nights = Nights.of(clock, period, settings.night)
    data, mask = (nights.insert(a)[:, None] for a in (data, used))
    length = data.shape[2]

    power = group.spectrum.for_length(length).power(length)
    roughness = (
        weights.gamma
        * response(weights.kernel[:, None], xp.arange(length // 2 + 1, dtype=np.int32), length)[
            None
        ]
    )
    power = 1 / (xp.exp(-weights.sharpness * xp.log(power)) + roughness)
    prior = Prior(group.spectrum.bases, power, group.learned.sum(dtype=y.dtype))
    if seed is not None:
        draw = _CALIBRATION * prior.draw(seed, 1, length)
        data, mean = xp.where(mask, data - draw, 0), mean + nights.remove(draw[:, 0])
    noise = 1 / weights.eta
    if confidence is not None:
        noise = noise / nights.insert(xp.where(used, confidence, 1), "edge")[:, None]
    sweep, steps = settings.steps(y.size)
    posterior = Posterior.of(prior, data, mask, noise, sweep)
    if not tested and settings.tol is None:
        r, end = posterior.mean(data, steps), None
    else:
        schedule, target = Schedule(steps, settings.tol), np.full(1, settings.tol or 0, y.dtype)
        start = Outcome.start(posterior, state or init(data), schedule)
        end = run(posterior, start, schedule, jnp.asarray(target))
        r = end.x
    misfit = xp.where(mask & (noise > 0), r - data, 0) ** 2 / xp.where(noise > 0, noise, 1)
    objective = prior.energy(r[:, 0]) + misfit.sum() / 2

    z = mean + nights.remove(r[:, 0])
    fills = xp.where(group.learned[:, None], warp.undo(z), 0)
    x = xp.where(group.learned[:, None], warp.restore(fills), group.level[:, None])
    partners = xp.where(used, u, fills) if confidence is None else fills
    x, doubt = _borrow(group, x, y, sound, partners, clock, period)
    if seed is not None:
        x = x + xp.where(xp.isfinite(doubt), doubt, 0) * wander(seed, x.shape, x.dtype)
    # A reading keeps what the cap took from it, and moves only as far as the data term allows.
    x = xp.where(seen, y + xp.where(used, (fills - u) * warp.span, 0), x)
    x = xp.where(stuck.flat, stuck.level, x)
    return Estimate(x, z, mean, doubt, used, prior, end, objective)


def _borrow(
    group: Group, x: Array, y: Array, seen: Array, fills: Array, clock: Array, period: int | None
) -> tuple[Array, Array]:
    """Replace the rows of ``x`` that borrow. Also return their ``doubt``."""
    slot, usable = clock % (period or 1), group.mature
    enough = seen.sum(1, np.int32) >= xp.where(
        group.learned, _LEAST_DAYS * context_steps(period) // WEEK, 1
    )
    borrows = ~group.mature & enough

    def one(row: tuple[Array, ...]) -> tuple[Array, Array]:
        x, y, seen, learned, wanted = row

        def regress() -> tuple[Array, Array]:
            found, doubt = borrow(y, seen, fills, usable, slot, period)
            # Near its own readings, the Gaussian process knows a sensor better.
            near = xp.where(learned, fade(xp.ones_like(y), seen)[0], 0)
            return xp.where(wanted, found + near * (x - found), x), xp.where(wanted, doubt, np.inf)

        return xp.cond(xp.anywhere(wanted), regress, lambda: (x, xp.full_like(y, np.inf)))

    x, doubt = xp.in_turn(one, (x, y, seen, group.learned, borrows))
    return x, xp.where((group.learned & ~borrows)[:, None], np.nan, doubt)


def fill_group(
    group: Group,
    weights: Weights,
    y: Array,
    clock: Array,
    seed: Array | None,
    settings: Settings,
    context: bool,
    confidence: Array | None = None,
) -> Array:
    """Return the estimate or a draw, with NaN for a sensor that never had a reading."""
    x = estimate(group, weights, y, clock, settings, context, confidence, seed=seed).x
    return xp.where((group.known | xp.isfinite(y).any(1))[:, None], x, np.nan)


def bound_group(
    group: Group,
    weights: Weights,
    y: Array,
    clock: Array,
    quantiles: Array,
    settings: Settings,
    context: bool,
    draw: bool,
) -> Array:
    """Return each cell's value at these quantiles of the standard normal.

    Those of the Gaussian process come from what fills of the model's own draws lose. Without
    ``draw`` they are NaN.
    """
    found = estimate(group, weights, y, clock, settings, context)
    std = _CALIBRATION * _posterior_std(found, clock, settings) if draw else np.nan

    def end(quantile: Array) -> Array:
        own = group.warp.restore(group.warp.undo(found.z + quantile * std))
        return xp.where(xp.isnan(found.doubt), own, found.x + quantile * found.doubt)

    return xp.together(end, quantiles.astype(y.dtype))


def _posterior_std(found: Estimate, clock: Array, settings: Settings) -> Array:
    nights = Nights.of(clock, settings.period, settings.night)
    mask = nights.insert(found.used)[:, None]
    sweep = settings.steps(mask.size)[0]

    def add(index: Array, total: Array) -> Array:
        draw = found.prior.draw(index + _DRAWS, 1, mask.shape[2])
        data = xp.where(mask, draw, 0)
        fill = condition(found.prior, data, mask, data, sweep)
        return total + nights.remove((draw - fill)[:, 0]) ** 2

    return xp.sqrt(xp.fori_loop(_DRAWS, add, xp.zeros_like(found.z)) / _DRAWS)


def extend(
    group: Group, weights: Weights, y: Array, clock: Array, dated: Array, settings: Settings
) -> Group:
    """Take in ``y``, which begins with the context."""
    if group.calendar and settings.period:
        new = np.s_[..., group.recent.shape[1] : len(clock)]
        found = estimate(group, weights, *padded(y, clock, settings.period), settings, True)
        lit = lit_steps(found.used[new], settings.period).astype(y.dtype)
        days, z = Days.of(clock[new], lit, settings.period), found.z[new]
        z = xp.where(group.learned[:, None], z, 0)
        x, residual = days.fold(z), days.fold(z - found.mean[new])
        calendar = extend_calendar(group.calendar, x, residual, days, dated)
        group = group._replace(calendar=calendar)
    return remember(group, y, len(clock))
