"""Hide observed cells so that they stand in for the real gaps."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lcrjax.core.interpolation import neighbours, running_max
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
    key: Array, y: ArrayLike, pattern: str = "gaps", *, period: int | None = None
) -> Array:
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
    gap = jnp.isnan(data).reshape(-1, data.shape[-1])
    return draw(key, gap, pattern, period).reshape(data.shape)


def check_pattern(pattern: str, period: int | None) -> None:
    """Refuse a pattern that cannot be drawn."""
    if pattern not in PATTERNS:
        raise ValueError(f"pattern must be one of {', '.join(PATTERNS)}, got {pattern!r}.")
    if pattern.endswith("days") and not period:
        raise ValueError(
            f"pattern={pattern!r} needs the steps in a day, and none shows. Pass period."
        )


@partial(jax.jit, static_argnums=(2, 3))
def draw(key: Array, gap: Array, pattern: str, period: int | None, phase: Any = 0) -> Array:
    """Return ``hold_out`` for the gaps ``(series, time)``, which begin at ``phase`` of a day."""
    rows, steps = gap.shape
    blocks = -(-rows * steps // max(_BLOCK, steps))
    size = -(-rows // blocks)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        seed = jax.random.bits(jax.random.fold_in(key, carry[0]), dtype=jnp.uint32)
        if pattern == "gaps":
            hide = _like_gaps(seed, gap, period, carry[0] < _PATIENCE)
        else:
            hide = partial(_named, seed, gap, pattern, period or 1, phase)

        def block(index: Array) -> Array:
            own = jnp.take(gap, index, 0, mode="fill", fill_value=True)
            hidden = hide(index) & ~own
            return hidden & ~(hidden | own).all(1, keepdims=True)

        hidden = lax.map(block, lax.iota(jnp.int32, blocks * size).reshape(blocks, size))
        return carry[0] + 1, hidden.reshape(-1, steps)[:rows]

    start = jnp.int32(0), jnp.zeros_like(gap)
    return lax.while_loop(lambda c: (c[0] < _ATTEMPTS) & ~c[1].any(), attempt, start)[1]


def blackout_steps(gap: Any) -> Any:
    """Return the steps at which a whole network is out, unless chance would explain them."""
    xp = gap.__array_namespace__()
    alive, readings = (~gap.all(1)).sum(dtype=np.float32), (~gap).sum(0, dtype=np.int32)
    share = 1 - xp.median(readings.astype(np.float32)) / xp.maximum(alive, 1)
    return (readings == 0) & (share**alive * gap.shape[1] < 0.01) & (alive > 1)


def _uniform(seed: Array, stream: int, *places: Array | int) -> Array:
    """Hash places to [0, 1). ``jax.random`` would take seconds to compile for all the draws."""
    word = seed + np.uint32(stream)
    for place in places:
        place = jnp.asarray(place).astype(jnp.uint32)
        word = jnp.add(*jnp.broadcast_arrays(word * np.uint32(0x9E3779B1), place))
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            word = (word ^ word >> 15) * np.uint32(multiplier)
    return (word >> 8).astype(jnp.float32) * 2.0**-24


def _below(chance: Array, limit: Array | int) -> Array:
    return (chance * jnp.asarray(limit, jnp.float32)).astype(jnp.int32)


def _lengths(gap: Array) -> Array:
    """Return each run's length at its first step, and 0 elsewhere."""
    before, after = neighbours(~gap)
    return jnp.where(
        before == lax.broadcasted_iota(jnp.int32, gap.shape, 1) - 1, after - before - 1, 0
    )


def _paint(lengths: Array) -> Array:
    """Undo ``_lengths``. Runs may overlap, and end with the time."""
    step = lax.broadcasted_iota(jnp.int32, lengths.shape, 1)
    return running_max(step + lengths) > step


def _named(seed: Array, gap: Array, pattern: str, period: int, phase: Array, rows: Array) -> Array:
    steps = gap.shape[1]
    step, lit = lax.iota(jnp.int32, steps), ~gap.all(0)
    day = (step + phase % period) // period
    if pattern == "lost_days":
        has = jnp.zeros(steps // period + 2, bool).at[day].max(lit)
        luck = jnp.where(has, _uniform(seed, 0, jnp.arange(len(has))), 2)
        count = jnp.maximum(_below(jnp.float32(_SHARE), has.sum() + 0.5 / _SHARE), 1)
        return (luck <= jnp.sort(luck)[count - 1])[day][None]
    if pattern == "latest":
        first, last = jnp.where(lit, step, steps).min(), jnp.where(lit, step, 0).max()
        days = jnp.round(_SHARE * (last - first + 1).astype(jnp.float32) / period)
        return (step > last - jnp.maximum(days.astype(jnp.int32), 1) * period)[None]
    rows = 0 * rows[:1, None] if pattern == "blackouts" else rows[:, None]
    luck = _uniform(seed, 0, rows, (day if pattern == "days" else step)[None])
    if pattern in ("points", "days"):
        return luck < _SHARE
    longest = min(48, max(steps // 8, 1))
    shortest = max(longest // 4, 1)
    length = shortest + _below(_uniform(seed, 1, rows, step[None]), longest - shortest + 1)
    return _paint(jnp.where(luck < 2 * _SHARE / (shortest + longest), length, 0))


def _like_gaps(seed: Array, gap: Array, period: int | None, patient: Array) -> Any:
    """Return a function of rows: some of each series' own gaps, copied to other times."""
    (count, steps), real = gap.shape, jnp.float32
    row, step = lax.iota(jnp.int32, count), lax.iota(jnp.int32, steps)
    missing = gap.sum(1, jnp.int32)
    alive, donors = missing < steps, jnp.cumsum((missing > 0) & (missing < steps), dtype=jnp.int32)
    # In a speed field, neighbouring cells come from one vehicle. Any that stayed in view would give
    # the hidden ones away, so all rows then lose the same steps.
    alike = _rows_share_gaps(gap)
    stream = jnp.where(alike, 0, row)
    donor = jnp.searchsorted(donors, _below(_uniform(seed, 0, stream), donors[-1]), "right")
    source = jnp.where((missing > 0) & ~alike, row, jnp.minimum(donor, count - 1))
    rate = jnp.mean(missing[source].astype(real), where=alive) / steps
    copies = jnp.where(rate > 0, jnp.minimum(jnp.ceil(_SHARE / rate), _MOST_COPIES), 1)
    dark = blackout_steps(gap) & ~alike
    days = jnp.where(dark.sum() >= (period or 1), 3, copies + 2)
    unit = jnp.where((steps >= days * (period or 1)) & ~alike, period or 1, 1).astype(jnp.int32)
    choices = jnp.maximum(steps // unit, 2) - 1
    shifts = unit * (1 + _below(_uniform(seed, 1, jnp.arange(_MOST_COPIES)), choices))

    def copied(kept: Any, like: Array) -> Array:
        def add(copy: Array, lengths: Array) -> Array:
            return jnp.maximum(lengths, jnp.roll(kept(copy), shifts[copy], 1))

        return lax.fori_loop(0, copies.astype(jnp.int32), add, jnp.zeros_like(like))

    # A blackout runs into some series' own gaps. Copied as part of those, it would leave a few
    # series in view, and pass for ordinary gaps. So the two are copied apart.
    outages, (before, after) = _lengths(dark[None]), neighbours(~dark)
    everywhere = copied(
        lambda copy: jnp.where(
            _uniform(seed, 2, copy, step[None]) * copies * rate < _SHARE, outages, 0
        ),
        outages,
    )
    fitting = jnp.where(outages <= int(_LONGEST * steps), outages, 0)
    wanted = (step[None] == fitting.argmax()) & (2 * everywhere.sum() < outages.max())
    everywhere = jnp.maximum(everywhere, jnp.roll(jnp.where(wanted, fitting, 0), shifts[0], 1))
    before, after = before.clip(0), after.clip(max=steps - 1)

    def hide(rows: Array) -> Array:
        live = jnp.take(alive, rows, mode="fill", fill_value=False)
        own = gap[source[rows]] & live[:, None]
        through = own[:, before] & own[:, after] & ~(dark[before] | dark[after])[None]
        lengths = _lengths(jnp.where(dark[None], through, own))
        runs = jnp.zeros(steps + 1, real).at[lengths].add(1).at[0].set(0)
        size = jnp.arange(steps + 1, dtype=real)
        median = size[jnp.argmax(2 * runs.cumsum() >= runs.sum())]
        # A copy grows by the gaps that it touches, so it starts that much shorter.
        series = jnp.maximum(live.sum(dtype=real), 1)
        free = series * steps - (runs * size).sum()
        growth = jnp.floor(2 * (runs * jnp.minimum(size, 4 * median)).sum() / jnp.maximum(free, 1))
        each = (runs * jnp.maximum(size - growth, 1)).sum() / series + dark.sum(dtype=real)
        chance = _SHARE * steps / jnp.maximum(copies * each, 1e-9)
        # Gaps that begin together, as when a region fails, are copied together or not at all.
        together = (lengths > 0).sum(0, real) > jnp.maximum(series / 2, 2)
        place = jnp.where(together[None], count, stream[rows, None])
        lengths = jnp.where(lengths > 0, jnp.maximum(lengths - growth.astype(jnp.int32), 1), 0)
        lengths = copied(
            lambda copy: jnp.where(_uniform(seed, 3, copy, place, step[None]) < chance, lengths, 0),
            lengths,
        )
        points = _uniform(seed, 4, rows[:, None], step[None]) < _SHARE
        return jnp.where(
            patient & (donors[-1] > 0), _paint(jnp.maximum(lengths, everywhere)), points
        )

    return hide


def _rows_share_gaps(gap: Array) -> Array:
    """Say whether gaps are more alike in adjacent rows than in distant ones."""
    if len(gap) < 16:
        return jnp.array(False)
    sample = gap[:256, :4096].astype(jnp.float32)
    sample -= sample.mean(1, keepdims=True)
    near, far = ((sample * jnp.roll(sample, k, 0)).mean() for k in (1, len(sample) // 3))
    return near - far > 0.2 * (sample**2).mean()
