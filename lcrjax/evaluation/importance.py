"""Weigh hidden cells so that their errors stand for those of the real gaps."""

import numpy as np

from lcrjax.backends.blocks import blocks
from lcrjax.core.runs import lengths, octave
from lcrjax.evaluation.holdouts import HoldOut
from lcrjax.tuning.holdout import blackout_steps

_OCTAVES = 32


def importance(gap: np.ndarray, hold: HoldOut) -> np.ndarray:
    """Weigh the cells that are ``like`` the gaps, in row-major order, by kind and sensor."""
    hidden, like = hold

    def kinds(gap: np.ndarray, dark: np.ndarray) -> np.ndarray:
        """Class each gap cell by its gap's length, with those of blackouts after all others."""
        length = octave(lengths(gap))
        return (length + _OCTAVES * np.broadcast_to(dark, gap.shape)[gap]).astype(np.int8)

    real: np.ndarray = np.zeros(2 * _OCTAVES)
    counts, bins, dark, darker = [], [], blackout_steps(gap), blackout_steps(gap | hidden)
    for rows in blocks(gap.shape):
        fillable = gap[rows] & ~gap[rows].all(1, keepdims=True)
        real += np.bincount(kinds(fillable, dark), None, len(real))
        counts.append(fillable.sum(1))
        both = gap[rows] | hidden[rows]
        bins.append(kinds(both, darker)[like[rows][both]])
    kind, row = np.concatenate(bins), np.repeat(np.arange(len(gap), dtype=np.int32), like.sum(1))
    weight = np.ones(len(kind))
    if not (real.any() and len(kind)):
        return weight
    # A length that no hidden cell has is represented by the nearest that some have.
    present = np.unique(kind)
    every = np.arange(len(real))[:, None]
    unlike = (every < _OCTAVES) != (present < _OCTAVES)
    distance = abs(every % _OCTAVES - present % _OCTAVES) + _OCTAVES * unlike
    real = np.bincount(present[distance.argmin(1)], real, len(real))
    for group, wanted in ((row, np.concatenate(counts)), (kind, real)):
        wanted = wanted * weight.sum() / wanted.sum()
        # The added counts keep a handful of cells from carrying the whole score.
        weight *= ((wanted + 1) / (np.bincount(group, weight, len(wanted)) + 1)).clip(max=8)[group]
    return weight / weight.mean()
