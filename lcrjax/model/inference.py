"""What a model says of a window: the fill, intervals, draws and surprises.

Each encodes the series as rows, solves the groups, decodes, and constrains the result.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from lcrjax.backends import programs
from lcrjax.backends.blocks import on_rows
from lcrjax.backends.groups import Executor, Run
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.donors.expansion import Expansion
from lcrjax.model.donors.space import refine
from lcrjax.model.encoding import decoder, encode, plain
from lcrjax.model.execution import Case, Found, each_group
from lcrjax.model.fitted import Model, low_counts, plain_rows
from lcrjax.model.predictive import uncertainty
from lcrjax.model.predictive.calibration import Sample, Spread
from lcrjax.model.predictive.constraints import Feasible
from lcrjax.model.predictive.counts import as_counts, dispersion
from lcrjax.model.process.estimation import Solved, estimate
from lcrjax.model.state.context import Window
from lcrjax.model.state.days import look_up, profile
from lcrjax.model.state.parts import take_rows
from lcrjax.model.state.settings import Settings

Decimals = np.ndarray | None
# The stages of ``estimate``.
_STAGES = 3
# A level that is in doubt lies between the old one and this many times its departure.
_DOUBT = 1.2


def expansion(model: Model, window: Window) -> Expansion | None:
    """Return how a window's short counts are expanded, if it can have any."""
    y, near = model.kinds.constraints.encode(window.y), model.space.kriging if model.space else None
    return Expansion.of(
        y, window.clock, model.period, plain_rows(model), model.health.readings, near
    )


def _counter(model: Model, window: Window, mean: Array) -> Callable[[Array, Array], Array] | None:
    """Return what gives the gaps of low counts their own law, if there can be any."""
    low = low_counts(model)
    if not xp.is_jax(low) and not low.any():
        return None
    y = model.kinds.constraints.encode(window.y)

    def spread(y: Array) -> Array:
        usual = look_up(
            profile(y, y == y, window.clock, model.period or 1, width=1, weight=1e-3), window.clock
        )
        return dispersion(y, usual, y == y)

    alpha = on_rows(low, spread, 0 * mean[:, :1], xp.stop_gradient(y))
    wanted = low[:, None] & xp.isnan(y)
    return lambda x, normal: as_counts(x, mean, normal, alpha, wanted)


def _leaving(model: Model, short: Expansion | None) -> Model:
    """The groups need not borrow for the rows that are expanded afterwards."""
    if short is None:
        return model
    health = model.health._replace(mature=model.health.mature | short.short)
    return dataclasses.replace(model, health=health)


def _unsure(model: Model, window: Window, x: Array, share: Array) -> Array:
    """Return how far rows would move if this share of a departure that is in doubt were to last."""
    if not model.health.level or window.lag is None:
        return 0 * x[:, :1]
    late = window.lag + np.arange(len(window.clock), dtype=np.int32) > -len(model.context.clock)
    factor = xp.expm1(share * model.health.level.doubt)[:, None].astype(x.dtype)
    return xp.where(late[None], factor * x, 0)


def _in_space(model: Model, window: Window, x: Array, seed: Array | None = None) -> Array:
    """Fill the empty series from their neighbours, and mix in a road's field."""
    if not (space := model.space):
        return x
    count, dtype = len(window.y), space.kriging.weights.dtype
    y, own = model.kinds.constraints.encode(window.y)[:count], x[:count]
    if xp.is_jax(x):
        found = refine(space, y.astype(dtype), own.astype(dtype), seed, model.period).astype(
            x.dtype
        )
        return xp.vstack([found, x[count:]])
    mixes = space.road and space.road.shares[0]
    if mixes or np.isnan(own).any():
        arrays = space, y.astype(dtype), own.astype(dtype), seed
        found = programs.run(refine, own.size if space.road else 0, *arrays, period=model.period)
        np.copyto(own, found, where=bool(mixes) | np.isnan(own))
    return x


def feasible(model: Model, window: Window, decimals: Decimals = None) -> Feasible:
    """Return the tables that a window's readings allow."""
    count, past = len(window.y), None
    kinds = model.kinds.after(window.y, ~model.health.learned[:count])
    if kinds.meters is not None and window.lag is not None:
        past = model.scale.units.undo(model.context.before(window.lag).astype(window.y.dtype))[
            :count
        ]
    return Feasible(kinds, window.y, model.context.leading(window), model.period, decimals, past)


def _solve(run: Run, case: Case, settings: Settings, context: bool) -> Solved:
    return estimate(run, case.group, case.weights, case.stretch, settings, context)


def _spread(run: Run, case: Case, solved: Solved, settings: Settings) -> Spread:
    arrays = solved.posed.system, solved.estimate.u, case.group.warp.knots, case.stretch.clock
    return run(uncertainty.spread_of, *arrays, case.stretch.unrest, settings=settings)


def mean_rows(model: Model, window: Window, executor: Executor | None) -> Array:
    """Return the conditional mean of each row, before any constraint."""

    def work(run: Run, case: Case, settings: Settings, context: bool) -> Found:
        return Found(_solve(run, case, settings, context).estimate.x)

    rows, short = encode(model, window), expansion(model, window)
    x = each_group(work, _leaving(model, short), rows, executor, "filling", _STAGES).values
    x = decoder(model, rows)(x)
    return _in_space(model, window, short.fill(x) if short else x)


def fill(
    model: Model, window: Window, executor: Executor | None, decimals: Decimals = None
) -> Array:
    """Return the window without gaps. A series of which nothing is known stays NaN."""
    return feasible(model, window, decimals).project(mean_rows(model, window, executor))


def interval(
    model: Model,
    window: Window,
    coverage: Array,
    executor: Executor | None,
    decimals: Decimals = None,
) -> list[Array]:
    """Return the fill, and the two ends of its intervals."""
    normal = xp.ndtri((1 + coverage) / 2).astype(model.weights.eta.dtype)

    def work(run: Run, case: Case, settings: Settings, context: bool) -> Found:
        solved = _solve(run, case, settings, context)
        spread, (warp, health), found = (
            _spread(run, case, solved, settings),
            case.group[:2],
            solved.estimate,
        )
        gaps = run(uncertainty.uncertain, solved, case.span)
        ends = run(uncertainty.ends, warp, case.calibration, spread, found, gaps, case.more)
        return Found([found.x, *ends], run(uncertainty.vague, health, found.doubt))

    rows, short = encode(model, window), expansion(model, window)
    found = each_group(
        work, _leaving(model, short), rows, executor, "intervals", _STAGES + 4, lambda *_: normal
    )
    x, *ends = map(decoder(model, rows), found.values)
    if count := _counter(model, window, x):
        ends = [count(end, side * normal) for side, end in zip((-1, 1), ends, strict=True)]
    reaches = [xp.where(found.rows[:, None], np.nan, end - x) for end in ends]
    if short:
        reach = xp.where(short.vague, np.nan, normal.astype(x.dtype) * short.deviation(x))
        x, own = short.fill(x), short.short[:, None]
        reaches = [xp.where(own, -reach, reaches[0]), xp.where(own, reach, reaches[1])]
    unsure = xp.nan_to_num(_unsure(model, window, x, _DOUBT))
    reaches = [reaches[0] + xp.minimum(unsure, 0), reaches[1] + xp.maximum(unsure, 0)]
    if model.space:
        inferred = take_rows(normal * model.space.reach(), np.arange(len(x), dtype=np.int32))
        inferred = inferred.astype(x.dtype)
        reaches = [
            xp.where(xp.isnan(x), side * inferred, a)
            for side, a in zip((-1, 1), reaches, strict=True)
        ]
    x, allowed = _in_space(model, window, x), feasible(model, window, decimals)
    filled = allowed.project(x + 0)
    return [filled, *allowed.ends(filled, x, reaches)]


def draws(
    model: Model,
    window: Window,
    seeds: Sequence[Array],
    executor: Executor | None,
    decimals: Decimals = None,
) -> tuple[list[Array], Array]:
    """Return a plausible table for each seed, and which series may lie anywhere beside those."""

    def work(run: Run, case: Case, settings: Settings, context: bool) -> Found:
        solved, (warp, health) = _solve(run, case, settings, context), case.group[:2]
        gaps = run(uncertainty.uncertain, solved, case.span)
        arrays = case.calibration, _spread(run, case, solved, settings), solved, gaps
        tables, normals = run(
            uncertainty.draws, warp, *arrays, case.stretch.clock, case.more, settings=settings
        )
        x, vague = solved.estimate.x, run(uncertainty.vague, health, solved.estimate.doubt)
        each = [np.s_[..., i, :, :] for i in range(len(seeds))]
        return Found([x, *(tables[i] for i in each)], (vague, [normals[i] for i in each]))

    def own_seeds(index: Array, _: Array) -> Array:
        return xp.stack([xp.hashed(seed, index) for seed in seeds])

    rows, allowed = encode(model, window), feasible(model, window, decimals)
    short, first = expansion(model, window), _first_step(model, window)
    (mean, *values), (vague, normals) = each_group(
        work, _leaving(model, short), rows, executor, "drawing", _STAGES + 4, own_seeds
    )[:2]
    decode = decoder(model, rows)
    count = _counter(model, window, decode(mean))
    vague = (xp.where(short.short, short.vague, vague) if short else vague)[: len(window.y)]
    if model.space:
        vague = xp.where(inferred_series(model, window), model.space.reach()[:, 0] == np.inf, vague)
    tables = []
    for seed in seeds:
        x, normal = decode(values.pop(0)), normals.pop(0)  # each is freed as its table is made
        x = count(x, normal[:, first : first + x.shape[1]]) if count else x
        x = short.draw(x, seed) if short else x
        if window.lag is not None:
            share = _DOUBT * xp.uniform(seed, np.arange(len(x), dtype=np.int32))
            x = x + _unsure(model, window, x, share.astype(model.weights.eta.dtype))
        tables.append(allowed.project(_in_space(model, window, x, seed), point=False))
    return tables, vague


def surprise(model: Model, window: Window, executor: Executor | None) -> Array:
    """Return each reading's standardised error when it alone is left out, and NaN in the gaps."""

    def work(run: Run, case: Case, settings: Settings, context: bool) -> Found:
        solved = _solve(run, case, settings, context)
        spread, learned = _spread(run, case, solved, settings), case.group.health.learned
        arrays = case.calibration, spread, solved, learned, case.stretch.clock
        return Found(rows=run(uncertainty.surprises, *arrays, settings=settings))

    (count, steps), first = window.y.shape, _first_step(model, window)
    z = each_group(work, model, encode(model, window), executor, "screening", _STAGES + 2).rows
    z, angles = xp.nan_to_num(z[:, first : first + steps]), model.kinds.constraints.directions
    if len(angles):  # the more surprising of its two parts
        z = xp.scatter(z, angles, xp.where(abs(z[count:]) > abs(z[angles]), z[count:], z[angles]))
    return xp.where(xp.isnan(window.y), np.nan, z[:count].astype(window.y.dtype))


def held_out_errors(
    model: Model,
    window: Window,
    hidden: Array,
    picks: tuple[Array, Array],
    seed: Array,
    executor: Executor | None,
) -> Sample:
    """Fill a window without the hidden cells, and return the errors at some of those.

    ``picks`` holds their steps for each series, and how many hidden cells each stands for.
    """
    source = model.kinds.constraints.sources(len(window.y))
    (step, stride), train = (a[source] for a in picks), window.without(hidden)

    def work(run: Run, case: Case, settings: Settings, context: bool) -> Found:
        solved, (places, own_seed) = _solve(run, case, settings, context), case.more
        drawn = solved.posed.system, own_seed, case.stretch.clock
        error = run(uncertainty.model_error, *drawn, settings=settings)
        arrays = _spread(run, case, solved, settings), error, solved.estimate.doubt
        return Found(solved.estimate.x, run(_pick, *arrays, places))

    def more(index: Array, members: Array) -> tuple[Array, Array]:
        return take_rows(step, members, 0) + _first_step(model, window), xp.hashed(seed, index)

    rows = encode(model, train)
    x, (spread, drawn, own), _ = each_group(
        work, model, rows, executor, "calibrating", _STAGES + 4, more
    )
    if model.space and model.space.road:
        x = plain(model, rows, _in_space(model, train, decoder(model, rows)(x)))
    truth, fills = (model.scale.apply(xp.pick(a, step)) for a in (encode(model, window).y, x))
    own = own & ~low_counts(model)[:, None]  # they have a law of their own
    usable = own & (stride > 0) & xp.isfinite(truth - fills) & xp.isfinite(spread.std)
    spread = spread._replace(
        std=xp.where(usable, spread.std, 1),
        length=xp.maximum(spread.length, 1),
        unrest=xp.where(usable, spread.unrest, 1),
    )
    error, drawn, stride = (
        xp.where(usable, a, 0).astype(truth.dtype) for a in (truth - fills, drawn, stride)
    )
    return xp.stop_gradient(Sample(spread, error, drawn, step, stride))


def _pick(spread: Spread, drawn: Array, doubt: Array, places: Array) -> tuple[Spread, Array, Array]:
    return jax.tree.map(lambda a: xp.pick(a, places), (spread, drawn, xp.isnan(doubt)))


def inferred_series(model: Model, window: Window) -> Array:
    """Say which series are filled from their neighbours alone."""
    unknown = xp.isnan(window.y).all(1) & (model.health.readings[: len(window.y)] == 0)
    return unknown & (model.space.kriging.weights.any(1) if model.space else False)


def _first_step(model: Model, window: Window) -> int:
    """Return where a window begins in its stretch."""
    return 0 if window.lag is None else len(model.context.clock)
