"""A model's answers for a window. All come from its predictive distribution."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from lcrjax.backends.groups import Executor
from lcrjax.core import control, xp
from lcrjax.core.chance import hashed
from lcrjax.core.rows import take_rows
from lcrjax.core.xp import Array
from lcrjax.model.distribution import Cells, Predictive
from lcrjax.model.encoding import Encoding, after_context, encode
from lcrjax.model.execution import Found, each_group
from lcrjax.model.fitted import Model, low_counts
from lcrjax.model.predictive import density, errors
from lcrjax.model.predictive.calibration import Calibration, Sample
from lcrjax.model.predictive.constraints import Feasible
from lcrjax.model.predictive.counts import count_log_prob, count_variance
from lcrjax.model.process.estimation import Case, estimate, model_error
from lcrjax.model.state.context import Window

Decimals = np.ndarray | None

# No density is narrower than this share of its series' range, nor of whole numbers than the second.
_GRAIN, _WHOLE_GRAIN = 1e-4, 0.3


def feasible(model: Model, window: Window, decimals: Decimals = None) -> Feasible:
    """Return the tables that a window's readings allow."""
    count, past, clock = len(window.y), None, window.clock
    kinds = model.kinds.after(window.y, ~model.health.learned[:count])
    if kinds.meters is not None and window.lag is not None:
        size = len(model.context.clock)
        before = model.context.before(window.lag, size).astype(window.y.dtype)
        past, clock = model.scale.units.undo(before)[:count], model.context.leading(window, size)
    return Feasible(kinds, window.y, clock, model.period, decimals, past)


def mean_rows(model: Model, window: Window, executor: Executor) -> Array:
    """Return the conditional mean of each row, before any constraint."""
    law, _ = Predictive.solve(model, window, executor, _filled, "filling")
    return law.in_space(law.centre())


def fill(model: Model, window: Window, executor: Executor, decimals: Decimals = None) -> Array:
    """Return the window without gaps. A series of which nothing is known stays NaN."""
    return feasible(model, window, decimals).project(mean_rows(model, window, executor))


def intervals(
    model: Model,
    window: Window,
    coverages: Sequence[xp.Scalar],
    executor: Executor,
    decimals: Decimals = None,
) -> Iterator[Array]:
    """Yield the fill, and then the two ends of its intervals for each coverage."""
    law, _ = Predictive.solve(model, window, executor, _sized, "intervals")
    centre, allowed = law.centre(), feasible(model, window, decimals)
    x = law.in_space(centre)
    yield (filled := allowed.project(x + 0))
    for coverage in coverages:
        normal = xp.ndtri((1 + coverage) / 2).astype(model.weights.eta.dtype)
        yield from allowed.ends(filled, x, [law.reach(centre, side) for side in (-normal, normal)])


def draws(
    model: Model,
    window: Window,
    seeds: Sequence[Array],
    executor: Executor,
    decimals: Decimals = None,
) -> Iterator[tuple[Array, Array]]:
    """Yield a plausible table for each seed, and which series may lie anywhere beside it."""
    network = model.level.network if model.level else xp.zeros_like(model.weights.eta)

    def luck(index: Array, _: Array) -> errors.Luck:
        return errors.Luck(xp.stack(list(seeds)), index, network)

    law, _ = Predictive.solve(model, window, executor, _drawn, "drawing", luck)
    centre, allowed = law.centre(), feasible(model, window, decimals)
    vague, normals = law.vague()[: len(window.y)], law.cells.normals
    assert normals
    for seed in seeds:  # each is freed as its table is made
        x = law.in_space(law.at(centre, normals.pop(0), seed), seed)
        yield allowed.project(x, point=False), vague


def std(model: Model, window: Window, executor: Executor) -> Array:
    """Return the standard deviation of each gap, within its series' bounds, and 0 at a reading."""
    law, _ = Predictive.solve(model, window, executor, _sized, "intervals")
    centre, said = law.centre(), model.kinds.constraints
    x, reaches = said.decode(law.in_space(centre)), _reaches(law, centre)
    known = xp.isfinite(x + reaches[0])
    x, reaches = xp.where(known, x, 0), xp.where(known[None], reaches, 0)
    low, high = feasible(model, window).limits()
    spread = density.deviation(xp.clip(reaches, (low - x)[None], (high - x)[None]))
    if counts := law.counts():
        alpha, wanted = (a[: len(x)] for a in counts)
        spread = xp.where(wanted, xp.sqrt(count_variance(x, alpha)), spread)
    return xp.where(xp.isnan(window.y), xp.where(known, spread, np.inf), 0)


def log_prob(model: Model, window: Window, hidden: Array | None, executor: Executor) -> Array:
    """Return the log density of each hidden reading given the rest, and 0 in the other cells.

    Without ``hidden``, that is of every reading when it alone is left out.
    """
    y, said = window.y, model.kinds.constraints
    if hidden is None:
        law, _ = Predictive.solve(model, window, executor, _left_out, "scoring")
        law, hidden = dataclasses.replace(law, left_out=True), np.array(True)
    else:
        law, _ = Predictive.solve(model, window.without(hidden), executor, _sized, "scoring")
    centre = law.centre()
    x, reaches = said.decode(law.in_space(centre)), _reaches(law, centre)
    scored = hidden & xp.isfinite(y + x + reaches[0])
    y, x = xp.where(scored, y, 0), xp.where(scored, x, 0)

    span = model.scale.units.stretch(model.scale.warp.span.astype(y.dtype))[: len(y)]
    grain = xp.maximum(_GRAIN * span, _WHOLE_GRAIN * model.kinds.whole[:, None].astype(y.dtype))
    grain = grain + 1e-6 * xp.stop_gradient(abs(x)) + 1e-18
    reaches = xp.where(scored[None], reaches, 0)
    found = density.log_density(said.shortest(y - x), reaches, grain)
    if counts := law.counts():
        alpha, wanted = (a[: len(y)] for a in counts)
        found = count_log_prob(found, y, x, alpha, wanted & scored)
    return xp.where(scored, found, 0)


def _reaches(law: Predictive, centre: Array) -> Array:
    """Return how far each series' cells lie from their centres at each of ``density.NODES``."""
    said, x = law.model.kinds.constraints, law.in_space(centre)

    def one(normal: Array) -> Array:
        return said.decode_reach(law.reach(centre, normal), x, xp.sign(normal))

    return control.in_turn(one, xp.like(density.NODES.astype(law.model.weights.eta.dtype), centre))


def surprise(model: Model, window: Window, executor: Executor) -> Array:
    """Return each reading's standardised error when it alone is left out, and NaN in the gaps."""
    count, angles = len(window.y), model.kinds.constraints.directions
    rows = after_context(model, encode(model, window))
    z = each_group(_surprises, model, rows, executor, "screening").cells
    z = xp.nan_to_num(z[:, rows.context :])
    if len(angles):  # the more surprising of its two parts
        z = xp.scatter(z, angles, xp.where(abs(z[count:]) > abs(z[angles]), z[count:], z[angles]))
    return xp.where(xp.isnan(window.y), np.nan, z[:count].astype(window.y.dtype))


def held_out_errors(
    model: Model,
    window: Window,
    hidden: Array,
    picks: tuple[Array, Array],
    seed: Array,
    executor: Executor,
) -> Sample:
    """Fill a window without the hidden cells, and return the errors at some of those.

    ``picks`` holds their steps for each series, and how many hidden cells each stands for.
    """
    source = model.kinds.constraints.sources(len(window.y))
    step, stride = (a[source] for a in picks)
    first = model.context.steps_for(window)

    def more(index: Array, members: Array) -> tuple[Array, Array]:
        return take_rows(step, members, 0) + first, hashed(seed, index)

    train = window.without(hidden)
    law, found = Predictive.solve(model, train, executor, _tried, "calibrating", more)
    x, (spread, drawn) = law.own[:, first:], found.rows
    if model.space and model.space.road:
        encoding = Encoding.of(model, encode(model, train))
        x = encoding.encode(law.in_space(encoding.decode(x)))
    truth, fills = (model.scale.apply(xp.pick(a, step)) for a in (encode(model, window).y, x))
    # Low counts, and the rows that lean on donors, have laws of their own.
    own = ((model.health.support() > 0) & ~low_counts(model))[:, None]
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


def inferred_series(model: Model, window: Window) -> Array:
    """Say which series are filled from their neighbours alone."""
    unknown = xp.isnan(window.y).all(1) & (model.health.readings[: len(window.y)] == 0)
    return unknown & (model.space.kriging.weights.any(1) if model.space else False)


def _filled(case: Case, calibration: Calibration, more: None) -> Found:
    solved = estimate(case)
    return Found(solved.estimate.x, Cells(solved.posed.sound))


def _sized(case: Case, calibration: Calibration, more: None) -> Found:
    solved = estimate(case)
    size = errors.gap_sizes(case, solved, calibration, errors.spread_of(case, solved))
    return Found(solved.estimate.x, Cells(solved.posed.sound, size))


def _drawn(case: Case, calibration: Calibration, luck: errors.Luck) -> Found:
    solved = estimate(case)
    spread = errors.spread_of(case, solved)
    size = errors.gap_sizes(case, solved, calibration, spread)
    normals = errors.normals(case, solved, calibration, spread, luck)
    return Found(solved.estimate.x, Cells(solved.posed.sound, size, normals))


def _left_out(case: Case, calibration: Calibration, more: None) -> Found:
    solved, warp = estimate(case), case.group.warp
    error, size = errors.leave_one_out(case, solved, calibration)
    x = warp.restore(warp.undo(solved.posed.z - error))
    x = xp.where(solved.posed.used, x, solved.estimate.x)
    return Found(x, Cells(solved.posed.sound, size))


def _surprises(case: Case, calibration: Calibration, more: None) -> Found:
    error, size = errors.leave_one_out(case, estimate(case), calibration)
    return Found(cells=xp.where(size > 0, error / xp.where(size > 0, size, 1), 0))


def _tried(case: Case, calibration: Calibration, more: tuple[Array, Array]) -> Found:
    (places, seed), solved = more, estimate(case)
    system = solved.posed.system
    white = system.prior.white(seed, 1, system.data.shape[2])
    found = errors.spread_of(case, solved), model_error(case, system, white, seed)
    picked = jax.tree.map(lambda a: xp.pick(a, places), found)
    return Found(solved.estimate.x, Cells(solved.posed.sound), picked)
