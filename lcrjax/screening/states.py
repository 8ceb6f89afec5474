"""The states that a detector can be in, and how well each explains its readings.

All evidence is the logarithm of a ratio: a reading's likelihood in that state, over its likelihood
if the detector is sound. The readings of one hour share what that hour is worth.
"""

from typing import NamedTuple

import numpy as np

from lcrjax.core.interpolation import neighbours, others, window_sum
from lcrjax.core.robust import quantiles
from lcrjax.core.xp import pick, running_max
from lcrjax.model.state.health import Reason
from lcrjax.screening.expectation import Expectation, Hours


class State(NamedTuple):
    """The ``reason`` for which its readings are rejected, or 0, and its negative log-odds."""

    reason: int
    cost: float


_GAINS = (1 / 2, 2, 1 / 3, 3, 1 / 5)
#: In the order of ``evidence``. An event is real traffic that nobody could expect, so it is kept.
STATES = (
    State(Reason.ZEROS, 13.0),
    State(Reason.STUCK, 16.0),
    State(Reason.STUCK, 16.0),  # and flickering
    *(State(Reason.HALVED if gain < 1 else Reason.DOUBLED, 18.0) for gain in _GAINS),
    State(Reason.SPIKE, 11.0),
    State(0, 5.0),
)

# Sound hours have Student's t with these degrees of freedom.
_DEGREES = 4.0
# The noise that an event adds, and that which a wrong gain does.
_EVENT, _GAIN_NOISE = 0.5, 0.08
# A wild hour lies at least this far above the expected one, with the second number for its density.
_WILD, _WILD_DENSITY = 0.8, 0.4
# The most evidence that one hour can give against any state.
_MOST = 4.0
# The chance that a run goes on rises with its age, as if so many steps had shown its first chance.
_FIRMNESS = 20.0
# The readings of a run that show how easily runs begin just then.
_YOUNG = 6
# The share of its range in which a series is at its end.
_END = 0.02
# The dispersion of counts around their expected value, which sets the chance of a zero.
_DISPERSION = 0.3
# A busy road's traffic stays away in lots of this share of its peak, as when it closes for a night.
_LOT = 0.02
# A dead detector's stray counts stay under this share of the traffic.
_BLIP = 0.2


def evidence(
    y: np.ndarray,
    trusted: np.ndarray,
    expected: Expectation,
    quantum: np.ndarray,
    clock: np.ndarray,
    hours: Hours,
) -> np.ndarray:
    """Return ``(state, series, time)``, with 0 in the gaps."""
    levels = hours.spread(_levels(hours.mean(y), expected) / hours.width, y.shape[1])
    dead = _dead(y, trusted, expected, quantum, clock, hours) / hours.width
    stuck = _stuck(y, trusted, expected.smooth, hours)
    # A stuck detector may stand at any level, so it explains that as well as any state does.
    stuck += np.where(stuck > 0, levels.max(0, keepdims=True, initial=0), 0)
    stuck[1, expected.smooth[:, 0]] = -_MOST  # its last digit flickers by nature
    found = np.concatenate([dead[None], stuck, levels], dtype=np.float32)
    return np.where((y == y)[None], found, 0)


def _levels(mean: np.ndarray, expected: Expectation) -> np.ndarray:
    """Return the evidence of each hour's mean for the wrong gains, wildness and an event."""
    scale, noise = expected.scale, expected.noise
    v = scale.apply(mean)
    error = v - scale.apply(expected.value)
    sound, event = _log_t(error, noise**2), _log_t(error, noise**2 + _EVENT**2)
    errors = np.stack([v - scale.apply(gain * expected.value) for gain in _GAINS])
    gains = _log_t(errors, noise[None] ** 2 + _GAIN_NOISE**2)
    gains = np.minimum(gains, (event[None] + (gains - event[None]) * expected.steadiness[None]))
    gains[:, ~scale.positive[:, 0]] = -np.inf
    wild = np.where(mean > scale.unit, np.float32(np.log(_WILD_DENSITY)), event)
    wild = np.where(error > np.maximum(_WILD, 2 * noise), wild, event - 1)
    ratios = np.concatenate([gains, [wild, event]], dtype=np.float32) - sound[None]
    # Zeros speak for themselves, and for no level.
    zero = (mean == 0) & scale.positive
    ratios[:, zero] = ratios[:, zero].clip(max=0)
    return np.fmax(ratios.clip(-_MOST) * expected.weight[None], -_MOST, dtype=np.float32)


def _log_t(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    tail = np.log(1 + error**2 / (_DEGREES * variance))
    return np.log(0.375**2 / variance) / 2 - (_DEGREES + 1) / 2 * tail


def _dead(
    y: np.ndarray,
    trusted: np.ndarray,
    expected: Expectation,
    quantum: np.ndarray,
    clock: np.ndarray,
    hours: Hours,
) -> np.ndarray:
    """A dead detector gives zeros and stray counts. A sound one has zeros at its quiet times."""
    value = hours.spread(expected.value, y.shape[1])
    found = np.nan_to_num(np.log(_BLIP * abs(value / y)), nan=-_MOST).clip(-_MOST, -0.5)
    rows = np.flatnonzero((y == 0).any(1))
    zero, trusted = y[rows] == 0, trusted[rows]
    slot = clock // hours.width % hours.day
    slots = (slot[:, None] == np.arange(hours.day)[None]).astype(np.float32)
    zeros, count = (a @ slots for a in (trusted == 0, trusted == trusted))
    count = np.maximum(count, 1)
    usually = (zeros[:, slot] - hours.width * (trusted == 0)).clip(0) / count[:, slot]
    dispersion = _DISPERSION + hours.spread(expected.doubt[rows], y.shape[1]) ** 2
    lot = np.fmax(quantum, _LOT * expected.scale.unit)[rows]
    by_chance = (1 + dispersion * value[rows] / lot) ** (-1 / dispersion)
    chance = np.fmax(usually, np.where(expected.scale.positive[rows], by_chance, 1)).clip(1e-3, 1)
    # One whose hours hardly differ may sink to zero and rest there, as water does at freezing.
    last = pick(y[rows], neighbours(y[rows] > 0)[0])
    chance[expected.smooth[rows] & (last < 2 * _END * expected.scale.unit[rows])] = 1
    age = _age(zero, y[rows] == y[rows]) / hours.width
    surprise = np.minimum(_persistence(chance, age * chance), _MOST)
    found[rows] = np.where(zero, surprise, found[rows])
    return found


def _stuck(y: np.ndarray, trusted: np.ndarray, smooth: np.ndarray, hours: Hours) -> np.ndarray:
    """A stuck detector repeats its last value, or flickers between a few."""
    seen, known = y == y, (trusted == trusted) & (y != 0)
    (same, flickers), (_, again) = _repeats(y), _repeats(y[:, ::-1].copy())
    # At the end of its range a series may rest, as water does at freezing, or a full car park.
    moving = np.where(same, np.nan, trusted)[:, :: y.shape[1] // 1024 | 1]
    low, high = quantiles(moving, _END, 1 - _END)
    rests = np.minimum(abs(y - low), np.where(smooth, abs(y - high), np.inf)) < _END * (high - low)

    def of_runs(still: np.ndarray, begins: np.ndarray | np.bool) -> np.ndarray:
        age = _age(still, seen)
        usually = ((still & known).sum(1, keepdims=True) + 1) / (known.sum(1, keepdims=True) + 10)
        # In a calm spell, other runs begin all around.
        young, days = seen & (age < _YOUNG), 2 * hours.width * hours.day
        calm, count = (window_sum(a.astype(np.float32), days) for a in (young & still, young))
        chance = np.maximum(usually, calm / (count + _FIRMNESS), dtype=np.float32)
        chance[rests] = 1 - _END
        other = np.log(0.01 / (1 - chance)).clip(-_MOST, -2)
        other = np.where(begins & (chance < 0.5), 0.01, other)
        return np.where(still, _persistence(chance, age), other)

    return np.stack([of_runs(same, np.False_), of_runs(flickers, again[:, ::-1])])


def _repeats(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the readings that have the last value, and those that have one of the last three."""
    last, y = others(*neighbours(y == y))[0], np.where(y == 0, np.nan, y)
    step = np.arange(y.shape[1], dtype=np.int32)[None]
    same = flickers = (y == pick(y, last)) & (last >= 0)
    before_run = pick(last, running_max(np.where((y == y) & ~same, step, 0)))
    for _ in range(2):
        last = pick(before_run, last)
        flickers = flickers | ((y == pick(y, last)) & (last >= 0))
    return same, flickers


def _persistence(chance: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Return the surprise that a sound series goes on with a run of this age, by Pólya's urn."""
    # A faulty series may break its run too, so one that was likely anyway counts against a fault.
    return np.log((_FIRMNESS + age) / (_FIRMNESS * chance + age)) - 0.1 * (chance**2) ** 2


def _age(run: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return how many readings of its run lie before each. A gap does not end a run."""
    count = run.cumsum(1, dtype=np.int32)
    return (count - running_max(np.where(seen & ~run, count, 0)) - 1).clip(0).astype(np.float32)
