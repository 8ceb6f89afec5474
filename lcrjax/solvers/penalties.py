"""The paper's two penalties on the coefficients: the l1 norm, and a kernel's smoothness."""

import dataclasses
import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from lcrjax.core.loop import static
from lcrjax.core.transforms import Transform
from lcrjax.solvers.arguments import FINITE, NOT_NEGATIVE
from lcrjax.solvers.scaling import Scaled, sanitise

# In units of √cells over the standard deviation. There the l1 term's threshold equals the size of
# a typical coefficient.
_GAMMA = 2.0


class Terms(NamedTuple):
    """A penalty ``Σ a·|c| + b·|c|²/2`` for the scaled data.

    Attributes:
        l1: a at each coefficient, or None.
        stiffness: The factors of b.
        mean_l1: The mean of a over ``√cells``, for each problem.
        mean_stiffness: The mean of b.
        scale: Turns a user's η or λ into that of the scaled data.
        worth: Turns the scaled objective into the user's.
        params: The penalty's keywords in effect.
        valid: Which problems had no bad keyword.
    """

    l1: Array | None
    stiffness: tuple[Array, ...]
    mean_l1: Array | float
    mean_stiffness: Array
    scale: Array
    worth: Array
    params: dict[str, Array]
    valid: Array


class Penalty(Protocol):
    """A pytree whose arrays begin with the batch's axes."""

    def terms(self, data: Scaled, transform: Transform) -> Terms:
        """Return the penalty for a flat batch."""


class Smoothness(NamedTuple):
    """``γ/2·‖ℓ ⋆ x‖²``, with the taps of ℓ along time, and along the axis before it or None."""

    gamma: Array | None
    kernel: Array
    spatial_kernel: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Laplacian:
    """``‖Fx‖₁ + γ/2·‖ℓ ⋆ x‖²``, or one of the two."""

    smoothness: Smoothness | None
    l1: bool = static()

    def terms(self, data: Scaled, transform: Transform) -> Terms:
        root, like = math.sqrt(transform.size), transform.frequency(-1)
        factors, params, valid, mean = [], {}, data.valid, jnp.zeros_like(data.std)
        if self.smoothness:
            # Without the l1 term only the weights' ratios matter, but the same units do no harm.
            given, *kernels = self.smoothness
            mean = _GAMMA * root / data.std
            if given is not None:
                given, good = sanitise(given, NOT_NEGATIVE)
                mean, valid = given * data.unit, valid & good
            params["gamma"], factors = mean / data.unit, [transform.spread(mean, like)]
            for axis, name, taps in zip((-1, -2), Smoothness._fields[1:], kernels, strict=True):
                if taps is not None:
                    params[name], good = sanitise(taps, FINITE)
                    factors.append(transform.spectrum(params[name], axis))
                    mean, valid = mean * (params[name] ** 2).sum(-1), valid & good
        l1 = jnp.full((1,) * like.ndim, root, mean.dtype) if self.l1 else None
        return Terms(l1, tuple(factors), float(self.l1), mean, data.unit, data.unit, params, valid)
