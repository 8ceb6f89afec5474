"""What is known about one group of sensors, and how it fills and takes in a stretch of data.

All data here is ``(sensors, time)`` in the model's ``Units``, with NaN in its gaps. A ``clock``
gives each step's place in the week. Both are ``padded`` before they are fitted or filled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike

from lcrjax.core import State, init, kernel_spectrum
from lcrjax.core.interpolation import fade
from lcrjax.core.proximal import magnitude
from lcrjax.model.basis import BANDS
from lcrjax.model.calendar import WEEK, Calendar, Days, extend_calendar, lit_steps
from lcrjax.model.partners import borrow
from lcrjax.model.posterior import Prior, condition
from lcrjax.model.scaling import KNOTS, Warp
from lcrjax.model.settings import BLEND, Settings, Weights
from lcrjax.model.spectrum import GRID, SHAPE_KNOTS, Spectrum
from lcrjax.model.stuck import find_stuck

# The unobserved steps that part a series' end from its start, as a share of its length. Less is
# faster, and lets the start's level leak into a forecast.
_PADDING = 0.2
# The steps of context for data without a period.
_CONTEXT = 256
# Draws behind an interval, and the factor by which real errors exceed those of the model's draws.
_DRAWS, _CALIBRATION = 16, 1.05


class Group(NamedTuple):
    """The sensors that share a basis.

    Attributes:
        warp: Each one's scale.
        learned: Which had enough history for the calendar and the spectrum.
        mature: Which have so much history that they borrow from no partner.
        known: Which have had a reading.
        level: Their mean reading, for a sensor that must borrow and has no reading in view.
        calendar: The usual week, if the data has a period.
        spectrum: The covariance of what the calendar leaves.
        recent: The latest readings, with zero in their gaps.
        seen: Where those readings are.
    """

    warp: Warp
    learned: Array
    mature: Array
    known: Array
    level: Array
    calendar: Calendar | None
    spectrum: Spectrum
    recent: Array
    seen: Array


class Estimate(NamedTuple):
    """A solve on a stretch of data.

    Attributes:
        x: Every cell, in the data's units.
        z: The same on the model's scale, for the sensors that are ``learned``.
        mean: The calendar's part of z.
        doubt: The standard deviation of the fills that are borrowed, and NaN for the others.
        used: The readings that the Gaussian process was given.
        prior: That process.
        state: Where its solve stands.
        residual: How far that is from convergence.
        objective: The objective at z.
    """

    x: Array
    z: Array
    mean: Array
    doubt: Array
    used: Array
    prior: Prior
    state: State
    residual: Array
    objective: Array


def blank(sensors: int, period: int | None, dtype: DTypeLike) -> Group:
    """Return a group of the right shapes that knows nothing."""

    def zeros(*shape: int) -> Array:
        return np.broadcast_to(np.zeros((), dtype), shape)  # type: ignore[return-value]

    n, calendar = sensors, None
    if period:
        week = zeros(n, WEEK, period)
        calendar = Calendar(
            week, week, zeros(WEEK, period), zeros(n, period // 2 + 1), zeros(n, n), zeros()
        )
    column, knots, recent = zeros(n, 1), zeros(n, len(KNOTS)), zeros(n, context_steps(period))
    no = zeros(n).astype(bool)
    return Group(
        Warp(column, column, column, knots, knots, column),
        no,
        no,
        no,
        zeros(n),
        calendar,
        Spectrum(zeros(BANDS, n, n), zeros(BANDS, n), zeros(n, SHAPE_KNOTS), zeros(GRID)),
        recent,
        recent.astype(bool),
    )


def context_steps(period: int | None) -> int:
    """Return how many of the latest steps a model keeps."""
    return WEEK * period if period else _CONTEXT


def padded_length(steps: int, period: int | None) -> int:
    """Return the DFT's length: the ends need not meet, and the day's harmonics fall on bins.

    Many lengths share one, and with it their compiled programs.
    """
    if period:
        days = (steps + period // 2) // period + 1 + int(_PADDING * steps / period)
        return period * (days if days <= 10 else _round_up(days, 3))
    return _round_up(max(2 * steps, 16), 1) if steps <= 1024 else _round_up(steps + steps // 8, 3)


def _round_up(n: int, bits: int) -> int:
    unit = 2 ** max(n.bit_length() - bits, 0)
    return -(-n // unit) * unit


def padded(y: Any, clock: Any, period: int | None) -> tuple[Any, Any]:
    """Append gaps up to the DFT's length, and let the clock run on."""
    xp, extra = y.__array_namespace__(), padded_length(len(clock), period) - len(clock)
    later = clock[-1] + xp.arange(1, extra + 1, dtype=np.int32)
    return xp.pad(y, [(0, 0), (0, extra)], constant_values=np.nan), xp.concatenate([clock, later])


def with_context(group: Group, y: Any, lag: Any) -> Any:
    """Put the kept readings before ``y``, which begins ``lag`` steps after they end."""
    xp, size = y.__array_namespace__(), group.recent.shape[1]
    index = xp.arange(size, dtype=np.int32) + lag
    inside = xp.clip(index, 0, size - 1)
    seen = group.seen[:, inside] & (index == inside)[None]
    return xp.concatenate([xp.where(seen, group.recent[:, inside], np.nan), y], axis=1)


def remember(group: Group, y: Array, end: Array | int) -> Group:
    """Keep the steps of ``y`` before ``end`` as the context."""
    size, seen = group.recent.shape[1], jnp.isfinite(y)
    y, count = jnp.where(seen, y, 0), seen.sum(1, y.dtype)
    level = jnp.where(count > 0, y.sum(1) / jnp.maximum(count, 1), group.level)
    recent, seen = (
        lax.dynamic_slice_in_dim(jnp.pad(a, [(0, 0), (size, 0)]), end, size, 1) for a in (y, seen)
    )
    return group._replace(known=group.known | (count > 0), level=level, recent=recent, seen=seen)


def estimate(
    group: Group,
    weights: Weights,
    y: Array,
    clock: Array,
    settings: Settings,
    state: State | None = None,
) -> Estimate:
    """Return the conditional mean of every cell. It is differentiable in ``y`` and ``weights``."""
    warp, length, period = group.warp, y.shape[1], settings.period
    seen = jnp.isfinite(y)
    y = jnp.where(seen, y, 0)
    stuck = find_stuck(y, seen, period)
    sound = seen & ~stuck.hidden
    used, u = sound & group.learned[:, None], warp.normalise(y)
    mean = group.calendar.at(clock, weights.blend / BLEND) if group.calendar else jnp.zeros_like(y)
    data = jnp.where(used, warp.apply(u) - mean, 0)[:, None]

    power = group.spectrum.for_length(length).power(length)
    roughness = weights.gamma * kernel_spectrum(weights.kernel, length)[None]
    power = 1 / (jnp.exp(-weights.sharpness * jnp.log(power)) + roughness)
    prior = Prior(group.spectrum.bases, power, group.learned.sum(dtype=y.dtype))
    mask = used[:, None]
    state, r, square = condition(
        prior,
        data,
        mask,
        weights.eta,
        init(data) if state is None else state,
        *settings.steps(y.size),
        settings.tol,
    )
    misfit = (jnp.where(mask, r - data, 0) ** 2).sum()
    objective = (
        prior.energy(r[:, 0]) + jnp.where(jnp.isinf(weights.eta), 0, weights.eta) * misfit / 2
    )

    z = mean + r[:, 0]
    fills = jnp.where(group.learned[:, None], warp.undo(z), 0)
    x = jnp.where(group.learned[:, None], warp.restore(fills), group.level[:, None])
    x, doubt, borrows = _borrow(group, x, y, sound, fills, clock, period)
    doubt = jnp.where((group.learned & ~borrows)[:, None], jnp.nan, doubt)
    # A reading keeps what the cap took from it, and moves only as far as the data term allows.
    x = jnp.where(seen, y + jnp.where(used, (fills - u) * warp.span, 0), x)
    x = jnp.where(stuck.flat, stuck.level, x)
    return Estimate(x, z, mean, doubt, used, prior, state, magnitude(square), objective)


def _borrow(
    group: Group, x: Array, y: Array, seen: Array, fills: Array, clock: Array, period: int | None
) -> tuple[Array, Array, Array]:
    """Replace the rows of ``x`` that borrow. Also return how far they may err, and a mask."""
    slot, usable = clock % (period or 1), group.mature
    enough = seen.sum(1, jnp.int32) >= jnp.where(group.learned, 2 * (period or _CONTEXT // WEEK), 1)
    borrows = ~group.mature & enough

    def one(row: tuple[Array, ...]) -> tuple[Array, Array]:
        x, y, seen, learned, wanted = row

        def regress() -> tuple[Array, Array]:
            found, doubt = borrow(y, seen, fills, usable, slot, period)
            # Near its own readings, the Gaussian process knows a sensor better.
            near = jnp.where(learned, fade(jnp.ones_like(y), seen), 0)
            return found + near * (x - found), doubt

        return lax.cond(wanted, regress, lambda: (x, jnp.full_like(y, jnp.inf)))

    return *lax.map(one, (x, y, seen, group.learned, borrows)), borrows


def fill_group(group: Group, weights: Weights, y: Array, clock: Array, settings: Settings) -> Array:
    """Return the estimate, with NaN for a sensor that never had a reading."""
    x = estimate(group, weights, y, clock, settings).x
    return jnp.where((group.known | jnp.isfinite(y).any(1))[:, None], x, jnp.nan)


def bound_group(
    group: Group,
    weights: Weights,
    y: Array,
    clock: Array,
    coverage: Array,
    settings: Settings,
    draw: bool,
) -> Array:
    """Return the two ends of each cell's interval.

    Those of the Gaussian process come from what fills of the model's own draws lose. Without
    ``draw`` they are NaN.
    """
    found = estimate(group, weights, y, clock, settings)
    std = _CALIBRATION * _posterior_std(found, settings) if draw else jnp.nan

    def end(quantile: Array) -> Array:
        own = group.warp.restore(group.warp.undo(found.z + quantile * std))
        return jnp.where(jnp.isnan(found.doubt), own, found.x + quantile * found.doubt)

    return jax.vmap(end)(ndtri(jnp.stack([1 - coverage, 1 + coverage]) / 2).astype(y.dtype))


def _posterior_std(found: Estimate, settings: Settings) -> Array:
    mask, hard = found.used[:, None], jnp.full((), jnp.inf, found.x.dtype)
    sweep = settings.steps(mask.size)[0]

    def add(index: Array, total: Array) -> Array:
        draw = found.prior.draw(index + _DRAWS, 1, mask.shape[2])
        data = jnp.where(mask, draw, 0)
        fill = condition(found.prior, data, mask, hard, init(data), sweep, sweep)[1]
        return total + (draw - fill)[:, 0] ** 2

    return jnp.sqrt(lax.fori_loop(0, _DRAWS, add, jnp.zeros_like(found.z)) / _DRAWS)


def extend(
    group: Group, weights: Weights, y: Array, clock: Array, dated: Array, settings: Settings
) -> Group:
    """Take in ``y``, which begins with the context."""
    if group.calendar and settings.period:
        new = np.s_[..., group.recent.shape[1] : len(clock)]
        found = estimate(group, weights, *padded(y, clock, settings.period), settings)
        lit = lit_steps(found.used[new], settings.period).astype(y.dtype)
        days, z = Days.of(clock[new], lit, settings.period), found.z[new]
        z = jnp.where(group.learned[:, None], z, 0)
        x, residual = days.fold(z), days.fold(z - found.mean[new])
        calendar = extend_calendar(group.calendar, x, residual, days, dated)
        group = group._replace(calendar=calendar)
    return remember(group, y, len(clock))
