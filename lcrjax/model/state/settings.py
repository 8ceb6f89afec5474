"""The few choices that a user may make about the default model."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array
from lcrjax.model.state.parts import Axes, part, static
from lcrjax.solvers import arguments as check

#: The ``blend`` at which the weekdays get the pattern that was learned for them.
BLEND = 0.65
#: The frequencies, in cycles a step, between which ``tilt`` runs straight on a logarithmic axis.
TILT = (0.004, 0.02, 0.1, 0.5)
_DEFAULTS = {"gamma": 0.003, "eta": 1000.0, "sharpness": 1.0, "blend": BLEND, "kernel_shift": 0.0}
_KEYWORDS = (*_DEFAULTS, "tilt", "tau", "kernel", "period", "iterations", "tol")
# Fewer leave long gaps unsettled where a few components hold most of the power.
_STEPS = 20
# Problems with less work than this many cells can afford more steps and probes.
_SMALL = 350_000
# The rotation of so many series takes as long as the rest of a step.
_ROTATED = 128
# The largest logarithm of each weight that training can reach. Beyond, float32 would overflow.
_REACH = {"gamma": 25.0, "eta": 25.0, "sharpness": 15.0, "blend": 15.0}
_STEEPEST = 10.0


@part
class Weights(NamedTuple):
    """The traced choices. ``adaptive`` describes them."""

    gamma: Annotated[Array, Axes("")]
    eta: Annotated[Array, Axes("")]
    sharpness: Annotated[Array, Axes("")]
    blend: Annotated[Array, Axes("")]
    kernel: Annotated[Array, Axes("tap")]
    kernel_shift: Annotated[Array, Axes("")]
    tilt: Annotated[Array, Axes(str(len(TILT)))]

    def valid(self) -> "Weights":
        """Return the nearest that make a covariance, wherever an optimiser has put these."""
        return self._replace(
            gamma=abs(self.gamma),
            eta=xp.maximum(abs(self.eta), math.exp(-_REACH["eta"])),
            sharpness=xp.clip(self.sharpness, 0, 4),
            tilt=xp.clip(self.tilt, -_STEEPEST, _STEEPEST),
        )

    def unconstrained(self) -> dict[str, Array]:
        """Return the same as numbers of any size and sign."""
        ratios = self._replace(sharpness=self.sharpness / xp.maximum(4 - self.sharpness, 1e-9))
        logs = {
            name: xp.log(xp.clip(getattr(ratios, name), math.exp(-reach), math.exp(reach)))
            for name, reach in _REACH.items()
        }
        return self._asdict() | logs

    @classmethod
    def constrained(cls, params: Mapping[str, Array]) -> "Weights":
        """Undo ``unconstrained``."""
        own = {name: xp.exp(xp.clip(params[name], -reach, reach)) for name, reach in _REACH.items()}
        own["sharpness"] = 4 * own["sharpness"] / (1 + own["sharpness"])
        return cls(**dict(params) | own | {"kernel": xp.clip(params["kernel"], -1e3, 1e3)})


#: What each must be, in the same order.
RULES = {
    "gamma": check.NOT_NEGATIVE,
    "eta": check.HARD_OR_POSITIVE,
    "sharpness": check.Rule("above 0 and at most 4", lambda a: (a > 0) & (a <= 4)),
    "blend": check.NOT_NEGATIVE,
    "kernel": check.FINITE,
    "kernel_shift": check.FINITE,
    "tilt": check.FINITE,
}


@static
class Settings(NamedTuple):
    """The static choices, and what the history has settled about the model's programs.

    Attributes:
        period: As for ``adaptive``, like the next two.
        iterations: The steps of a solve.
        tol: The residual at which it stops.
        night: The steps of the nights that were found.
        borrows: Whether any row may lean on donors.
        rests: Whether any may lie at its floor for a part of each day.
    """

    period: int | None = None
    iterations: int | None = None
    tol: float | None = None
    night: int = 0
    borrows: bool = True
    rests: bool = True

    def keywords(self) -> dict[str, Any]:
        """Return those that a user can choose."""
        return {name: value for name, value in self._asdict().items() if name in _KEYWORDS}

    def steps(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the steps over which the penalty rises, and the steps to take in all."""
        length, brief = shape[-1], shape[-1] < (self.period or 0)
        if self.period:  # the nights do not count
            length = length * self.period // (self.period + self.night)
        # A part of a day has no room for a long gap.
        usual = _STEPS if brief else int(_STEPS * effort(shape[0], length, 2))
        steps = check.iterations(self.iterations, self.tol, usual)
        return min(usual, steps), steps


def effort(series: int, steps: int, most: float) -> float:
    """Return the factor, up to ``most``, by which a group of this size can afford more work."""
    work = series * steps * (1 + series / _ROTATED)
    return float(np.clip(_SMALL / work, 1, most))


def check_keywords(options: dict[str, Any]) -> None:
    """Refuse a keyword that a model cannot keep."""
    if unknown := sorted(options.keys() - set(_KEYWORDS)):
        raise TypeError(
            f"The default model has no keyword {unknown[0]!r}. It takes {', '.join(_KEYWORDS)}."
        )


def read_settings(steps: int, /, **options: Any) -> Settings:
    """Check the static keywords. A history that covers less than half a period has none."""
    period, iterations = options.get("period"), options.get("iterations")
    period = None if period is None else check.count("period", period, 2)
    return Settings(
        period if period and period <= 2 * steps else None,
        None if iterations is None else check.count("iterations", iterations, 1),
        check.tolerance(options.get("tol")),
    )


def read_weights(
    options: dict[str, Any], length: int, lead: tuple[int, ...], dtype: Any
) -> Weights:
    """Check the traced keywords for a DFT of this length, and add the defaults."""
    given = _DEFAULTS | {"tau": 1} | {k: a for k, a in options.items() if a is not None}
    numbers = {
        name: check.weight(name, given[name], RULES[name], lead, dtype) for name in _DEFAULTS
    }
    taps = check.kernel("", given["tau"], given.get("kernel"), length, lead, dtype)
    tilt = check.real_array("tilt", given.get("tilt", np.zeros(len(TILT))))
    if tilt.shape[-1:] != (len(TILT),):
        raise ValueError(f"tilt must hold {len(TILT)} numbers, got the shape {tilt.shape}.")
    knots = [check.weight("tilt", a, RULES["tilt"], lead, dtype) for a in xp.moveaxis(tilt, -1, 0)]
    return Weights(**numbers, kernel=taps, tilt=xp.stack(knots, -1))
