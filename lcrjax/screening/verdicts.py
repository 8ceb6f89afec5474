"""Find the readings that a detector cannot have measured. An event that partners see too stays."""

import numpy as np

from lcrjax.core.robust import central, median, quantiles
from lcrjax.core.runs import paint, runs
from lcrjax.model.state.days import WEEK
from lcrjax.model.state.health import Reason
from lcrjax.model.state.meters import dropouts, find_meters
from lcrjax.model.terms.stuck import stuck_length
from lcrjax.screening.expectation import (
    Expectation,
    Scale,
    by_day,
    drift,
    expect,
    find_copies,
    odd_days,
    usual_week,
)
from lcrjax.screening.sentinels import sentinels_in
from lcrjax.screening.smooth import is_smooth, smooth_faults

# A spike lies this many standard deviations from what is expected and from the readings around it;
# the fewer will do if it is also well beyond the series' usual range.
_SPIKE, _SPIKE_BEYOND = 9.0, 3.5
# However long it lasts, a value this many ranges of the usual week above that week is a spike.
_WILD = 3.0
# The surprise, as a negative log-probability, from which a run of zeros or of one value is a fault.
# Readings are not independent, so both are far higher than a test of significance would need.
_DEAD, _STUCK = 16.0, 30.0
# A day is nearly stuck if it has less than this share of a swing, in logarithms, of at least this.
_FLAT, _SWING, _LEAST_FLAT = 0.15, 0.4, 12
# A wrong gain lasts this share of a day, which a jam does not. It changes the counts by this factor
# at least, and by this many standard deviations of the series' other days.
_LASTING, _FACTOR, _UNUSUAL = 0.7, 1.55, 3.0
# One that has not ended when the data does may be this short, or a night would miss its beginning.
_BEGUN = 0.33
# A halved day keeps its shape to within its noise, or to within this share.
_SHAPE = 0.08
# The log-likelihood that it takes to begin or to end a stretch with a wrong gain.
_SWITCH = 7.0
# Readings beside a spike belong to it from this many standard deviations. Those that are this many
# times too high for a quarter of a day need none.
_HIGH, _CHATTER = 2.5, 2.5
# The readings that it takes to show that two series are one loop.
_ECHO = 5
# A partner sees an event if it departs from the usual by this share as much.
_SHARED = 0.5


def screen(
    y: np.ndarray,
    clock: np.ndarray,
    period: int | None,
    holiday: np.ndarray,
    usual: np.ndarray | None = None,
    gain: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Return a ``Reason`` for each cell of related series, or 0.

    Args:
        y: The readings, ``(series, time)``.
        clock: Each step's place in the week.
        period: The steps in a day.
        holiday: The steps at which low counts are no fault.
        usual: What a fitted model's calendar expects, where it knows. By default, medians of ``y``.
        gain: The series' level at each step.
    """
    plain, idle = np.zeros(y.shape, np.uint8), np.zeros(y.shape, bool)
    meter = find_meters(y, np.zeros(len(y), bool), np.ones(len(y), bool))
    quantum, smooth = np.zeros((len(y), 1), y.dtype), np.zeros(len(y), bool)
    plain[meter] = dropouts(y[meter]) * Reason.SPIKE
    for i in np.flatnonzero(~meter):
        if len(steps := np.flatnonzero(y[i] == y[i])):
            values = y[i, steps]
            change = abs(np.diff(values))
            quantum[i] = change[change > 0].min() if change.any() else 0
            for mark in sentinels_in(values):
                plain[i, steps[values == mark]] = Reason.SENTINEL
                steps, values = steps[values != mark], values[values != mark]
            smooth[i] = is_smooth(values)
            if smooth[i]:
                plain[i, steps] = smooth_faults(values, steps, period)
            elif len(steps):
                span = np.nan if usual is None else np.ptp(usual[i])
                plain[i, steps], idle[i, steps] = _on_its_own(values, quantum[i, 0], span, period)
    if usual is None and ((plain == Reason.STUCK) | np.isnan(y)).all():  # all stand still
        plain[:] = 0
    sound = np.where((plain > 0) | (meter | smooth)[:, None], np.nan, y)
    copies = find_copies(sound, quantum)
    sound, quantum = sound / gain, quantum / np.max(np.atleast_2d(gain), 1, keepdims=True)
    known = np.where(idle | holiday[None], np.nan, sound)
    scale = Scale.of(known if usual is None else np.where(usual == usual, usual, known))
    # Where zero is the usual reading, as with rain, it says nothing.
    steady = 2 * (known == 0).sum(1, keepdims=True) <= (known == known).sum(1, keepdims=True)
    if usual is not None:
        steady = np.where(
            usual[:, :1] == usual[:, :1], median(usual, 1)[:, None] > quantum / 2, steady
        )
    v, day = scale.apply(sound), period or stuck_length(None)
    found = odd_days(v, day) & scale.positive & bool(period)
    for _ in range(2):  # the second time, without what the first has found
        trusted = np.where(idle | (found > 0), np.nan, v)
        ordinary = np.where(holiday[None], np.nan, trusted)
        mean = usual_week(ordinary, clock, period)
        if period and len(clock) < 2 * WEEK * period:  # one fault can hide the only weekend
            mean = np.where(mean == mean, mean, usual_week(ordinary, clock, period, weekly=False))
        mean = mean + drift(np.where(idle, np.nan, v) - mean, day)
        mean = mean if usual is None else np.where(usual == usual, scale.apply(usual), mean)
        expected = expect(trusted, mean, day, copies)
        # One vehicle more or less is no surprise, however regular a bus lane is.
        grain = scale.apply(scale.undo(expected.value) + quantum) - expected.value
        expected = expected._replace(noise=np.maximum(expected.noise, grain))
        spikes = _spikes(sound, v, expected, scale)
        found = _chatter(spikes, v, expected, day) * np.uint8(Reason.SPIKE)
        if period and (usual is not None or len(clock) >= 3 * period):
            for reason, factor in ((Reason.HALVED, 0.5), (Reason.DOUBLED, 2.0)):
                counted = np.where(sound == 0, np.nan, v)
                found[_gains(counted, trusted, expected, scale, factor, day) & (v == v)] = reason
            found[_flat(v, expected, day) & scale.positive] = Reason.STUCK
        found[_dead((sound == 0) & steady, v, expected, day)] = Reason.ZEROS
        found[holiday[None] & (found != Reason.SPIKE)] = 0
    found[_echoes(found == Reason.SPIKE, sound, v - expected.usual, quantum)] = Reason.SPIKE
    # A series of zeros alone has no past to compare with. It is dead if others are alive.
    never = idle.any(1) & np.isnan(known).all(1) & np.isnan(mean).all(1)
    found[idle & never[:, None] & (2 * (sound > 0).any(1).sum() >= len(y))] = Reason.ZEROS
    return np.where(plain > 0, plain, found)


def _on_its_own(
    values: np.ndarray, quantum: float, span: float, period: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the reasons that one series' readings show alone, and its zeros that last a day.

    ``span`` is the range of its usual week, if a model knows that.
    """
    found = np.zeros(len(values), np.uint8)
    change = abs(np.diff(values, prepend=values[0]))
    low, high = central(values)
    slack = 1.001 * max(quantum, 0.005 * np.fmin(high - low, 2 * span))
    still, moves = change <= slack, np.flatnonzero(change)
    still[moves[2:]] |= values[moves[2:]] == values[moves[:-2]]  # it flickers between two values
    still &= values != 0
    _, start, length = runs(still[None])
    day, idle = stuck_length(period), np.zeros(len(values), bool)
    if len(values) - np.count_nonzero(values) >= day:
        _, first, zeros = runs((values == 0)[None])
        idle = paint((1, len(values)), 0, first[zeros >= day], zeros[zeros >= day])[0]
        idle &= not _comes_in_bursts(values, idle, quantum, day)
    if len(values) >= day and high - low <= min(4 * quantum, 1e-3 * abs(high)) and high:
        return found + np.uint8(Reason.STUCK), idle  # it never does anything else
    long = length >= max((period or 0) // 8, 5)
    if not long.any():
        return found, idle
    # How often this series stands still at such a level says how surprising a run is.
    level = np.searchsorted(np.linspace(low, high, 6)[1:-1], values)
    usual = ~paint((1, len(values)), 0, start[length >= day - 2], length[length >= day - 2])[0]
    if not (usual.any() and np.median(change[usual]) > 2 * slack):  # it is slow by nature
        usual[:] = True
    calm, count = (np.bincount(level, w & usual, 5) for w in (still, True))
    start, length = start[long], length[long]
    own, at = length * usual[start], level[start + length // 2]
    chance = (np.maximum(calm[at] - own, 0) + 1) / (np.maximum(count[at] - own, 0) + 5)
    odd = -length * np.log(chance) > _STUCK
    for a, n in zip(start[odd], length[odd], strict=True):
        run = values[a : a + n]
        if (abs(run - np.median(run)) <= 2 * slack).mean() > 0.9 or len(np.unique(run)) <= 3:
            a, n = (a - 1, n + 1) if a and values[a - 1] in run else (a, n)
            found[a : a + n] = Reason.STUCK
    return found, idle


def _comes_in_bursts(values: np.ndarray, idle: np.ndarray, quantum: float, day: int) -> bool:
    """Say whether a series is a rare class or rain, and no detector that worked and then died."""
    _, start, length = runs(~idle[None])
    if not len(start):
        return False
    inner = (start > 0) & (start + length < len(values)) & (length < day)
    slight = np.maximum.reduceat(abs(values), start) <= 2 * quantum
    events = np.add.reduceat(values != 0, start)
    return bool(2 * events[inner | slight].sum() > events.sum())


def _spikes(y: np.ndarray, v: np.ndarray, expected: Expectation, scale: Scale) -> np.ndarray:
    z = (v - expected.value) / expected.noise
    row, step = np.nonzero(abs(z) > _SPIKE_BEYOND)
    around = np.pad(v - expected.value, [(0, 0), (2, 2)], constant_values=np.nan)
    local = np.nan_to_num(median(around[row[:, None], step[:, None] + np.array([0, 1, 3, 4])], 1))
    value, z, local = y[row, step], z[row, step], local / expected.noise[row, step]
    sudden = np.minimum(abs(z), (z - local) * np.sign(z))
    low, high = (q[row, 0] for q in quantiles(y, 0.02, 0.95))
    least, most = (q[row, 0] for q in quantiles(scale.undo(expected.usual), 0.02, 0.98))
    beyond = np.maximum(value - high, low - value) / (high - low)
    odd = (beyond > 0.6) & (sudden > _SPIKE_BEYOND) | (2 * value > low + high) & (sudden > _SPIKE)
    odd |= (value - most > _WILD * np.maximum(most - least, (high - low) / 3)) & (z > _SPIKE / 2)
    odd &= (z > 0) | (low < 0)  # a sudden fall of a speed or a count is a jam or a closure
    odd |= (beyond > 2 * _WILD) & (abs(z) > _SPIKE)
    odd &= (high > low) & (value != 0)
    return _unshared(row[odd], step[odd], np.ones(odd.sum(), int), v, expected)


def _chatter(spikes: np.ndarray, v: np.ndarray, expected: Expectation, day: int) -> np.ndarray:
    """Add the readings that stay far too high between and beside spikes, or for hours on end."""
    excess = v - expected.value
    high = (excess > _HIGH * expected.noise) & (excess > np.log(_FACTOR))
    marked = high | spikes
    high[:, 1:-1] |= marked[:, :-2] & marked[:, 2:] & (excess[:, 1:-1] > expected.noise[:, 1:-1])
    last = np.maximum.accumulate(np.where(v == v, np.arange(v.shape[1]), 0), 1)
    row, start, length = runs(np.take_along_axis(high | spikes, last, 1))
    tips, wild = (
        _total(a, row, start, length) for a in (spikes, high & (excess > np.log(_CHATTER)))
    )
    seeded, lasting = tips > 0, wild >= max(day // 4, 4)
    alone = _unshared(row[lasting], start[lasting], length[lasting], v, expected)
    return (paint(v.shape, row[seeded], start[seeded], length[seeded]) | alone) & (v == v)


def _echoes(
    spikes: np.ndarray, y: np.ndarray, departure: np.ndarray, quantum: np.ndarray
) -> np.ndarray:
    """Mark the readings that are a fixed share of a run of spikes: they come from the same loop."""
    found, (row, start, length) = np.zeros_like(spikes), runs(spikes)
    for i, first, steps in zip(*(a[length >= _ECHO] for a in (row, start, length)), strict=True):
        span = np.s_[first : first + steps]
        own, others = y[i, span], y[:, span]
        share = median(others / own[None], 1)[:, None]
        fits = abs(others - share * own[None]) <= 0.6 * (quantum + share * quantum[i])
        moves = np.ptp(np.where(fits, others, median(others, 1)[:, None]), 1) >= 10 * quantum[:, 0]
        same = (fits.sum(1) >= max(_ECHO, steps / 2)) & moves
        same &= median(departure[:, span], 1) > np.log(_FACTOR)
        found[same, span] |= (fits | (departure[:, span] > np.log(_FACTOR)))[same]
    return found


def _dead(zero: np.ndarray, v: np.ndarray, expected: Expectation, day: int) -> np.ndarray:
    # A gap does not end a run of zeros.
    last = np.maximum.accumulate(np.where(v == v, np.arange(v.shape[1]), 0), 1)
    row, start, length = runs(np.take_along_axis(zero, last, 1))
    short = np.nan_to_num((np.minimum(expected.value, expected.usual) - v) / expected.noise)
    surprise = (short.clip(0, 6) ** 2 - 2).clip(0) / 2 * (expected.usual - v > 0.5)
    odd = _total(surprise, row, start, length) > _DEAD
    # Detectors in one cabinet die together, so a whole day of zeros needs more witnesses.
    most = length[odd] >= _LASTING * day
    return _unshared(row[odd], start[odd], length[odd], v, expected, most=most) & zero


def _flat(v: np.ndarray, expected: Expectation, day: int) -> np.ndarray:
    """Mark each day's length of readings that lacks nearly all of the swing that is expected."""
    seen, day = np.isfinite(v - expected.value), max(day, _LEAST_FLAT)

    def moving(a: np.ndarray) -> np.ndarray:
        running = np.pad(np.where(seen, a, 0), [(0, 0), (1, 0)]).cumsum(1, float)
        return running[:, day:] - running[:, :-day]

    count = moving(seen)
    own, *others = (moving(a**2) / count - (moving(a) / count) ** 2 for a in (v, *expected[:2]))
    swing = np.minimum(*others)
    row, start = np.nonzero((own < _FLAT**2 * swing) & (swing > _SWING**2) & (4 * count > 3 * day))
    # A speed mostly rests at one level. A day on which it stays there is one without a jam.
    rest = median(v, 1)[:, None]
    rests = (abs(v - rest) < _FLAT).sum(1, keepdims=True) > 0.6 * (v == v).sum(1, keepdims=True)
    rests = rests & ((abs(expected.usual - rest) < _FLAT).mean(1, keepdims=True) > 0.5)
    return paint(v.shape, row, start, np.full(len(row), day)) & (v > np.log(0.2)) & seen & ~rests


def _gains(
    v: np.ndarray, trusted: np.ndarray, expected: Expectation, scale: Scale, gain: float, day: int
) -> np.ndarray:
    value, width = scale.undo(expected.value), max(day // 24, 1)
    error, shift = v - expected.value, scale.apply(gain * value) - expected.value
    odds = np.nan_to_num(shift * (error - shift / 2) / expected.noise**2).clip(-2, 2)
    hourly = np.add.reduceat(odds * scale.positive, np.arange(0, v.shape[1], width), 1) / width
    row, start, length = runs(_stretches(hourly).repeat(width, 1)[:, : v.shape[1]])
    days = 1.5 * median(abs(by_day(trusted - expected.value, day)), 1)
    least = day * np.where(start + length == v.shape[1], _BEGUN, _LASTING)
    odd = length >= least
    for i in np.flatnonzero(odd):
        cells = row[i], slice(start[i], start[i] + length[i])
        seen = np.isfinite(error[cells])
        e, s, noise = (a[cells][seen] for a in (error, shift, expected.noise))
        share = (e @ s) / (s @ s + 1e-9)
        size = share * np.log(2)
        # A holiday changes the shape of a day, and a wrong gain only its size.
        shaped = np.minimum(abs(e - share * s) / np.maximum(noise, _SHAPE), 5).mean() < 1.5
        shaped |= gain > 1
        unusual = not abs(share * s).mean() < _UNUSUAL * days[row[i]]
        # Partners that have gone wrong together must not condemn an ordinary day.
        unusual &= bool((v[cells] - expected.usual[cells])[seen] @ s > (s @ s) / 2)
        odd[i] = 2 * seen.sum() >= least[i] and size > np.log(_FACTOR) and shaped and unusual
    # A diversion fills some lanes as it empties others.
    return _unshared(row[odd], start[odd], length[odd], v, expected, either_way=True)


def _stretches(odds: np.ndarray) -> np.ndarray:
    """Return the likeliest path between sound and faulty, by Viterbi's algorithm."""
    total, path = odds.cumsum(1), np.zeros(odds.shape, bool)
    rows = (total - np.minimum.accumulate(total, 1).clip(max=0)).max(1) > _SWITCH
    lead = np.ascontiguousarray(odds[rows].T)
    for t in range(1, len(lead) if rows.any() else 0):
        lead[t] += np.minimum(np.maximum(lead[t - 1], -_SWITCH), _SWITCH)
    steps = np.arange(len(lead))[:, None]
    decided = np.where(abs(lead) > _SWITCH, steps, steps[-1])
    path[rows] = (np.take_along_axis(lead, np.minimum.accumulate(decided[::-1])[::-1], 0) > 0).T
    return path


def _unshared(
    row: np.ndarray,
    start: np.ndarray,
    length: np.ndarray,
    v: np.ndarray,
    expected: Expectation,
    most: np.ndarray | bool = False,
    either_way: bool = False,
) -> np.ndarray:
    """Mark those of the runs that neither the best partner sees, nor two others; or ``most``."""
    if not len(row):
        return np.zeros(v.shape, bool)
    departure = v - expected.usual
    rows = np.column_stack([row, expected.partners[row]])
    total, count = (
        _total(a, rows, start[:, None], length[:, None])
        for a in (np.nan_to_num(departure), departure == departure)
    )
    mean = total / np.maximum(count, 1)
    sees = (mean[:, 1:] * mean[:, :1] > _SHARED * mean[:, :1] ** 2) & (rows[:, 1:] >= 0)
    there = (rows[:, 1:] >= 0) & (count[:, 1:] > 0)
    alone = np.where(
        most, 2 * sees.sum(1) < np.maximum(there.sum(1), 1), ~sees[:, 0] & (sees.sum(1) < 2)
    )
    if either_way:
        alone &= ((abs(mean[:, 1:]) > _SHARED * abs(mean[:, :1])) & there).sum(1) < 3
    return paint(v.shape, row[alone], start[alone], length[alone])


def _total(a: np.ndarray, row: np.ndarray, start: np.ndarray, length: np.ndarray) -> np.ndarray:
    rows, place = np.unique(row, return_inverse=True)
    running = np.pad(a[rows], [(0, 0), (1, 0)]).cumsum(1, float)
    return running[place, start + length] - running[place, start]
