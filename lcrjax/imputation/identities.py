"""Make fills obey sums such as ``total = east + west``, and notice those that the readings obey."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lcrjax.data.bank import Bank
from lcrjax.imputation.diagnosis import label
from lcrjax.imputation.expectation import closest

# A total's parts are looked for among this many series that follow it best, on this many steps.
_CANDIDATES, _STEPS, _LEAST_STEPS = 8, 96, 12


def read_sums(sums: Any, bank: Bank) -> np.ndarray:
    """Return a matrix whose product with the series is zero."""
    pairs = sums.items() if isinstance(sums, Mapping) else sums or ()
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise TypeError(f"sums must be a dict such as {{'all': ['east', 'west']}}, got {sums!r}.")
    identities = []
    for total, parts in pairs:
        members = [total, *([parts] if isinstance(parts, str) else parts)]
        rows = [bank.rows_of(name) for name in members]
        for name, own in zip(members, rows, strict=True):
            if not own:
                raise ValueError(f"The sum names {name!r}, which is not among the series.")
        # In a long table, a name stands for one series at each station, or of each quantity.
        if len(set(map(len, rows))) > 1 or len(rows) < 2 or len(np.unique(rows)) < np.size(rows):
            raise ValueError(f"The sum {total!r} needs parts that are other series, each once.")
        for series in np.transpose(rows):
            identities.append(np.zeros(len(bank.values), np.int8))
            identities[-1][series] = [-1] + [1] * (len(series) - 1)
    return np.array(identities, np.int8).reshape(-1, len(bank.values))


def reconcile(
    sums: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    decimals: np.ndarray,
) -> None:
    """Move the fills in ``x`` as little as will do, in place. Noisier series move more."""
    for rows, matrix in _linked(sums):
        steps = np.flatnonzero(np.isnan(y[rows]).any(0))
        own, free = x[np.ix_(rows, steps)].T.astype(float), np.isnan(y[np.ix_(rows, steps)]).T
        changes = [np.diff(row[row == row]) for row in y[rows].astype(float)]
        variance = np.array([np.mean(abs(c)) ** 2 if len(c) else 0 for c in changes])
        variance = np.maximum(variance / (variance.max() or 1), 1e-4)
        for identity in np.tile(matrix, (len(matrix), 1)):  # a series with no data may follow
            empty = np.isnan(own) & (identity != 0)[None]
            at, member = np.nonzero(empty & (empty.sum(1, keepdims=True) == 1))
            own[at, member] = -(np.nan_to_num(own[at]) @ identity) * identity[member]
        limits = low[rows, 0], high[rows, 0]
        _settle(matrix, own, free & (own == own), variance, limits, decimals[rows].max())
        for identity in matrix:  # so that floating point agrees too
            total, parts = (own[:, identity == sign] for sign in (-1, 1))
            added = parts.astype(x.dtype).cumsum(1)[:, -1]
            exact = free[:, identity == -1][:, 0] & np.isclose(added, total[:, 0], 1e-6)
            own[exact, identity.argmin()] = added[exact]
        x[np.ix_(rows, steps)] = own.T


def determined(sums: np.ndarray, y: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and steps of the gaps that readings settle."""
    for identity in sums:
        rows = np.flatnonzero(identity)
        gap = np.isnan(y[rows])
        member, steps = np.nonzero(gap & (gap.sum(0) == 1)[None])
        yield rows[member], steps


def about_sums(sums: np.ndarray, x: np.ndarray, y: np.ndarray, names: Any) -> Iterator[str]:
    """Yield sentences about sums that fail, and about those that hold but were not given."""
    for identity in sums:
        rows = np.flatnonzero(identity)
        if broken := int(_misses(identity[rows], x[rows]).sum()):
            yield (
                f"{_spelled(identity, names)} fails at {broken:,} steps, where readings contradict "
                "it or the bounds. Readings are kept as they are."
            )
    given = {tuple(np.flatnonzero(identity)) for identity in sums}
    found = [i for i in _noticed(y) if tuple(np.flatnonzero(i)) not in given]
    if found and np.isnan(y[np.any(found, 0)]).any():
        more = f" So do {len(found) - 1:,} more sums." * (len(found) > 1)
        yield (
            f"{_spelled(found[0], names)} holds in all observed rows.{more} For the fills to obey "
            "it, pass it to --sum (sums=)."
        )


def _linked(sums: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and the matrix of each set of sums that share series."""
    left = sums
    while len(left):
        own = np.arange(len(left)) == 0
        while ((more := left[:, left[own].any(0)].any(1)) != own).any():
            own = more
        rows = np.flatnonzero(left[own].any(0))
        yield rows, left[own][:, rows].astype(float)
        left = left[~own]


def _settle(
    matrix: np.ndarray,
    x: np.ndarray,
    free: np.ndarray,
    variance: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    decimals: float,
) -> None:
    """Project ``(steps, series)``, and fix one value at a time: at its bound, or rounded."""
    while len(steps := np.flatnonzero(free.any(1))):
        own, spread = x[steps], free[steps] * variance[None]
        system = matrix[None] * ~(np.isnan(own) @ (matrix != 0).T)[..., None]
        weighted = system * spread[:, None]
        inverse = np.linalg.pinv(weighted @ system.swapaxes(1, 2), 1e-10, hermitian=True)
        own -= (weighted.swapaxes(1, 2) @ inverse @ system @ np.nan_to_num(own)[..., None])[..., 0]
        inside = own.clip(*limits)
        first = np.where(free[steps], abs(inside - own) + 1e-9 / variance, -1).argmax(1)
        value = inside[np.arange(len(steps)), first]
        x[steps] = own
        x[steps, first] = (value if np.isnan(decimals) else value.round(int(decimals))) + 0.0
        free[steps, first] = False


def _noticed(y: np.ndarray) -> Iterator[np.ndarray]:
    if not 3 <= len(y) <= 4096:
        return
    counts = (y == y).sum(0)
    steps = np.argsort(-counts + np.arange(len(counts)) * 0.618034 % 1 * len(y) / 20)
    wide = y[:, np.sort(steps[:1024])].astype(float)
    sample, changes = y[:, steps[:_STEPS]].astype(float), np.nan_to_num(np.diff(wide))
    partners = closest(changes / (abs(changes).max(1, keepdims=True) + 1e-300), _CANDIDATES)[0]
    subsets = np.indices([2] * partners.shape[1]).reshape(partners.shape[1], -1).T
    subsets = subsets[subsets.sum(1) > 1]
    gap, values = np.isnan(sample), np.nan_to_num(sample)
    largest = values.sum(1).argmax()
    for total, rows in enumerate(partners):
        usable = subsets[~subsets[:, rows < 0].any(1)].astype(float)
        whole = (usable @ gap[rows] == 0) & ~gap[total][None]
        same = np.isclose(usable @ values[rows], values[total][None], 1e-6, 0) & whole
        fits = (same == whole).all(1) & ((same & (values[total] != 0)).sum(1) >= 3)
        choices = [rows[subset > 0] for subset in usable[fits][:1]]
        for parts in choices or [np.delete(np.arange(len(y)), total)] * int(total == largest):
            identity = np.bincount(parts, minlength=len(y)) - (np.arange(len(y)) == total)
            own = y[identity != 0]
            telling = (np.isfinite(own).all(0) & (y[total] != 0)).sum() >= _LEAST_STEPS
            if (
                telling
                and np.nan_to_num(own).any(1).all()
                and not _misses(identity[identity != 0], own).any()
            ):
                yield identity


def _misses(signs: np.ndarray, x: np.ndarray) -> np.ndarray:
    x = x.astype(float)
    whole = ~(x % 1 > 0).any()
    return abs(signs @ x) > (0 if whole else 1e-5) * abs(x).sum(0)


def _spelled(identity: np.ndarray, names: Any) -> str:
    parts = [label(names[i]) for i in np.flatnonzero(identity > 0)]
    return f"{label(names[identity.argmin()])} = {' + '.join(parts[:8])}" + " + …" * (
        len(parts) > 8
    )
