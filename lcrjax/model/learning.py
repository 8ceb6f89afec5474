"""Learn a group's calendar and spectrum by alternating with the solve.

A fill is smoother than the truth, so a model that learns from its own fills shrinks. Each round
therefore also draws series from the model, hides the same cells in them, and solves. What these
probes lose is what the real fill is taken to have lost.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from lcrjax.core import xp
from lcrjax.core.interpolation import fade
from lcrjax.core.xp import matmul
from lcrjax.model.basis import BANDS, dft, inverse_dft
from lcrjax.model.calendar import Days, fit_calendar, lit_steps, look_up, weekday_means
from lcrjax.model.group import Group, blank, padded, remember
from lcrjax.model.nights import Nights
from lcrjax.model.posterior import Prior, condition
from lcrjax.model.scaling import fit_warp
from lcrjax.model.settings import effort
from lcrjax.model.spectrum import Evidence, fit_spectrum
from lcrjax.model.stuck import find_stuck

#: Each round refits, and all but the last then solve. This many are the most.
ROUNDS = 7
# Long gaps need more rounds, in which the fill and the covariance teach each other. Short ones gain
# nothing from them. So the rounds grow with the share of the cells that lie deep in a gap.
_LEAST_ROUNDS, _ROUNDS_PER_SHARE, _DEEP = 3, 30, 4.0
# A cell that is a day, and at least this many steps, from any reading counts several times.
_VAST, _VAST_WEIGHT = 48, 3.0
_STEPS = 5
# Small problems can afford several probes, and need them most.
_PROBE_CELLS, _MOST_PROBES = 2**18, 8
# A sensor with readings on this many days is learned, even if the others have far more.
_LEAST_DAYS = 7
# 1 would give what the daily profile leaves the same variance in all sensors.
_EVENNESS = 0.7


class _Data(NamedTuple):
    """The readings on the model's scale, the steps at which the network was not dark, and the
    rounds that they need.
    """

    z: Array
    seen: Array
    lit: Array
    clock: Array
    dated: Array
    rounds: Array


class _Progress(NamedTuple):
    """The group after some rounds, with the last fill less ``mean`` and the probes' two parts."""

    rounds: Array
    group: Group
    mean: Array
    fill: Array
    recovered: Array
    lost: Array


def learn(y: Array, clock: Array, dated: Array, period: int | None) -> Group:
    """Fit ``(sensors, time)``. A host that reports progress runs the three stages itself."""
    data, progress = begin(*padded(xp.stop_gradient(y), clock, period), len(clock), dated, period)
    advance = functools.partial(_round, data, period=period, night=0)
    return finish(xp.while_loop(lambda old: old.rounds < data.rounds, advance, progress))


def begin(
    y: Array, clock: Array, steps: Array | int, dated: Array, period: int | None, night: int = 0
) -> tuple[_Data, _Progress]:
    """Scale padded data of so many steps, and fill it by lines that fade into the daily profile."""
    (sensors, length), dtype = y.shape, y.dtype
    group = remember(blank(sensors, period, dtype), y, steps)
    seen = xp.isfinite(y)
    y = xp.where(seen, y, 0)
    seen = seen & ~find_stuck(y, seen, period).hidden
    warp = fit_warp(y, seen)
    learned, mature = _history(seen, warp.span[:, 0] > 0, period or max(length // 40, 1))
    seen = seen & learned[:, None]
    z = xp.where(seen, warp.apply(warp.normalise(y)), 0)

    mean, lit = xp.zeros_like(z), (xp.arange(length, dtype=np.int32) < steps).astype(dtype)
    if period:
        lit = lit * lit_steps(seen, period).astype(dtype)
        mean = xp.take(_daily(z, seen, Days.of(clock, lit, period)), clock % period, 1)
        count = xp.maximum(seen.sum(1, dtype, keepdims=True), 1)
        left = (xp.where(seen, z - mean, 0) ** 2).sum(1, keepdims=True) / count
        scale = (xp.sqrt(left) + 0.1) ** -_EVENNESS
        warp = warp._replace(slopes=warp.slopes * scale, first=warp.first * scale)
        nights = Nights.of(clock, period, night)
        z, seen, lit = map(nights.insert, (z * scale, seen, lit))
        mean, clock = (nights.insert(a, "edge") for a in (mean * scale, clock))
        length = len(clock)

    probes = min(max(round(_PROBE_CELLS / y.size), 1), _MOST_PROBES)
    nothing = xp.zeros_like(z, shape=(sensors, probes, length))
    spectrum = group.spectrum._replace(
        bases=xp.tile(np.eye(sensors, dtype=dtype), (BANDS, 1, 1)),
        common=xp.zeros(length // 2 + 1, dtype),
    )
    group = group._replace(warp=warp, learned=learned, mature=mature, spectrum=spectrum)
    fill, depth = fade(z, seen, mean)
    fill = fill - mean
    unknown = xp.where(learned[:, None], 1 - xp.exp(-depth / _DEEP), 0)
    unknown = unknown * xp.where(depth > max(period or 0, _VAST), _VAST_WEIGHT, xp.ones_like(depth))
    share = matmul(unknown, lit).sum() / (learned.sum(dtype=dtype) * lit.sum() + 1)
    rounds = xp.clip(xp.round(_LEAST_ROUNDS - 1 + _ROUNDS_PER_SHARE * share), _LEAST_ROUNDS, ROUNDS)
    return _Data(z, seen, lit, clock, dated, rounds.astype(np.int32)), _Progress(
        xp.int32(0), group, mean, fill, nothing, nothing
    )


def _history(seen: Array, varies: Array, day: int) -> tuple[Array, Array]:
    """Say which sensors can be learned, and which have half as many days as the average one."""
    by_day = xp.pad(seen, [(0, 0), (0, -seen.shape[1] % day)]).reshape(len(seen), -1, day)
    days = xp.where(varies, by_day.any(2).sum(1, np.int32), 0)
    mature = varies & (2 * days * varies.sum(dtype=np.int32) >= days.sum(dtype=np.int32))
    return mature | (days >= _LEAST_DAYS), mature


def _daily(z: Array, seen: Array, days: Days) -> Array:
    """Return a first daily profile, in which a slot with few readings leans on its neighbours."""
    sums = days.fold(xp.stack([z, seen.astype(z.dtype)])).sum(2)
    period = sums.shape[-1]
    angle = xp.iota((1, 1, 1, period // 2 + 1), dtype=z.dtype) * (4 * np.pi / period)
    total, count = inverse_dft(dft(sums) * xp.exp(-(angle**2) / 2), period)
    return (sums[0] + 0.5 * total / (xp.maximum(count, 0) + 0.05)) / (sums[1] + 0.5)


def one_round(data: _Data, old: _Progress, period: int | None, night: int) -> _Progress:
    """Take a round, if the data needs another."""
    return xp.cond(old.rounds < data.rounds, lambda: _round(data, old, period, night), lambda: old)


def _round(data: _Data, old: _Progress, period: int | None, night: int) -> _Progress:
    """Refit the calendar and the spectrum, and solve again with probes."""
    index, group, mean, fill, recovered, lost = old
    sensors, probes, length = lost.shape
    lost = lost * data.lit[None, None]
    if period:
        days = Days.of(data.clock, data.lit, period)
        residual = days.fold(fill)
        x = days.fold(mean) + residual
        # Before any probe has told, the first fill is taken to lack the noise of all its gaps.
        cells = group.learned.sum(dtype=x.dtype) * data.lit.sum()
        doubt = xp.where(index == 0, (cells + 1) / (data.seen.sum(dtype=x.dtype) + 1), 1)
        calendar, shrink, weight = fit_calendar(x, residual, days, data.dated, doubt)
        group, mean = group._replace(calendar=calendar), calendar.at(data.clock)
        fill = fill + (old.mean - mean) * data.lit[None]

    rank = group.learned.sum(dtype=fill.dtype)
    evidence = Evidence(
        *map(dft, (fill[:, None], (mean * data.lit[None])[:, None], recovered, lost))
    )
    day = period and period + night
    spectrum = fit_spectrum(
        group.spectrum, evidence, index > 0, xp.maximum(rank, 1), data.lit.sum(), length, day
    )
    new = _Progress(index + 1, group._replace(spectrum=spectrum), mean, fill, recovered, lost)

    def solve() -> _Progress:
        prior = Prior(spectrum.bases, spectrum.power(length), rank)
        draws = prior.draw(index, probes, length)
        draws = xp.where(group.learned[:, None, None], draws, 0)
        given = draws
        if period:  # a calendar takes up part of any series, and the probes must lose that too

            def taken(draw: Array) -> Array:
                return look_up(shrink(weekday_means(days.fold(draw), weight, days)), data.clock)

            given = draws - xp.together(taken, draws.swapaxes(0, 1)).swapaxes(0, 1)
        seen = data.seen[:, None]
        y = xp.where(seen, xp.hstack([(data.z - mean)[:, None], given]), 0)
        count = int(_STEPS * effort(sensors * length))
        start = xp.scatter(y, np.s_[:, 0], xp.where(seen[:, 0], y[:, 0], fill))
        x = condition(prior, y, seen, start, count)
        x = xp.where(group.learned[:, None, None], x, 0)
        return new._replace(fill=x[:, 0], recovered=x[:, 1:], lost=draws - x[:, 1:])

    return xp.cond(index + 1 < data.rounds, solve, lambda: new)


def finish(progress: _Progress) -> Group:
    """Return the group in the form that serves any length."""
    group = progress.group
    return group._replace(spectrum=group.spectrum.stored(progress.fill.shape[1]))
