"""Which rows of a window borrow, from which donors, and what that makes of their fills."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcrjax.backends.blocks import by_blocks, on_rows
from lcrjax.backends.threads import one_blas_thread
from lcrjax.core import control, xp
from lcrjax.core.xp import Array
from lcrjax.model.donors.kriging import Kriging, weighted_rows
from lcrjax.model.donors.regression import Borrowed, follows, regress, standardised, with_prior
from lcrjax.model.state.days import WEEK, day_or_like
from lcrjax.model.state.health import LEAST_READINGS, Health
from lcrjax.model.terms.stuck import stuck_length

_DONORS = 16
# A learned series borrows in full from so many days of readings in view.
_IN_VIEW = 2


class Donors(NamedTuple):
    """The regressions of a window's rows. They are fitted once, for the fill and all its draws.

    Attributes:
        x: All rows, each with its own fills.
        index: It has those that borrow.
        borrowed: Their regressions.
        day: The steps in a day.
    """

    x: Array
    index: Any
    borrowed: Borrowed
    day: int

    @classmethod
    def of(
        cls,
        y: Array,
        x: Array,
        health: Health,
        clock: Array,
        period: int | None,
        places: Kriging | None = None,
    ) -> "Donors | None":
        """Regress the sound readings ``y`` on ``x``. None says that no row borrows."""
        day, dtype, support = day_or_like(period), x.dtype, health.support().astype(x.dtype)
        count = by_blocks(lambda a: xp.isfinite(a).sum(1, dtype), y)
        in_view = xp.minimum(count / (_IN_VIEW * day), 1)
        need = xp.where(health.learned, (1 - support) * in_view, xp.minimum(count, 1))
        donors, prior = _choose(y, x, need > 0, support)
        need = xp.where(health.learned & ~prior.any(1), 0, need)
        unseen = xp.zeros_like(health.learned)
        if places:
            places = places.for_rows(len(x))
            unseen = xp.isnan(x[:, 0]) & places.weights.any(1)
        if xp.surely(~(need.any() | unseen.any())):
            return None

        def one(row: tuple[Array, ...]) -> Borrowed:
            y, need, donors, prior, reach = row
            found = control.cond(
                control.anywhere(need > 0),
                lambda: regress(y, x, donors, prior, reach, clock, period),
                lambda: Borrowed.nothing(donors, y, day),
            )
            return found._replace(share=need * found.share)

        index = xp.among((need > 0) | unseen)
        reach = xp.where(health.learned, 1 + health.days.astype(dtype) * (day / WEEK), 0)
        arrays = (a[index] for a in (y, need, donors, prior, reach))
        with one_blas_thread:  # on a busy machine, its threads make small products crawl
            borrowed = by_blocks(lambda *own: control.in_turn(one, own), *arrays)
        found = cls(x, index, borrowed, day)
        if not places:
            return found
        own, told = Kriging(*(a[index] for a in places)), ~too_few(y, health, period)
        estimates = weighted_rows(found.mixed(x, lambda: borrowed.near), own.rows, own.weights)
        borrowed = with_prior(borrowed, told[index], y[index], own, estimates, day)
        share = xp.where(unseen[index, None], 1, borrowed.share)
        return found._replace(borrowed=borrowed._replace(share=share))

    def mixed(self, x: Array, departure: Callable[[], Array | float]) -> Array:
        """Mix the regressions into rows like ``x``, with a ``departure`` from their means."""

        def mix() -> Array:
            own, share = x[self.index], self.borrowed.share
            known = xp.where(xp.isnan(own), 0, own)
            value = xp.where(share > 0, self.borrowed.mean + departure(), 0)
            return xp.scatter(
                x, self.index, xp.where(share > 0, known + share * (value - known), own)
            )

        return control.cond(control.anywhere(self.borrowed.share.any()), mix, lambda: x)

    def deviation(self) -> Array:
        """Return the standard deviation of each regression's error."""
        return self.borrowed.deviation(self.day)

    def error(self, drawn: Array, seeds: Array) -> Array:
        """Return a draw of that, in a table whose donors have been ``drawn``."""
        rows = self.borrowed, seeds[self.index]
        own = control.together(lambda row: row[0].error(row[1], self.day), rows)
        return own + weighted_rows(drawn - self.x, self.borrowed.donors, self.borrowed.slopes)


def _choose(y: Array, x: Array, wanted: Array, support: Array) -> tuple[Array, Array]:
    """Return the donors of the ``wanted`` rows, and their weights before any reading is seen."""
    size, row = min(_DONORS, len(y)), np.arange(len(y), dtype=np.int32)

    def choose(y: Array, own: Array) -> Array:
        shapes = standardised(xp.stop_gradient(x))[0]

        def best(y: Array, own: Array) -> Array:
            merit = support[None] * follows(xp.stop_gradient(y), shapes)
            merit = xp.where(own[:, None] == row[None], -1, merit)
            return xp.argsort(-merit, axis=1, stable=True)[:, :size].astype(np.int32)

        return by_blocks(best, y, own)

    donors = on_rows(wanted, choose, np.zeros((len(y), size), np.int32), y, row)
    return donors, xp.where(donors == row[:, None], 0, xp.take(support, donors))


def too_few(y: Array, health: Health, period: int | None) -> Array:
    """Say which rows have shown too little for anyone to know how far they stray."""

    def look(y: Array) -> Array:
        seen = xp.isfinite(y)
        varies = xp.where(seen, y, -np.inf).max(1) > xp.where(seen, y, np.inf).min(1)
        return seen.sum(1, np.int32) < xp.where(varies, LEAST_READINGS, stuck_length(period))

    return on_rows(~health.learned, look, health.readings < LEAST_READINGS, y)
