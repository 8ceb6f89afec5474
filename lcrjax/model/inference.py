"""What a model says of a window: one predictive distribution, and the answers that come from it.

The fill is its centre. An end of an interval and a draw are the same function of a standard normal
value for each cell, ``Predictive.table``. They differ only in those values.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lcrjax.backends.blocks import on_rows
from lcrjax.backends.groups import Executor
from lcrjax.core import xp
from lcrjax.core.xp import Array, take_rows, to_rows
from lcrjax.model.donors.regression import Borrowed, Donors, too_few
from lcrjax.model.encoding import Encoding, after_context, encode
from lcrjax.model.execution import Found, each_group
from lcrjax.model.fitted import Model, low_counts
from lcrjax.model.predictive import errors
from lcrjax.model.predictive.calibration import Calibration, Sample, Spread
from lcrjax.model.predictive.constraints import Feasible
from lcrjax.model.predictive.counts import as_counts, dispersion
from lcrjax.model.process.estimation import Case, estimate
from lcrjax.model.state.context import Window

Decimals = np.ndarray | None


@dataclasses.dataclass
class Predictive:
    """A model's law for a window's cells, given what its groups have found of their own rows.

    Attributes:
        model: The model.
        window: The window.
        rows: Its encoded rows, after the context.
        own: The groups' fill of those.
        sound: The readings that they have not set aside as stuck or absurd.
    """

    model: Model
    window: Window
    rows: Window
    own: Array
    sound: Array

    @classmethod
    def solve(
        cls, model: Model, window: Window, executor: Executor, stage: Any, label: str, *more: Any
    ) -> tuple["Predictive", Found]:
        """Run a stage whose first value is the fill, and whose first cells are the sound ones."""
        rows = after_context(model, encode(model, window))
        found = each_group(stage, model, rows, executor, label, *more)
        return cls(model, window, rows, found.values.pop(0), found.cells.pop(0)), found

    @functools.cached_property
    def mean(self) -> Array:
        """The fill of each row in the data's units. One that has never had a reading is NaN."""
        return self._decoded(self.own, self.own, None)

    def table(self, own: Array, normal: Array, seed: Array | None = None) -> Array:
        """Return the rows that are as rare as ``normal``, given the groups' ``own`` for it.

        With a ``seed`` they are a draw. Without, ``normal`` is one number for all cells.
        """
        model, lasting = self.model, normal
        if seed is None:
            x = self._decoded(own, self.own, lambda row, _: normal * row.deviation())
        else:
            seeds = xp.hashed(seed, 5, self._places)
            x = self._decoded(own, own, lambda row, index: row.error(xp.take(seeds, index)))
            lasting, normal = xp.normal(xp.hashed(seeds, 6))[:, None], normal[:, self._first :]
        if not xp.surely(~low_counts(model).any()):
            x = as_counts(x, self.mean, normal, *self._counts)
        if model.level and (lag := self.window.lag) is not None:
            late = lag + xp.iota(x.shape) > -len(model.context.clock)
            share = model.level.unsettled(lasting.astype(model.level.network.dtype))
            x = x + xp.where(late, share.astype(x.dtype) * self.mean, 0)
        return x

    @functools.cached_property
    def vague(self) -> Array:
        """Which rows may lie anywhere, since too little is known of them."""
        model, y = self.model, xp.where(self.sound, self.rows.y, np.nan)
        vague = too_few(y, model.health, model.period)
        if not model.space:
            return vague
        far = take_rows(
            model.space.reach()[:, 0] == np.inf, np.arange(len(y), dtype=np.int32), True
        )
        return xp.where(xp.isnan(self.own[:, 0]), far, vague)

    def in_space(self, x: Array, seed: Array | None = None) -> Array:
        """Fill the empty series from their neighbours, and mix in a road's field."""
        if not self.model.space:
            return x
        y = self.model.kinds.constraints.encode(self.window.y)[: len(self.window.y)]
        return self.model.space.refine(y, x, seed, self.model.period)

    def _decoded(
        self, own: Array, base: Array, error: Callable[[Borrowed, Array], Array] | None
    ) -> Array:
        x = self._encoding.decode(own)
        if self._donors:
            x = self._donors.mixed(x, x if base is own else self._encoding.decode(base), error)
        return x[:, self._first :]

    @functools.cached_property
    def _first(self) -> int:
        return len(self.rows.clock) - len(self.window.clock)

    @functools.cached_property
    def _encoding(self) -> Encoding:
        return Encoding.of(self.model, self.rows)

    @functools.cached_property
    def _donors(self) -> Donors | None:
        model, decode = self.model, self._encoding.decode
        if xp.surely((model.health.support() == 1).all()):
            return None
        y, near = xp.where(self.sound, self.rows.y, np.nan), model.space and model.space.kriging
        arrays = decode(y), decode(self.own), model.health, self.rows.clock
        return Donors.of(*arrays, model.period, near)

    @functools.cached_property
    def _places(self) -> Array:
        """Each row's place in the groups, which does not depend on the order that it came in."""
        members = self.model.spectrum.members
        places = np.arange(members.size, dtype=np.int32).reshape(members.shape)
        return to_rows(places, members, len(self.own), 0)

    @functools.cached_property
    def _counts(self) -> tuple[Array, Array]:
        """The dispersion of each row, and the cells that are low counts."""
        model, low = self.model, low_counts(self.model)
        y = xp.stop_gradient(model.kinds.constraints.encode(self.window.y))
        spread = functools.partial(dispersion, clock=self.window.clock, period=model.period)
        return on_rows(low, spread, xp.zeros_like(y[:, :1]), y), low[:, None] & xp.isnan(y)


def feasible(model: Model, window: Window, decimals: Decimals = None) -> Feasible:
    """Return the tables that a window's readings allow."""
    count, past = len(window.y), None
    kinds = model.kinds.after(window.y, ~model.health.learned[:count])
    if kinds.meters is not None and window.lag is not None:
        before = model.context.before(window.lag).astype(window.y.dtype)
        past = model.scale.units.undo(before)[:count]
    return Feasible(kinds, window.y, model.context.leading(window), model.period, decimals, past)


def mean_rows(model: Model, window: Window, executor: Executor) -> Array:
    """Return the conditional mean of each row, before any constraint."""
    law, _ = Predictive.solve(model, window, executor, _fill, "filling")
    return law.in_space(law.mean)


def fill(model: Model, window: Window, executor: Executor, decimals: Decimals = None) -> Array:
    """Return the window without gaps. A series of which nothing is known stays NaN."""
    return feasible(model, window, decimals).project(mean_rows(model, window, executor))


def interval(
    model: Model, window: Window, coverage: Array, executor: Executor, decimals: Decimals = None
) -> list[Array]:
    """Return the fill, and the two ends of its intervals."""
    normal = xp.ndtri((1 + coverage) / 2).astype(model.weights.eta.dtype)
    law, found = Predictive.solve(model, window, executor, _ends, "intervals", lambda *_: normal)
    reaches = []
    for side, own in zip((-normal, normal), found.values, strict=True):
        reach = law.table(own, side.astype(own.dtype)) - law.mean
        if model.space:
            rows = np.arange(len(reach), dtype=np.int32)
            inferred = take_rows(side * model.space.reach(), rows).astype(reach.dtype)
            reach = xp.where(xp.isnan(law.mean), inferred, reach)
        reaches.append(xp.where(law.vague[:, None], np.nan, reach))
    x, allowed = law.in_space(law.mean), feasible(model, window, decimals)
    filled = allowed.project(x + 0)
    return [filled, *allowed.ends(filled, x, reaches)]


def draws(
    model: Model,
    window: Window,
    seeds: Sequence[Array],
    executor: Executor,
    decimals: Decimals = None,
) -> tuple[list[Array], Array]:
    """Return a plausible table for each seed, and which series may lie anywhere beside those."""
    network = model.level.network if model.level else xp.zeros_like(model.weights.eta)

    def luck(index: Array, _: Array) -> errors.Luck:
        return errors.Luck(xp.stack(list(seeds)), index, network)

    law, found = Predictive.solve(model, window, executor, _draws, "drawing", luck)
    allowed, tables = feasible(model, window, decimals), []
    for seed in seeds:  # each is freed as its table is made
        x = law.table(found.values.pop(0), found.cells.pop(0), seed)
        tables.append(allowed.project(law.in_space(x, seed), point=False))
    return tables, law.vague[: len(window.y)]


def surprise(model: Model, window: Window, executor: Executor) -> Array:
    """Return each reading's standardised error when it alone is left out, and NaN in the gaps."""
    (count, steps), angles = window.y.shape, model.kinds.constraints.directions
    rows = after_context(model, encode(model, window))
    z = xp.nan_to_num(each_group(_surprises, model, rows, executor, "screening").cells[:, -steps:])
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
    first = 0 if window.lag is None else len(model.context.clock)

    def more(index: Array, members: Array) -> tuple[Array, Array]:
        return take_rows(step, members, 0) + first, xp.hashed(seed, index)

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


def _fill(case: Case, calibration: Calibration, more: None) -> Found:
    solved = estimate(case)
    return Found([solved.estimate.x], [solved.posed.sound])


def _ends(case: Case, calibration: Calibration, normal: Array) -> Found:
    solved = estimate(case)
    law = errors.Law.around(case, solved, calibration)
    return Found([solved.estimate.x, law.at(-normal), law.at(normal)], [solved.posed.sound])


def _draws(case: Case, calibration: Calibration, luck: errors.Luck) -> Found:
    solved = estimate(case)
    tables, normals = errors.draws(case, solved, calibration, luck)
    return Found([solved.estimate.x, *tables], [solved.posed.sound, *normals])


def _surprises(case: Case, calibration: Calibration, more: None) -> Found:
    return Found(cells=errors.surprises(case, estimate(case), calibration))


def _tried(case: Case, calibration: Calibration, more: tuple[Array, Array]) -> Found:
    (places, seed), solved = more, estimate(case)
    found: tuple[Spread, Array] = (
        errors.spread_of(case, solved),
        errors.model_error(case, solved, seed),
    )
    picked = jax.tree.map(lambda a: xp.pick(a, places), found)
    return Found([solved.estimate.x], [solved.posed.sound], picked)
