"""Find the values that stand for a gap, such as -1 or 9999."""

import numpy as np

_USUAL_SENTINELS = (-1, -2, -9, -99, -200, -999, -9999, 99, 255, 999, 9999, 65535, 99999, -32768)


def sentinels_in(values: np.ndarray) -> list[float]:
    """Return the extremes that stand apart from all others, and are usual codes or frequent."""
    found = []
    for extreme in (values.min(), values.max()):
        if extreme not in _USUAL_SENTINELS and np.count_nonzero(values == extreme) < 3:
            continue
        if not len(rest := values[values != extreme]):
            continue
        low, high = rest.min(), rest.max()
        apart = max(low - extreme, extreme - high)
        lone_negative = extreme < 0 <= low
        if extreme in _USUAL_SENTINELS:
            suspect = lone_negative or apart > 0.3 * (high - low) > 0
        else:
            repeated = len(values) - len(rest) >= 3 and extreme != 0
            suspect = repeated and apart > (0.3 if lone_negative else 3) * (high - low) > 0
        if suspect:
            found.append(float(extreme))
    return found
