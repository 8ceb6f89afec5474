"""Read what a call says of its series: bounds, sums and angles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lcrjax.data.bank import Bank, rows_of
from lcrjax.imputation.request import Request
from lcrjax.model.state.kinds import Constraints, full_turn


def read_constraints(
    request: Request, names: Sequence[Any], series: np.ndarray, count: int, old: Constraints
) -> Constraints:
    """Return the constraints of a model of so many series, of which the names are ``series``.

    What the request says overrides the old ones, and the rest stays.
    """
    if request.sums is not None:
        old = old._replace(
            sums=tuple(tuple(series[own].tolist()) for own in _sums(request.sums, names))
        )
    if request.bounds is None:
        return old
    ends = np.array([a or [None] * (count + 1) for a in (old.lower, old.upper)], float)
    for name, pair in (
        request.bounds.items() if isinstance(request.bounds, Mapping) else [(..., request.bounds)]
    ):
        if not len(own := series if name is ... else series[rows_of(names, name)]):
            raise ValueError(f"bounds names {name!r}, which is not among the series.")
        for kept, given in zip(ends, _pair(pair, len(own)), strict=True):
            if given is not None:  # one number for all also holds for series that are yet to come
                kept[np.s_[:] if name is ... and len(given) == 1 else own] = given
        if ((ends[0] > ends[1]) | (ends[0] == np.inf) | (ends[1] == -np.inf)).any():
            raise ValueError(
                f"bounds must have the lower end first, got {pair!r}. A model keeps "
                "the ends that are not given again."
            )
    lower, upper = (
        () if np.isnan(a).all() else tuple(None if end != end else end for end in a.tolist())
        for a in ends
    )
    return old._replace(lower=lower, upper=upper)


def read_angles(bank: Bank, series: np.ndarray, old: Constraints) -> tuple[tuple[int, float], ...]:
    """Return the bank's angles, and the model's that the bank lacks. A known one keeps its turn."""
    if bank.angles is None:
        return old.angles
    turns = dict(old.angles)
    own = {int(series[i]): turns.get(series[i]) or full_turn(bank.values[i]) for i in bank.angles}
    return tuple(sorted(({i: turn for i, turn in old.angles if i not in series} | own).items()))


def read_meters(bank: Bank, series: np.ndarray, old: Constraints) -> Constraints:
    """Add what was said of the bank's meters."""
    said = dict(old.meters) | {int(series[row]): is_one for row, is_one in bank.meters.items()}
    return old._replace(meters=tuple(sorted(said.items())))


def _pair(pair: Any, count: int) -> list[np.ndarray | None]:
    try:
        lower, upper = (None if end is None else np.asarray(end, float).ravel() for end in pair)
        if all(a is None or (len(a) in (1, count) and (a == a).all()) for a in (lower, upper)):
            return [lower, upper]
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"bounds must be (lower, upper), each None, a number or one per series, and no NaN, "
        f"got {pair!r}."
    )


def _sums(sums: Any, names: Sequence[Any]) -> list[np.ndarray]:
    """Return the total's row and then those of its parts, for each identity."""
    pairs = sums.items() if isinstance(sums, Mapping) else sums
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise TypeError(f"sums must be a dict such as {{'all': ['east', 'west']}}, got {sums!r}.")
    identities = []
    for total, parts in pairs:
        members = [total, *([parts] if isinstance(parts, str) else parts)]
        rows = [rows_of(names, name) for name in members]
        for name, own in zip(members, rows, strict=True):
            if not own:
                raise ValueError(f"The sum names {name!r}, which is not among the series.")
        # In a long table, a name stands for one series at each station, or of each quantity.
        if len(set(map(len, rows))) > 1 or len(rows) < 2 or len(np.unique(rows)) < np.size(rows):
            raise ValueError(f"The sum {total!r} needs parts that are other series, each once.")
        identities += list(np.transpose(rows))
    return identities
