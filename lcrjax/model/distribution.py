"""The predictive distribution: what a model says of each cell of a window, given the readings.

It is one function, ``Predictive.at``, from a standard normal value for each cell to a table. An
interval's end, a draw, a standard deviation and a density differ only in the values that they try.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcrjax.backends.blocks import on_rows
from lcrjax.backends.groups import Executor
from lcrjax.core import xp
from lcrjax.core.chance import gaussian, hashed
from lcrjax.core.rows import to_rows
from lcrjax.core.xp import Array
from lcrjax.model.donors.borrowing import Donors, too_few
from lcrjax.model.encoding import Encoding, after_context, encode
from lcrjax.model.execution import Found, Stage, each_group
from lcrjax.model.fitted import Model, low_counts
from lcrjax.model.predictive.counts import as_counts, dispersion
from lcrjax.model.predictive.errors import displaced
from lcrjax.model.state.context import Window


class Cells(NamedTuple):
    """What a stage tells of a group's cells, beside their centres.

    Attributes:
        sound: The readings that it has not set aside as stuck or absurd.
        size: That of each cell's error, on the model's scale; 0 where it is known.
        normals: For each draw, every cell's value of a standard normal.
    """

    sound: Array
    size: Array | None = None
    normals: list[Array] | None = None


@dataclasses.dataclass(frozen=True)
class Predictive:
    """A model's law for a window's cells, given what its groups have found of their own rows.

    Attributes:
        model: The model.
        window: The window.
        rows: Its encoded rows, after the context.
        encoding: The way back from those.
        own: The groups' centres for those rows.
        cells: What else they have found.
        donors: Those of the rows that borrow, if any may.
        left_out: Whether each reading's own cell is predicted without it.
    """

    model: Model
    window: Window
    rows: Window
    encoding: Encoding
    own: Array
    cells: Cells
    donors: Donors | None
    left_out: bool = False

    @classmethod
    def solve(
        cls, model: Model, window: Window, executor: Executor, stage: Stage, label: str, *more: Any
    ) -> tuple["Predictive", Found]:
        """Run a stage whose values are the centres, and whose cells are ``Cells``."""
        rows = after_context(model, encode(model, window))
        found = each_group(stage, model, rows, executor, label, *more)
        encoding, donors = Encoding.of(model, rows), None
        if model.settings.borrows:
            y = encoding.decode(xp.where(found.cells.sound, rows.y, np.nan))
            x = encoding.decode(found.values)
            places = model.space and model.space.kriging
            donors = Donors.of(y, x, model.health, rows.clock, model.period, places)
        return cls(model, window, rows, encoding, found.values, found.cells, donors), found

    def centre(self) -> Array:
        """Return the fill of each row. One of which nothing is known is NaN."""
        return self._decoded(self.own, lambda donors, x: 0)

    def at(self, centre: Array, normal: Array, seed: Array | None = None) -> Array:
        """Return the rows that are as rare as ``normal``.

        With a ``seed`` they are a draw. Without, ``normal`` is one number for all cells.
        """
        assert self.cells.size is not None
        model, lasting = self.model, normal
        own = displaced(self.own, self.cells.size, normal, model.scale, model.calibration)
        if seed is None:
            x = self._decoded(own, lambda donors, x: normal * donors.deviation())
        else:
            seeds = self._seeds(seed)
            x = self._decoded(own, lambda donors, x: donors.error(x, seeds))
            lasting = gaussian(hashed(seeds, 6))[:, None]
            normal = normal[:, self.rows.context :]
        if counts := self.counts():
            x = as_counts(x, centre, normal, *counts)
        if model.level and self.window.lag is not None and not xp.surely(model.level.settled):
            late = self.window.lag + xp.iota(x.shape) > -len(model.context.clock)
            share = model.level.unsettled(lasting.astype(model.level.network.dtype))
            x = x + xp.where(late, share.astype(x.dtype) * centre, 0)
        return x

    def reach(self, centre: Array, normal: Array) -> Array:
        """Return how far from its centre each cell is that rare. NaN means any distance."""
        return xp.where(self.vague()[:, None], np.nan, self.at(centre, normal) - centre)

    def vague(self) -> Array:
        """Say which rows may lie anywhere, since too little is known of them."""
        model, y = self.model, xp.where(self.cells.sound, self.rows.y, np.nan)
        vague = too_few(y, model.health, model.period)
        if not model.space:
            return vague
        borrows = xp.isfinite(y).any(1) | xp.isnan(self.own[:, 0])
        return vague & ~(borrows & model.space.kriging.for_rows(len(y)).placed)

    def counts(self) -> tuple[Array, Array] | None:
        """Return each row's dispersion and the cells that are low counts, if there may be any."""
        model, low = self.model, low_counts(self.model)
        if xp.surely(~low.any()):
            return None
        y = xp.stop_gradient(model.kinds.constraints.encode(self.window.y))

        def of_rows(y: Array) -> Array:
            return dispersion(y, self.window.clock, model.period)

        alpha = on_rows(low, of_rows, xp.zeros_like(y[:, :1]), y)
        return alpha, low[:, None] & (xp.isnan(y) | self.left_out)

    def in_space(self, x: Array, seed: Array | None = None) -> Array:
        """Mix in a road's field."""
        if not self.model.space or self.left_out:
            return x
        y = self.model.kinds.constraints.encode(self.window.y)[: len(self.window.y)]
        return self.model.space.with_field(y, x, xp.isnan(self.own[:, 0]), seed, self.model.period)

    def _decoded(self, own: Array, error: Callable[[Donors, Array], Any]) -> Array:
        x = self.encoding.decode(own)
        if donors := self.donors:
            near = 0 if self.left_out else donors.borrowed.near
            x = donors.mixed(x, lambda: error(donors, x) + near)
        return x[:, self.rows.context :]

    def _seeds(self, seed: Array) -> Array:
        """Return one for each row, by its place in the groups and so in any order of the rows.

        A row without readings may have no place yet, and goes by its number.
        """
        members, rows = self.model.spectrum.members, np.arange(len(self.own), dtype=np.int32)
        by_place = hashed(seed, 5, *np.indices(members.shape, np.int32))
        by_place = to_rows(by_place, members, len(rows), 0)
        return xp.where(self.model.health.readings > 0, by_place, hashed(seed, 7, rows))
