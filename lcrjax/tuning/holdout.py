"""Hide observed cells so that they stand in for the real gaps."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from lcrjax.backends.mesh import automatically
from lcrjax.core import control, xp
from lcrjax.core.chance import hashed, uniform
from lcrjax.core.interpolation import neighbours
from lcrjax.core.xp import Array, running_max
from lcrjax.solvers import arguments as check

PATTERNS = ("gaps", "points", "faults", "days", "blackouts", "lost_days", "latest")
# More hidden cells give a surer score, but of a problem that is harder than the real one.
_SHARE = 0.08
# One blackout is copied in any case, if it takes at most this share of the time.
_LONGEST = 1 / 3
# A small table may draw nothing. After _PATIENCE draws of its own gaps, scattered points must do.
_ATTEMPTS, _PATIENCE = 100, 20
_MOST_COPIES = 24
# The rows are drawn in blocks of this many cells, so that temporary arrays stay small.
_BLOCK = 2**20


def hold_out(
    key: jax.Array, y: ArrayLike, pattern: str = "gaps", *, period: int | None = None
) -> jax.Array:
    """Return a mask of about 8% of the observed cells, to hide from a fill and score it on.

    It is pure, and works under ``jit`` and ``vmap``. Each series keeps at least one observation.

    Args:
        key: From ``jax.random.key``.
        y: The data, with time last and NaN in its gaps.
        pattern: As for ``evaluate``; it is static. ``"gaps"`` copies the data's own gaps to other
            times, and hides scattered points if there are none.
        period: The steps in a day. The patterns of days need it, and gaps then move by whole days.

    >>> y = np.where(np.arange(1000) % 50 < 5, np.nan, 1.0)
    >>> hidden = hold_out(jax.random.key(0), y)
    >>> bool(hidden.any()), bool(np.isnan(y[hidden]).any())
    (True, False)
    """
    data = check.data(y, 1)
    period = None if period is None else check.count("period", period, 2)
    check_pattern(pattern, period)
    return automatically(lambda *arrays: _compiled(*arrays, pattern, period), data, key, data)


def check_pattern(pattern: str, period: int | None) -> None:
    """Refuse a pattern that cannot be drawn."""
    if pattern not in PATTERNS:
        raise ValueError(f"pattern must be one of {', '.join(PATTERNS)}, got {pattern!r}.")
    if pattern.endswith("days") and not period:
        raise ValueError(
            f"pattern={pattern!r} needs the steps in a day, and none shows. Pass period."
        )


def draw(seed: xp.Scalar, gap: Array, phase: Any = 0, *, pattern: str, period: int | None) -> Array:
    """Return ``hold_out`` for the gaps ``(series, time)``, which begin at ``phase`` of a day."""
    rows, steps = gap.shape
    blocks = -(-rows * steps // max(_BLOCK, steps))
    size = -(-rows // blocks)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        own_seed = hashed(seed, carry[0])
        if pattern == "gaps":
            hide = _like_gaps(own_seed, gap, period, carry[0] < _PATIENCE)
        else:
            hide = partial(_named, own_seed, gap, pattern, period or 1, phase)

        def block(index: Array) -> Array:
            own = xp.take(gap, index, 0)
            hidden = hide(index) & ~own
            return hidden & ~(hidden | own).all(1, keepdims=True)

        index = xp.zeros_like(seed, np.int32) + np.arange(blocks * size, dtype=np.int32)
        return carry[0] + 1, control.in_turn(block, index.reshape(blocks, size)).reshape(-1, steps)[
            :rows
        ]

    start: tuple[xp.Scalar, Array] = np.int32(0), xp.zeros_like(gap)
    return control.while_loop(lambda c: (c[0] < _ATTEMPTS) & ~c[1].any(), attempt, start)[1]


@partial(jax.jit, static_argnums=(2, 3))
def _compiled(key: Array, y: Array, pattern: str, period: int | None) -> Array:
    seed, gap = jax.random.bits(key, dtype=np.uint32), xp.isnan(y).reshape(-1, y.shape[-1])
    return draw(seed, gap, pattern=pattern, period=period).reshape(y.shape)


def blackout_steps(gap: Any) -> Any:
    """Return the steps at which a whole network is out, unless chance would explain them."""
    alive, readings = (~gap.all(1)).sum(dtype=np.float32), (~gap).sum(0, dtype=np.int32)
    share = 1 - xp.median(readings.astype(np.float32)) / xp.maximum(alive, 1)
    return (readings == 0) & (share**alive * gap.shape[1] < 0.01) & (alive > 1)


def _uniform(seed: Array, stream: int, *places: Any) -> Array:
    return uniform(seed + np.uint32(stream), *places)


def _below(chance: Array, limit: Array | int) -> Array:
    return (chance * xp.asarray(limit, np.float32)).astype(np.int32)


def _lengths(gap: Array) -> Array:
    """Return each run's length at its first step, and 0 elsewhere."""
    before, after = neighbours(~gap)
    return xp.where(before == xp.iota(gap.shape) - 1, after - before - 1, 0)


def _paint(lengths: Array) -> Array:
    """Undo ``_lengths``. Runs may overlap, and end with the time."""
    step = xp.iota(lengths.shape)
    return running_max(step + lengths) > step


def _named(seed: Array, gap: Array, pattern: str, period: int, phase: Array, rows: Array) -> Array:
    steps = gap.shape[1]
    step, lit = np.arange(steps, dtype=np.int32), ~gap.all(0)
    day = (step + phase % period) // period
    if pattern == "lost_days":
        has = (
            xp.scatter(np.zeros(steps // period + 2, np.int32), day, lit.astype(np.int32), "add")
            > 0
        )
        luck = xp.where(has, _uniform(seed, 0, xp.arange(len(has))), 2)
        count = xp.maximum((_SHARE * has.sum(dtype=np.float32) + 0.5).astype(np.int32), 1)
        return xp.take(luck <= xp.sort(luck)[count - 1], day)[None]
    if pattern == "latest":
        first, last = xp.where(lit, step, steps).min(), xp.where(lit, step, 0).max()
        days = xp.round(_SHARE * (last - first + 1).astype(np.float32) / period)
        return (step > last - xp.maximum(days.astype(np.int32), 1) * period)[None]
    rows = 0 * rows[:1, None] if pattern == "blackouts" else rows[:, None]
    luck = _uniform(seed, 0, rows, (day if pattern == "days" else step)[None])
    if pattern in ("points", "days"):
        return luck < _SHARE
    longest = min(48, max(steps // 8, 1))
    shortest = max(longest // 4, 1)
    length = shortest + _below(_uniform(seed, 1, rows, step[None]), longest - shortest + 1)
    return _paint(xp.where(luck < 2 * _SHARE / (shortest + longest), length, 0))


def _like_gaps(seed: Array, gap: Array, period: int | None, patient: Array) -> Any:
    """Return a function of rows: some of each series' own gaps, copied to other times."""
    (count, steps), real = gap.shape, np.float32
    row, step = np.arange(count, dtype=np.int32), np.arange(steps, dtype=np.int32)
    missing = gap.sum(1, np.int32)
    alive, donors = missing < steps, xp.cumsum((missing > 0) & (missing < steps), dtype=np.int32)
    # In a speed field, neighbouring cells come from one vehicle. Any that stayed in view would give
    # the hidden ones away, so all rows then lose the same steps.
    alike = _rows_share_gaps(gap)
    stream = xp.where(alike, 0, row)
    donor = xp.searchsorted(donors, _below(_uniform(seed, 0, stream), donors[-1]), "right")
    source = xp.where((missing > 0) & ~alike, row, xp.minimum(donor, count - 1))
    rate = (
        xp.where(alive, missing[source], 0).sum(dtype=real)
        / xp.maximum(alive.sum(dtype=real), 1)
        / steps
    )
    copies = xp.where(rate > 0, xp.minimum(xp.ceil(_SHARE / rate), _MOST_COPIES), 1)
    dark = blackout_steps(gap) & ~alike
    days = xp.where(dark.sum() >= (period or 1), 3, copies + 2)
    unit = xp.where((steps >= days * (period or 1)) & ~alike, period or 1, 1).astype(np.int32)
    choices = xp.maximum(steps // unit, 2) - 1
    shifts = unit * (1 + _below(_uniform(seed, 1, xp.arange(_MOST_COPIES)), choices))

    def copied(kept: Any, like: Array) -> Array:
        def add(copy: Array, lengths: Array) -> Array:
            return xp.maximum(lengths, xp.roll(kept(copy), shifts[copy], 1))

        return control.fori_loop(copies.astype(np.int32), add, xp.zeros_like(like))

    # A blackout runs into some series' own gaps. Copied as part of those, it would leave a few
    # series in view, and pass for ordinary gaps. So the two are copied apart.
    outages, (before, after) = _lengths(dark[None]), neighbours(~dark)
    everywhere = copied(
        lambda copy: xp.where(
            _uniform(seed, 2, copy, step[None]) * copies * rate < _SHARE, outages, 0
        ),
        outages,
    )
    fitting = xp.where(outages <= int(_LONGEST * steps), outages, 0)
    wanted = step[None] == fitting.argmax().astype(np.int32)
    wanted = wanted & (2 * everywhere.sum(dtype=np.int32) < outages.max())
    everywhere = xp.maximum(everywhere, xp.roll(xp.where(wanted, fitting, 0), shifts[0], 1))
    before, after = before.clip(0), after.clip(max=steps - 1)

    def hide(rows: Array) -> Array:
        live = xp.take(alive, rows) & (rows < count)
        own = gap[xp.take(source, rows)] & live[:, None]
        through = own[:, before] & own[:, after] & ~(dark[before] | dark[after])[None]
        lengths = _lengths(xp.where(dark[None], through, own))
        size = np.arange(steps + 1, dtype=real)
        runs = xp.bincount(lengths, steps + 1) * (size > 0).astype(real)
        median = xp.argmax(2 * runs.cumsum() >= runs.sum()).astype(real)
        # A copy grows by the gaps that it touches, so it starts that much shorter.
        series = xp.maximum(live.sum(dtype=real), 1)
        free = series * steps - (runs * size).sum()
        growth = xp.floor(2 * (runs * xp.minimum(size, 4 * median)).sum() / xp.maximum(free, 1))
        each = (runs * xp.maximum(size - growth, 1)).sum() / series + dark.sum(dtype=real)
        chance = _SHARE * steps / xp.maximum(copies * each, 1e-9)
        # Gaps that begin together, as when a region fails, are copied together or not at all.
        together = (lengths > 0).sum(0, real) > xp.maximum(series / 2, 2)
        place = xp.where(together[None], count, xp.take(stream, rows)[:, None])
        lengths = xp.where(lengths > 0, xp.maximum(lengths - growth.astype(np.int32), 1), 0)
        lengths = copied(
            lambda copy: xp.where(_uniform(seed, 3, copy, place, step[None]) < chance, lengths, 0),
            lengths,
        )
        points = _uniform(seed, 4, rows[:, None], step[None]) < _SHARE
        return xp.where(patient & (donors[-1] > 0), _paint(xp.maximum(lengths, everywhere)), points)

    return hide


def _rows_share_gaps(gap: Array) -> Array:
    """Say whether gaps are more alike in adjacent rows than in distant ones."""
    if len(gap) < 16:
        return xp.asarray(False)
    sample = gap[:256, :4096].astype(np.float32)
    sample = sample - sample.mean(1, keepdims=True)
    near, far = ((sample * xp.roll(sample, k, 0)).mean() for k in (1, len(sample) // 3))
    return near - far > 0.2 * (sample**2).mean()
