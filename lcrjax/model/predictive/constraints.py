"""Bring an estimate within what the readings and the kinds of series allow."""

import functools
from typing import NamedTuple

import numpy as np

from lcrjax.backends.blocks import Selection, by_blocks, on_rows
from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.predictive.counts import round_counts
from lcrjax.model.predictive.sums import determined, reconcile, rounded
from lcrjax.model.state.kinds import LOW, Kinds
from lcrjax.model.state.meters import keep_rising


class Feasible(NamedTuple):
    """The tables that keep some readings, and obey the bounds, the meters and the sums.

    Attributes:
        kinds: What the series are, given the readings.
        y: The readings.
        clock: Each step's place in the week, from the first of ``past``.
        period: The steps in a day.
        decimals: The decimal places of each series' fills, or NaN. None rounds nothing.
        past: The readings just before ``y``, which a meter goes on from.
    """

    kinds: Kinds
    y: Array
    clock: Array
    period: int | None
    decimals: np.ndarray | None = None
    past: Array | None = None

    def project(self, rows: Array, point: bool = True) -> Array:
        """Return the table for a model's rows, which it may overwrite. A draw is no ``point``."""
        said = self.kinds.constraints
        x = said.decode(rows)
        if said.angles:
            own, turn = said.directions, said.turns(x.dtype)
            within = xp.where(self.kinds.signed[own, None], x[own], x[own] % turn)
            x = xp.scatter(x, own, within)
        return reconcile(said.sums, self._bound(x, point), self.y, *self.limits(), self._unit())

    def ends(self, filled: Array, rows: Array, reaches: list[Array]) -> list[Array]:
        """Return an interval around ``filled``, given how far it reaches from a model's rows."""
        said, ends, centre = self.kinds.constraints, [], filled
        if self.decimals is not None:  # a low count has been rounded by chance
            own = rows[: len(filled)]
            centre = np.where(
                (own < LOW) & (abs(filled - own) < 1) & (self._unit() == 1), own, filled
            )
        for side, reach in zip((-1, 1), reaches, strict=True):
            reach = side * said.decode_reach(reach, rows, side)
            reach = xp.where(xp.isnan(reach), np.inf, xp.maximum(reach, 0))
            if said.sums:
                reach = xp.where(determined(said.sums, xp.isnan(self.y)), 0, reach)
            ends.append(self._bound(centre + side * reach, False))
        return [xp.minimum(ends[0], filled), xp.maximum(ends[1], filled)]

    def limits(self) -> tuple[Array, Array]:
        """Return each series' least and greatest fill, as columns."""
        said, count = self.kinds.constraints, len(self.y)
        lower, upper = (np.array(a[:-1] or [None] * count, float) for a in said[:2])
        upper = np.where(np.isnan(upper), np.inf, upper)
        lifted = xp.scatter(upper < 0, said.directions, True)  # an angle's interval may pass zero
        if self.decimals is not None:
            snap = (self.decimals == 0) & ~(np.ceil(lower) > np.floor(upper))
            lower, upper = (
                np.where(snap, f(a), a) for f, a in ((np.ceil, lower), (np.floor, upper))
            )
        lower, upper = lower.astype(self.y.dtype), upper.astype(self.y.dtype)
        usual = xp.where(self.kinds.signed | lifted, -np.inf, np.zeros_like(lower))
        return xp.where(np.isnan(lower), usual, lower)[:, None], upper[:, None]

    def _unit(self) -> np.ndarray:
        decimals = np.full(len(self.y), np.nan) if self.decimals is None else self.decimals
        return (10.0**decimals).astype(self.y.dtype)[:, None]

    def _bound(self, x: Array, point: bool) -> Array:
        def bound(
            x: Array, y: Array, ends: tuple, unit: Array, counts: Array, meters: Array
        ) -> Array:
            if meters is not None:
                is_meter, past = meters
                x = on_rows(is_meter, functools.partial(self._rising, point), x, x, y, unit, past)
                unit = unit if self.decimals is None else np.where(is_meter[:, None], np.nan, unit)
            gaps = Selection.of(xp.isnan(y), x, ends)
            own, (low, high) = gaps.take(x), map(gaps.by_row, ends)
            if self.decimals is not None:
                if point:
                    row, counts = map(gaps.by_row, (xp.iota(y.shape, 0), counts & (unit == 1)))
                    own = round_counts(own, row, counts)
                own = rounded(own, gaps.by_row(unit))
            return gaps.put(xp.clip(own, low, high), y.astype(x.dtype, copy=False))

        ends, past = self.limits(), self.y[:, :0] if self.past is None else self.past
        counts = (ends[0] == 0) & ~self.kinds.switches[:, None]
        meters = None if self.kinds.meters is None else (self.kinds.meters, past)
        return by_blocks(bound, x, self.y, ends, self._unit(), counts, meters, reuse=True)

    def _rising(self, point: bool, x: Array, y: Array, unit: Array, past: Array) -> Array:
        # The model's units cost the context its last digits, which must not pass for a fall.
        first = xp.pick(y, xp.argmax(xp.isfinite(y), 1)[:, None])
        past = xp.where((past > first) & (past <= first + 1e-6 * abs(first)), first, past)
        x, y = xp.hstack([xp.nan_to_num(past), x]), xp.hstack([past, y])
        clock = self.clock[-y.shape[1] :]
        x = keep_rising(x, y, clock, self.period, point)
        if self.decimals is not None:  # rounding may pass a reading that has more digits
            x = keep_rising(rounded(x, unit), y, clock, self.period, False)
        return x[:, past.shape[1] :]
