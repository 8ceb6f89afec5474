"""Fit, fill and update with all that surrounds the groups: covariates, holidays and space."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from lcrjax.backends import programs
from lcrjax.imputation import holidays
from lcrjax.imputation.covariates import moved
from lcrjax.imputation.runner import Runner
from lcrjax.imputation.running import Placed, bank_rows, bound_bank, fill_bank
from lcrjax.model.space import refine


def fill(placed: Placed, y: np.ndarray, runner: Runner, seed: int | None = None) -> np.ndarray:
    """Return an estimate of each gap, or with a seed a draw. An unknown series stays NaN."""
    own = None if seed is None else np.int32(seed)
    return _with_space(placed, y, lambda p, plain: fill_bank(p, plain, runner, own), own)


def bound(placed: Placed, y: np.ndarray, coverage: float, runner: Runner, draw: bool) -> np.ndarray:
    """Return both ends of the model's own intervals; without ``draw``, only where it borrows."""
    ends = bound_bank(placed, _plain(placed, y), _quantiles(coverage), runner, draw=draw)
    return _actual(placed, ends)


def inferred(placed: Placed | None, y: np.ndarray) -> np.ndarray:
    """Say which series the model fills from their neighbours alone."""
    if not placed or not (space := placed.model._space):
        return np.zeros(len(y), bool)
    unknown = np.isnan(y).all(1) & ~placed.of_rows(placed.model._groups.known)
    return unknown & space.kriging.weights.any(1)[placed.rows]


def learned(placed: Placed) -> np.ndarray:
    """Say which series have a calendar and a spectrum."""
    return placed.of_rows(placed.model._groups.learned)


def reach(placed: Placed, coverage: float) -> np.ndarray:
    """Return how far both ends of an inferred series' intervals lie from its fill."""
    assert placed.model._space
    doubt = np.hypot(*placed.model._space.kriging.doubt[placed.rows].T)
    return _quantiles(coverage)[:, None, None] * doubt[None, :, None]


def _quantiles(coverage: float) -> np.ndarray:
    return NormalDist().inv_cdf((1 + coverage) / 2) * np.array([-1, 1], np.float32)


def without_effects(placed: Placed, y: np.ndarray) -> np.ndarray:
    """Return the readings as they would be with the covariates at their means."""
    effects = placed.model._effects
    return moved(effects, placed.rows, placed.covariates, y, False) if effects else y


def _plain(placed: Placed, y: np.ndarray) -> np.ndarray:
    return holidays.shifted(placed, without_effects(placed, y), False)


def _actual(placed: Placed, x: np.ndarray) -> np.ndarray:
    x, effects = holidays.shifted(placed, x, True), placed.model._effects
    return moved(effects, placed.rows, placed.covariates, x, True) if effects else x


def _with_space(
    placed: Placed, y: np.ndarray, groups: Callable[..., np.ndarray], seed: np.int32 | None
) -> np.ndarray:
    model, plain = placed.model, _plain(placed, y)
    if not (space := model._space):
        return _actual(placed, groups(placed, plain))

    def whole(a: np.ndarray) -> np.ndarray:  # a neighbour that the table lacks is filled too
        return np.vstack([a, np.full_like(a[:1], np.nan)])[bank_rows(placed)[:-1]]

    x = groups(placed._replace(rows=np.arange(len(model._signed))), whole(plain))
    x[placed.rows] = _actual(placed, x[placed.rows])
    if space.road and not space.road.shares[0] and not np.isnan(x).any():
        return x[placed.rows]
    dtype, cells = space.kriging.weights.dtype, x.size if space.road else 0
    arrays = whole(y).astype(dtype), x.astype(dtype)
    found = programs.run(refine, cells, space, *arrays, seed, period=model.period)
    return (np.asarray(found, y.dtype) if space.road else np.where(np.isnan(x), found, x))[
        placed.rows
    ]
