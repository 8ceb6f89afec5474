"""Judge new data as a whole: its date, its cover, and its level against a fitted model."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from lcrjax.core.robust import median
from lcrjax.model.encoding import encode
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import Window
from lcrjax.model.state.days import WEEK, day_or_like
from lcrjax.model.state.health import Reason
from lcrjax.model.tracking import day_sums

# Data that begins more days than this after the model's end is taken in only when the next follows.
_FAR = 45
# A night is doubtful with less than this share of the last week's readings.
_COVER = 0.7
# So is a day whose typical series is off by this factor, and by so many standard deviations.
_FACTOR, _UNUSUAL = 2.2, 4.0
# Beyond these factors it is in other units, and screening rejects it. Snow comes near the first.
_LEAST, _MOST = 0.005, 3.0


class Night(NamedTuple):
    """What is doubtful about a window, in sentences, and a ``Reason`` for each absurd reading."""

    doubts: list[str]
    verdicts: np.ndarray


@np.errstate(all="ignore")
def judge(model: Model, window: Window, when: Callable[[int], str]) -> Night:
    """Look at data after the history. ``when`` names one of its steps."""
    y, day, lag = window.y, day_or_like(model.period), int(window.lag)  # type: ignore[arg-type]
    doubts, verdicts = [], np.zeros(y.shape, np.uint8)
    if model.context.dated and abs(lag) > _FAR * day and not _resumes(model, lag):
        side = "after" if lag > 0 else "before"
        if lag > 0 or model.steps + lag + y.shape[1] <= 0:
            doubts.append(
                f"It begins {abs(lag) // day:,} days {side} the model's last reading. If its date "
                "is wrong, correct it and run it again. If the job has paused, the next night "
                "resumes it."
            )
    if lag + y.shape[1] <= 0:
        return Night(doubts, verdicts)

    usual = model.context.seen[: len(y)]
    usual = usual[:, usual.any(0)].sum(0)
    if model.period and len(usual):
        lit = model.context.seen.any(0).reshape(WEEK, -1).mean(1).max()
        cover = (y == y).sum() / (np.median(usual) * lit * max(y.shape[1], day))
        if cover < _COVER:
            doubts.append(f"It has {cover:.0%} of the usual readings. Run it again with the rest.")

    rows = encode(model, window)
    if model.period and model.level:
        observed, expected = day_sums(model, rows._replace(holidays=None))
        ratios = np.where(expected > 0.1, observed / expected, np.nan)
        noise = np.median(model.level.steps.departures().noise)
        days = np.maximum(window.clock // day - window.clock[0] // day, 0)
        for i, ratio in enumerate(median(ratios, 0)):
            own = days == i
            rest = window.holidays is not None and window.holidays[own].any() and _LEAST < ratio < 1
            if abs(np.log(ratio)) > max(np.log(_FACTOR), _UNUSUAL * noise) and not rest:
                doubts.append(
                    f"From {when(int(own.argmax()))}, the typical series reads {ratio:.3g} times "
                    "its usual. Check the feed and its units. The model does not learn that day."
                )
                off = (ratios[: len(y), i] < _LEAST) | (ratios[: len(y), i] > _MOST)
                if ratio and not _LEAST < ratio < _MOST:
                    verdicts[np.ix_(off, own)] = Reason.LEVEL
    warp = model.scale.warp
    u = (model.scale.units.apply(rows.y) - warp.low) / warp.span
    beyond = (abs(u - 0.5) > 0.5 + warp.reach)[model.health.learned]
    if not verdicts.any() and 2 * beyond.sum() > np.isfinite(u[model.health.learned]).sum():
        doubts.append("Most of its readings lie far outside the model's range. Check their units.")
    return Night([f"The night is doubtful. {doubt}" for doubt in doubts], verdicts * (y == y))


def arrive(model: Model, window: Window) -> tuple[Model, Window | None]:
    """Return the steps of a window that a model should take in, and the model that is to do so.

    A model remembers where the data last broke off. So it goes back there after a wrong date, and
    on to a far date once that is borne out.
    """
    day, steps = day_or_like(model.period), len(window.clock)
    lag = -int(model.steps) if window.lag is None else int(window.lag)
    elsewhere, first = 0, 0 if _resumes(model, lag) else max(-lag, 0)
    if first >= steps:
        return model, None
    if model.context.dated and lag > WEEK * day and not _resumes(model, lag):
        elsewhere = model.steps + (lag + steps if lag > _FAR * day else 0)
    status = model.health.status._replace(elsewhere=np.array(elsewhere, np.int32))  # type: ignore[union-attr]
    model = dataclasses.replace(model, health=model.health._replace(status=status))
    if elsewhere > model.steps:
        return model, None
    later = jax.tree.map(lambda a: a[..., first:], window._replace(lag=None, context=None))
    return model, later._replace(lag=np.int32(lag + first))


def _resumes(model: Model, lag: int) -> bool:
    """Say whether data goes on from where it broke off, and not from the model's end."""
    assert model.health.status
    elsewhere, day = int(model.health.status.elsewhere), day_or_like(model.period)
    return elsewhere > 0 and -day // 2 < model.steps + lag - elsewhere <= 3 * day and abs(lag) > day
