"""Hide observed cells so that they stand in for the real gaps."""

from collections.abc import Callable

import numpy as np

from lcrjax.learning.gaps import blocks, distances, octave, paint, runs

PATTERNS = ("gaps", "points", "faults", "days", "blackouts", "lost_days", "latest")
# More hidden cells give a surer score, but of a problem that is harder than the real one.
_SHARE = 0.08
# One blackout is copied in any case, if it takes at most this share of the time.
_LONGEST = 1 / 3
# Draws of the data's own gaps, before scattered points must do.
_ATTEMPTS = 20
_OCTAVES = 32


def hold_out(
    gap: np.ndarray, pattern: str, period: int | None, seed: int, phase: int = 0
) -> np.ndarray:
    """Return a mask of about 8% of the observed cells. Each series keeps at least one.

    Args:
        gap: The real gaps, ``(sensors, time)``.
        pattern: One of ``PATTERNS``. Data without gaps gets ``points`` in place of ``gaps``.
        period: The steps in a day, if that is known.
        seed: Picks the cells.
        phase: The first step's place in its day.
    """
    if pattern not in PATTERNS:
        raise ValueError(f"pattern must be one of {', '.join(PATTERNS)}, got {pattern!r}.")
    if pattern.endswith("days") and not period:
        raise ValueError(
            f"pattern={pattern!r} needs the steps in a day, and none shows. Pass period."
        )
    if gap.all(1).all() or (~gap).sum(1).max() < 2:
        raise ValueError("No series has two observations, so none can be hidden to test a fill.")
    rng = np.random.default_rng(seed)
    hidden, copies = np.empty_like(gap), _ATTEMPTS * (pattern == "gaps" and gap[~gap.all(1)].any())
    for attempt in range(100):  # a small table may draw nothing
        if attempt < copies:
            hide = _like_gaps(gap, period, rng)
        else:
            hide = _named("points" if pattern == "gaps" else pattern, gap, period or 1, phase, rng)
        for rows in blocks(gap.shape):
            part = hide(rows) & ~gap[rows]
            hidden[rows] = part & ~(part | gap[rows]).all(1, keepdims=True)
        if hidden.any():
            return hidden
    raise ValueError(f"The series are too short for pattern={pattern!r}. Use 'points'.")


def blackout_steps(gap: np.ndarray) -> np.ndarray:
    """Return the steps at which a whole network is out, unless chance would explain them."""
    alive = ~gap.all(1)
    share = gap[alive].mean(0) if not alive.all() else gap.mean(0)
    by_chance = np.median(share) ** alive.sum() * gap.shape[1]
    return (share == 1) & (by_chance < 0.01) & (alive.sum() > 1)


def _named(
    pattern: str, gap: np.ndarray, period: int, phase: int, rng: np.random.Generator
) -> Callable[[slice], np.ndarray]:
    steps = gap.shape[1]
    day, lit = (np.arange(steps) + phase % period) // period, np.flatnonzero(~gap.all(0))
    if pattern == "lost_days":
        days = np.unique(day[lit])
        lost = np.isin(day, rng.choice(days, max(round(_SHARE * len(days)), 1), replace=False))
        return lambda rows: lost
    if pattern == "latest":
        count = max(round(_SHARE * (lit[-1] - lit[0] + 1) / period), 1) * period
        return lambda rows: np.arange(steps) > lit[-1] - count

    def faults(sensors: int) -> np.ndarray:
        longest = min(48, max(steps // 8, 1))
        shortest = max(longest // 4, 1)
        row, start = np.nonzero(rng.random((sensors, steps)) < 2 * _SHARE / (shortest + longest))
        return paint((sensors, steps), row, start, rng.integers(shortest, longest + 1, len(row)))

    together = faults(1)

    def hide(rows: slice) -> np.ndarray:
        sensors = len(gap[rows])
        if pattern in ("faults", "blackouts"):
            return faults(sensors) if pattern == "faults" else together
        unit = day if pattern == "days" else np.arange(steps)
        return (rng.random((sensors, unit[-1] + 1)) < _SHARE)[:, unit]

    return hide


def _like_gaps(
    gap: np.ndarray, period: int | None, rng: np.random.Generator
) -> Callable[[slice], np.ndarray]:
    """Copy some of each series' own gaps to another time, by whole days where possible."""
    steps, alive = gap.shape[1], np.asarray(~gap.all(1))
    donors = np.flatnonzero(alive & gap.any(1))
    source = np.where(gap.any(1), np.arange(len(gap)), rng.choice(donors, len(gap)))
    if _rows_share_gaps(gap):
        # In a speed field, neighbouring cells come from one vehicle. Any that stayed in view would
        # give the hidden ones away, so whole time steps go.
        columns = _like_gaps(gap[[rng.choice(donors)]], None, rng)(slice(None))
        return lambda rows: columns
    rate = gap.sum(1)[source[alive]].mean() / steps
    copies = min(int(np.ceil(_SHARE / rate)), 24)
    dark = blackout_steps(gap)
    whole_days = period and steps >= (3 if dark.sum() >= period else copies + 2) * period
    unit = period if period and whole_days else 1
    shifts = unit * rng.integers(1, max(steps // unit, 2), copies)
    luck = rng.random((copies, steps + 1))
    # A blackout runs into some series' own gaps. Copied as part of those, it would leave a few
    # series in view, and pass for ordinary gaps. So the two are copied apart.
    everywhere = _copy_blackouts(dark, shifts, luck * copies * rate < _SHARE)
    reach = np.flatnonzero(dark) + np.array([[-1], [1]]) * distances(dark[None])
    before, after = reach.clip(0, steps - 1)

    def hide(rows: slice) -> np.ndarray:
        pattern = gap[source[rows]] & alive[rows, None]
        pattern[:, dark] = pattern[:, before] & pattern[:, after] & ~(dark[before] | dark[after])
        row, start, length = runs(pattern)
        # Gaps that begin together, as when a region fails, are copied together or not at all.
        together = np.bincount(start, minlength=steps) > max(0.5 * len(pattern), 2)
        # A copy grows by the gaps that it touches, so it starts that much shorter.
        growth = (
            np.minimum(length, 4 * np.median(length)).sum() / (~pattern).sum() if len(row) else 0
        )
        length = np.maximum(length - int(2 * growth), 1)
        live = max(alive[rows].sum(), 1)
        chance = _SHARE * steps / max(copies * (length.sum() / live + dark.sum()), 1e-9)
        hidden = np.tile(everywhere, (len(pattern), 1))
        for shift, common in zip(shifts, luck, strict=True):
            kept = np.where(together[start], common[start], rng.random(len(row))) < chance
            hidden |= paint(pattern.shape, row[kept], (start[kept] + shift) % steps, length[kept])
        return hidden

    return hide


def _copy_blackouts(dark: np.ndarray, shifts: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Shift the blackouts whose first step is drawn, and the longest if those are far shorter."""
    _, start, length = runs(dark[None])
    kept = drawn[:, start]
    if len(start) and length @ kept.any(0) < length.max() / 2:
        fits = length * (length <= _LONGEST * len(dark))
        kept[0, fits.argmax()] |= fits.any()
    copy, run = np.nonzero(kept)
    return paint((1, len(dark)), 0 * run, (start[run] + shifts[copy]) % len(dark), length[run])


def _rows_share_gaps(gap: np.ndarray) -> bool:
    """Say whether gaps are more alike in adjacent rows than in distant ones."""
    if len(gap) < 16:
        return False
    sample = gap[:256, :4096].astype(np.float32)
    sample -= sample.mean(1, keepdims=True)
    near, far = ((sample * np.roll(sample, k, 0)).mean() for k in (1, len(sample) // 3))
    return bool(near - far > 0.2 * (sample**2).mean())


def importance(gap: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Weigh the hidden cells, in row-major order, to match the real gaps in kind and sensor."""

    def kinds(gap: np.ndarray, dark: np.ndarray) -> np.ndarray:
        """Class each gap cell by its gap's length, with those of blackouts after all others."""
        length = octave(np.add(*distances(gap)) - 1)
        return (length + _OCTAVES * np.broadcast_to(dark, gap.shape)[gap]).astype(np.int8)

    real: np.ndarray = np.zeros(2 * _OCTAVES)
    counts, bins, dark, darker = [], [], blackout_steps(gap), blackout_steps(gap | hidden)
    for rows in blocks(gap.shape):
        fillable = gap[rows] & ~gap[rows].all(1, keepdims=True)
        real += np.bincount(kinds(fillable, dark), None, len(real))
        counts.append(fillable.sum(1))
        both = gap[rows] | hidden[rows]
        bins.append(kinds(both, darker)[hidden[rows][both]])
    kind, row = np.concatenate(bins), np.repeat(np.arange(len(gap), dtype=np.int32), hidden.sum(1))
    weight = np.ones(len(kind))
    if not real.any():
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
