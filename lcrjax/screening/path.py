"""The likeliest path through a detector's states, by Viterbi's algorithm.

Every fault begins from the sound state and ends in it, so a step costs one pass over the states.
"""

import numpy as np

# The share of a fault's cost that is paid when it begins. One that has not ended pays no more.
_ENTRY = 0.7
_NEVER = -1e9


def likeliest_path(
    evidence: np.ndarray, costs: np.ndarray, seen: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Return each reading's state, or -1 where it is sound.

    Args:
        evidence: ``(state, series, time)``: each reading's log-likelihood over that if it is sound.
        costs: The negative log-odds of a fault of each kind.
        seen: Where the readings are. A gap leaves the state as it is.
        first: ``(state, series)``: the states that each may be in before them.
    """
    path = np.full(seen.shape, -1, np.int8)
    row, step = np.nonzero(_in_question(evidence, costs, first) & seen)
    if not len(row):
        return path
    # Only those readings are gone through. One that is surely sound ends each run of them.
    rank = seen.cumsum(1, dtype=np.int32)
    ends = (np.diff(row, append=-1) != 0) | (np.diff(rank[row, step], append=0) != 1)
    ends &= rank[row, step] < rank[row, -1]
    rows, begins, line = np.unique(row, return_index=True, return_inverse=True)
    place = np.arange(len(row)) + ends.cumsum() - ends
    place -= place[begins][line]
    packed = np.zeros((place.max() + 2, len(costs), len(rows)), np.float32)
    packed[place, :, line] = evidence[:, row, step].T
    packed[place[ends] + 1, :, line[ends]] = _NEVER
    start = first[:, rows] & (rank[rows, step[begins]] == 1)[None]
    path[row, step] = _viterbi(packed, costs, start)[place, line]
    return path


def _in_question(evidence: np.ndarray, costs: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Mark the cells that lie in some stretch whose evidence would repay a fault's beginning."""
    found = np.zeros(evidence.shape[1:], bool)
    for state, (own, cost) in enumerate(zip(evidence, _ENTRY * costs, strict=True)):
        credit = np.where(first[state], cost / _ENTRY, 0).astype(own.dtype)[:, None]
        rows = np.flatnonzero(np.maximum(own, 0).sum(1) + credit[:, 0] >= cost)
        total = np.hstack([-credit[rows], own[rows].cumsum(1)])
        lowest = np.minimum.accumulate(total[:, :-1], 1)
        highest = np.maximum.accumulate(total[:, :0:-1], 1)[:, ::-1]
        found[rows] |= highest - lowest >= cost
    return found


def _viterbi(evidence: np.ndarray, costs: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return ``(time, series)`` for ``(time, state, series)``, which it overwrites."""
    entry, leave = (share * costs[:, None].astype(np.float32) for share in (_ENTRY, 1 - _ENTRY))
    # Each state's lead over the sound one, on the best path that ends in it.
    lead = np.where(first, leave + 1e-3, _NEVER)
    for now in evidence:
        lead = lead - np.maximum((lead - leave).max(0, keepdims=True), 0)
        now += np.maximum(lead, -entry)
        lead = now

    # Before a sound reading, or the first of a fault, the path came from ``best``.
    margin = evidence - leave[None]
    best = np.where(margin.max(1) > 0, margin.argmax(1), -1)
    stays = evidence - np.maximum(margin.max(1, keepdims=True), 0) > -entry[None]
    stays = np.pad(stays, [(0, 0), (0, 1), (0, 0)])
    path, series = np.empty(best.shape, np.int8), np.arange(first.shape[1])
    path[-1] = np.where(evidence[-1].max(0) > 0, evidence[-1].argmax(0), -1)
    for t in range(len(path) - 2, -1, -1):
        path[t] = np.where(stays[t, path[t + 1], series], path[t + 1], best[t])
    return path
