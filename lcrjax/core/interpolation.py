"""Linear interpolation along the last axis, the start of the accelerated solvers."""

from lcrjax.core import xp
from lcrjax.core.xp import Array, Either, running_max, running_sum

# The steps over which ``fade`` passes from the line to its default.
_FADE = 8.0


def interpolate(y: Either, seen: Either, default: Either = 0.0) -> Either:
    """Join the observed cells by lines, level at the ends. An empty series gets ``default``."""
    return between(y, *neighbours(seen), default)


def between(y: Array, before: Array, after: Array, default: Array | float = 0.0) -> Array:
    """As ``interpolate``, given the ``neighbours``."""
    n = y.shape[-1]
    before, after = xp.where(before < 0, after, before), xp.where(after == n, before, after)
    left, right = (xp.pick(y, i) for i in (before, after))
    t = xp.iota(y.shape)
    share = (t - before).astype(y.dtype) / xp.maximum(after - before, 1).astype(y.dtype)
    return xp.where(before == n, default, left + share * (right - left))


def fade(y: Array, seen: Array, default: Array | float = 0.0) -> tuple[Array, Array]:
    """Interpolate near the observed cells, and pass over to ``default`` deep in a gap.

    Also return each cell's steps to the nearest observed one.
    """
    (before, after), t = neighbours(seen), xp.iota(seen.shape)
    since = xp.where(before < 0, 2**30, t - before)
    depth = xp.minimum(since, xp.where(after == seen.shape[-1], 2**30, after - t)).astype(y.dtype)
    return default + nearness(depth) * (between(y, before, after) - default), depth


def nearness(depth: Array) -> Array:
    """Return the share that ``fade`` gives to the line, so many steps from a reading."""
    return xp.exp(-xp.maximum(depth - 2, 0) / _FADE)


def neighbours(seen: Either) -> tuple[Either, Either]:
    """Return the nearest observed step at or before each cell (or -1), and at or after (or n)."""
    n = seen.shape[-1]
    t = xp.iota(seen.shape)
    # Both ways in one pass, which compiles sooner.
    both = running_max(xp.where(xp.stack([seen, seen[..., ::-1]]), t[None], -1))
    return both[0], n - 1 - both[1][..., ::-1]


def others(before: Array, after: Array) -> tuple[Array, Array]:
    """Turn the ``neighbours`` into those that are not the cell itself."""
    none = xp.zeros_like(before[..., :1])
    return (
        xp.concatenate([none - 1, before[..., :-1]], -1),
        xp.concatenate([after[..., 1:], none + after.shape[-1]], -1),
    )


def window_sum(a: Array, width: int) -> Array:
    """Return the sum of so many steps around each, along the last axis."""
    running = running_sum(xp.pad(a, [(0, 0)] * (a.ndim - 1) + [(width // 2 + 1, (width - 1) // 2)]))
    return running[..., width:] - running[..., :-width]


def round_the_clock(profile: Array, seen: Array) -> Array:
    """As ``interpolate``, for rows whose end joins their start."""
    period = profile.shape[1]
    return interpolate(xp.tile(profile, (1, 3)), xp.tile(seen, (1, 3)))[:, period : 2 * period]
