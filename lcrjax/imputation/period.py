"""Find the length of a day, or of whatever cycle the data repeats."""

import numpy as np

from lcrjax.backends.planning import fast_length
from lcrjax.core.robust import standardise
from lcrjax.data.bank import Bank

_MULTIPLES = np.arange(1, 9)[:, None]
# A cycle must explain this share of the variance, and stand this many standard errors high.
_LEAST_SHARE, _LEAST_SIGNIFICANCE = 0.01, 5.0
# Sensors report at whole fractions of a day, so 288 wins a near tie with 287.
_DAY, _CLOCK_BONUS = 86400, 1.15
# A long cycle that recurs fewer times, or explains less, gives way to one that fits in this often.
_RARE, _FAINT, _WITHIN = 5, 0.08, 10
# Enough cells and series to find a cycle, however large the bank.
_CELLS, _SERIES = 2**21, 48


def period_of(bank: Bank, order: np.ndarray) -> int | None:
    """Return the cycle that the times name, if it recurs; without such a cycle, the data's own."""
    y = bank.values
    if bank.timeline and (cycle := bank.timeline.cycle):
        return cycle if 2 * cycle <= y.shape[1] else None
    rows = order[~np.isnan(y).all(1)[order]][:: -(-y.size // _CELLS)]
    rows = rows[:: len(rows) // _SERIES or 1]
    return find_period(standardise(y[rows])) if len(rows) else None


def find_period(z: np.ndarray) -> int | None:
    """Return the period in steps of standardised series ``(sensors, time)``, if they have one.

    A candidate scores the autocorrelation at its first multiples, less the average over one cycle
    around each. A trend or mere smoothness thus scores nothing.
    """
    steps = z.shape[1]
    periods = np.arange(3, int(steps / 2.5) + 1)
    if not len(periods):
        return None
    pairs = _lagged_products(~np.isnan(z)).round()
    products = _lagged_products(np.nan_to_num(z).clip(-4, 4))
    lags = _MULTIPLES * periods
    usable = lags + periods // 2 < steps
    lags = np.where(usable, lags, periods)
    low, high = lags - periods // 2, lags - periods // 2 + periods
    running, counted = (np.concatenate([[0], a.cumsum()]) for a in (products, pairs))
    level = (running[high] - running[low]) / np.maximum(counted[high] - counted[low], 1)
    count = np.maximum((pairs[lags] * usable).sum(0), 1)
    score = ((products[lags] - level * pairs[lags]) * usable).sum(0) / count
    score[score * np.sqrt(count) < _LEAST_SIGNIFICANCE] = 0
    # Chance peaks grow with the lag, and every multiple of a cycle scores as well as the cycle.
    merit = np.where(_DAY % periods == 0, _CLOCK_BONUS, 1) * score * periods**-0.3
    best = merit.argmax()
    # A year that was seen a few times makes a poor calendar, and a faint long cycle may be chance.
    if periods[best] * _RARE > steps or score[best] < _FAINT:
        within = (periods * _WITHIN <= periods[best]) & (
            score >= max(_LEAST_SHARE, score[best] / 16)
        )
        best = (merit * within).argmax() if within.any() else best
    return int(periods[best]) if score[best] >= _LEAST_SHARE else None


def _lagged_products(a: np.ndarray) -> np.ndarray:
    length = fast_length(2 * a.shape[1])
    power = (abs(np.fft.rfft(a.astype(float), length)) ** 2).sum(0)
    return np.fft.irfft(power, length)[: a.shape[1]]
