"""Learn a group's calendar and spectrum by alternating with the solve.

A fill is smoother than the truth, so a model that learns from its own fills shrinks. Each round
therefore also draws series from the model, hides the same cells in them, and solves. What these
probes lose is what the real fill is taken to have lost.
"""

import functools
from typing import NamedTuple

import numpy as np

from lcrjax.core import control, xp
from lcrjax.core.algebra import dft
from lcrjax.core.interpolation import fade, round_the_clock
from lcrjax.core.xp import Array, Scalar, matmul
from lcrjax.model.process.basis import FEW, band_count
from lcrjax.model.process.group import Group, Stretch
from lcrjax.model.process.kernel import fit_delays
from lcrjax.model.process.posterior import Prior, condition
from lcrjax.model.process.spectrum import Evidence, fit_spectrum, with_kernel
from lcrjax.model.process.timing import Timing
from lcrjax.model.state.days import WEEK, Days, Slots, lit_steps, look_up
from lcrjax.model.state.health import Health
from lcrjax.model.state.settings import effort
from lcrjax.model.terms.calendar import fit_calendar, weekday_means
from lcrjax.model.terms.drift import jumps, trend, without_drift
from lcrjax.model.terms.scale import fit_warp
from lcrjax.model.terms.stuck import find_stuck

# Each round refits, and all but the last then solve. Long gaps need more rounds, in which the fill
# and the covariance teach each other. So they grow with the share of the cells deep in a gap.
_LEAST_ROUNDS, _MOST_ROUNDS, _ROUNDS_PER_SHARE, _DEEP = 3, 5, 12, 4.0
# The fill moves this many times as far as a round asks, so that four rounds do the work of seven.
_RELAXATION = 1.35
# 1 would give what the daily profile leaves the same variance in all sensors.
_EVENNESS = 0.9
# The steps of a solve, and the most probes. A small problem can afford more of both.
_STEPS, _MOST_PROBES = 4, 8
# The steps where the spectrum is most uneven.
_HARD_STEPS = 10


class _Data(NamedTuple):
    """The readings on the model's scale, the steps at which the network was not dark, and the
    rounds that they need.
    """

    z: Array
    seen: Array
    lit: Array
    clock: Array
    dated: Array
    rounds: Scalar


class _Progress(NamedTuple):
    """The group after some rounds, with the last fill less ``mean`` and the probes' two parts."""

    rounds: Scalar
    group: Group
    mean: Array
    fill: Array
    recovered: Array
    lost: Array


def learn(
    stretch: Stretch, dated: Array, period: int | None, night: int = 0
) -> tuple[Group, Array]:
    """Fit a group. Also return its members' mean residual on each day."""
    arrays = xp.stop_gradient((stretch.y, stretch.clock, stretch.steps, dated))
    data, progress = _begin(*arrays, period=period, night=night)
    advance = functools.partial(_round, data, period=period, night=night)
    last = control.while_loop(lambda old: old.rounds < data.rounds, advance, progress)
    group, length = last.group, last.fill.shape[1]
    drift = (last.fill.mean(0) * data.lit).reshape(-1, period + night if period else length).mean(1)
    return group._replace(spectrum=group.spectrum.stored(length)), drift


def _begin(
    y: Array, clock: Array, steps: Array | int, dated: Array, *, period: int | None, night: int
) -> tuple[_Data, _Progress]:
    """Scale padded data of so many steps, and fill it by lines that fade into the daily profile."""
    (sensors, length), dtype = y.shape, y.dtype
    group, given, seen = Group.none(sensors, period, dtype), y, xp.isfinite(y)
    y = xp.where(seen, y, 0)
    seen = seen & ~find_stuck(y, seen, period).hidden
    warp = fit_warp(y, seen)
    seen = seen & ~warp.absurd(y)
    health = Health.of(given, seen, warp.span[:, 0] > 0, period or max(length // 40, 1))
    learned = health.learned
    seen = seen & learned[:, None]
    z = xp.where(seen, warp.apply(warp.normalise(y)), 0)

    mean, lit = xp.zeros_like(z), (xp.arange(length, dtype=np.int32) < steps).astype(dtype)
    sharp: Scalar = 0
    if period:
        lit = lit * xp.maximum(lit_steps(seen, period).astype(dtype), 1e-4)
        usual = look_up(Slots.of(z, seen, clock, period).mean(1e-6), clock)
        level = jumps(xp.where(seen, z - usual, 0), seen & ~warp.bursts, WEEK * period)
        z = xp.where(seen, z - level, 0)
        mean, sharp = _first_profile(z, seen, clock, period)
        scale = (xp.sqrt(_misfit(mean, z, seen)) + 0.1) ** -_EVENNESS
        warp = warp._replace(slopes=warp.slopes * scale, first=warp.first * scale)
        z, mean = z * scale, mean * scale
        timing = Timing(period, night, clock[0] % period)
        z, seen, lit = map(timing.with_nights, (z, seen, lit))
        mean, clock = (timing.with_nights(a, "edge") for a in (mean, clock))
        length = len(clock)
    else:
        z = xp.where(seen, z - jumps(z, seen & ~warp.bursts, None), 0)

    probes = round(effort(sensors, length, _MOST_PROBES))
    nothing = xp.zeros_like(z, shape=(sensors, probes, length))
    spectrum = group.spectrum._replace(
        bases=xp.tile(np.eye(sensors, dtype=dtype), (band_count(sensors), 1, 1)),
        common=np.zeros(length // 2 + 1, dtype),
    )
    if spectrum.kernel and sensors > 1:
        delays = fit_delays(z - mean, seen, min(length // 32, (period or length) // 4))
        spectrum = spectrum._replace(kernel=spectrum.kernel._replace(delays=delays))
    group = group._replace(warp=warp, health=health, spectrum=spectrum)
    # Near its readings, the first fill follows the profile as far as that is more than noise.
    sharp = sharp * mean
    fill, depth = fade(z - sharp, seen, mean - sharp)
    fill = fill + sharp - mean
    unknown = xp.where(learned[:, None], 1 - xp.exp(-depth / _DEEP), 0)
    share = matmul(unknown, lit).sum() / (learned.sum(dtype=dtype) * lit.sum() + 1)
    rounds = xp.round(_LEAST_ROUNDS - 1 + _ROUNDS_PER_SHARE * effort(sensors, length, 4) * share)
    # Many series have enough readings to learn from at once.
    rounds = xp.clip(rounds, _LEAST_ROUNDS - (sensors > FEW), _MOST_ROUNDS)
    return _Data(z, seen, lit, clock, dated, rounds.astype(np.int32)), _Progress(
        np.int32(0), group, mean, fill, nothing, nothing
    )


def _first_profile(z: Array, seen: Array, clock: Array, period: int) -> tuple[Array, Array]:
    """Return the daily profile and its ``_sharpness``.

    A slot with few readings leans on those near it, and one with none lies between them.
    """
    z = z - trend(z, seen.astype(z.dtype))
    slots = Slots.of(z, seen, clock, period)
    own, ever = slots.mean(1e-6), slots.number > 0
    near = slots.pooled(2).mean(0.05, round_the_clock(own, ever))
    smooth = look_up(slots.mean(0.5, near), clock)
    own = look_up(xp.where(ever, own, near), clock)
    sharp = _sharpness(own, z, seen, period)
    return smooth + sharp * (own - smooth), sharp


def _misfit(mean: Array, z: Array, seen: Array) -> Array:
    count = xp.maximum(seen.sum(1, z.dtype, keepdims=True), 1)
    return (xp.where(seen, z - mean, 0) ** 2).sum(1, keepdims=True) / count


def _sharpness(mean: Array, z: Array, seen: Array, period: int) -> Array:
    """Say, from 0 to 1, how clearly a profile's changes from slot to slot exceed its noise."""
    days = seen.sum(1, z.dtype, keepdims=True) / period
    noise = 2 * _misfit(mean, z, seen) / xp.maximum(days - 1, 1e-3)
    change = (xp.diff(mean[:, : 2 * period], axis=1) ** 2).mean(1, keepdims=True)
    return xp.clip(1 - noise / (change + 1e-12), 0, 1) ** 4


def _round(data: _Data, old: _Progress, period: int | None, night: int) -> _Progress:
    """Refit the calendar and the spectrum, and solve again with probes."""
    index, group, mean, fill, recovered, lost = old
    sensors, probes, length = lost.shape
    lost = lost * data.lit[None, None]
    if period:
        days = Days.of(data.clock, data.lit, period)
        residual = without_drift(fill, data.lit, days)
        x = days.fold(mean) + residual
        calendar, shrink, weight = fit_calendar(x, residual, days, data.dated)
        group, mean = group._replace(calendar=calendar), calendar.at(data.clock)
        fill = fill + (old.mean - mean) * data.lit[None]

    rank = group.health.learned.sum(dtype=fill.dtype)
    timing = Timing(period, 0, np.int32(0), group.spectrum.kernel and group.spectrum.kernel.delays)
    aligned = timing.advance(fill)
    usual = timing.advance(mean * data.lit[None])
    evidence = Evidence(*map(dft, (aligned[:, None], usual[:, None], recovered, lost)))
    day = period and period + night
    spectrum, share = fit_spectrum(
        group.spectrum, evidence, index > 0, xp.maximum(rank, 1), data.lit.sum(), length, day
    )
    new = _Progress(index + 1, group._replace(spectrum=spectrum), mean, fill, recovered, lost)

    def solve() -> _Progress:
        prior = Prior(spectrum.bases, spectrum.power(length), rank)
        # A probe has no mean. That one large term would lend the slow basis its chance signs.
        waves = xp.where(np.arange(length // 2 + 1)[None] > 0, prior.power, 0)
        draws = prior._replace(power=waves).draw(prior.white(index, probes, length), length)
        draws = xp.where(group.health.learned[:, None, None], draws, 0)
        given = draws
        if period:  # a calendar takes up part of any series, and the probes must lose that too

            def taken(draw: Array) -> Array:
                return look_up(shrink(weekday_means(days.fold(draw), weight, days)), data.clock)

            given = draws - control.together(taken, draws.swapaxes(0, 1)).swapaxes(0, 1)
        seen = timing.advance(data.seen)[:, None]
        y = xp.where(seen, xp.hstack([timing.advance(data.z - mean)[:, None], given]), 0)
        count = int(_STEPS * effort(sensors, length, 4))
        start = xp.scatter(y, np.s_[:, 0], xp.where(seen[:, 0], y[:, 0], aligned))
        x = condition(prior, y, seen, start, count, _HARD_STEPS)
        x = xp.where(group.health.learned[:, None, None], x, 0)
        relaxed = start[:, 0] + _RELAXATION * (x[:, 0] - start[:, 0])
        return new._replace(
            fill=timing.advance(relaxed, -1), recovered=x[:, 1:], lost=draws - x[:, 1:]
        )

    def finish() -> _Progress:
        if spectrum.kernel is None:
            return new
        sharpened = with_kernel(spectrum, aligned, share, data.lit.sum(), day)
        return new._replace(group=group._replace(spectrum=sharpened))

    return control.cond(index + 1 < data.rounds, solve, finish)
