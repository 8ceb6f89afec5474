"""Turn a solver's arguments into a ``Problem``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from jax.typing import ArrayLike

from lcrjax.backends.batch import Grid
from lcrjax.core.loop import Schedule
from lcrjax.solvers import arguments as check
from lcrjax.solvers.penalties import Penalty, Smoothness
from lcrjax.solvers.problem import Problem

_STEPS, _TAU = 100, 2

Flip = bool | Sequence[bool]


class Options(TypedDict, total=False):
    """The keywords that all of the paper's models take. ``lcr`` describes them."""

    observed: ArrayLike | None
    weights: ArrayLike | None
    eta: ArrayLike | None
    epsilon: ArrayLike | None
    flip: Flip
    lam: ArrayLike | None
    iterations: int | None
    tol: float | None
    accelerate: bool
    history: bool
    state: Any


class KernelOptions(Options, total=False):
    """With the keywords of the smoothness term."""

    gamma: ArrayLike | None
    tau: int | None
    kernel: ArrayLike | None


class FieldOptions(KernelOptions, total=False):
    """With the keywords of the kernel along the second-last axis."""

    spatial_tau: int | None
    spatial_kernel: ArrayLike | None


class Posing:
    """Checked data whose last ``ndim`` axes are one problem, and the keywords that came with it."""

    def __init__(
        self, y: Any, ndim: int, options: Mapping[str, Any], *, vectorised: bool = False
    ) -> None:
        self.y, self._ndim = check.data(y, ndim), ndim
        self._given = {name: value for name, value in options.items() if value is not None}
        self.lead, shape = self.y.shape[:-ndim], self.y.shape[-ndim:]
        shape = (math.prod(shape),) if vectorised else shape
        self.axes = Grid(shape, check.flips(self._given.get("flip", False), len(shape)))

    def smoothness(self, default: ArrayLike | None = None) -> Smoothness:
        """Return the smoothness term. Its kernel is ``default``, or a Laplacian, unless given."""
        given, periods = self._given, [n * (1 + flip) for n, flip in zip(*self.axes, strict=True)]
        taps = given.get("kernel", default if "tau" not in given and periods[-1] > 1 else None)
        tau = given.get("tau", min(_TAU, (periods[-1] - 1) // 2))
        kernel = check.kernel("", tau, taps, periods[-1], self.lead, self.y.dtype)
        tau, taps = given.get("spatial_tau"), given.get("spatial_kernel")
        if tau is not None or taps is not None:
            if len(periods) == 1:
                raise TypeError("spatial_tau and spatial_kernel need two axes. Pass ndim=2.")
            taps = check.kernel("spatial_", tau, taps, periods[-2], self.lead, self.y.dtype)
        return Smoothness(self._weight("gamma", check.NOT_NEGATIVE), kernel, taps)

    def problem(self, penalty: Penalty) -> Problem:
        """Return the problem with this penalty on the coefficients."""
        given, y = self._given, self.y
        if "eta" in given and "epsilon" in given:
            raise ValueError("eta and epsilon are two different data terms. Pass one of them.")
        tol, history = check.tolerance(given.get("tol")), bool(given.get("history"))
        if history and tol is not None:
            raise ValueError(
                "history needs a fixed number of steps. Pass iterations in place of tol."
            )
        cells, steps = check.cells(y, given.get("observed"), given.get("weights")), None
        if "state" in given:
            v, steps = check.state(given["state"], y.shape)
            cells = cells._replace(v=v.astype(y.dtype))
            steps = steps.reshape(steps.shape or (1,) * len(self.lead))
        return Problem(
            cells=cells,
            penalty=penalty,
            eta=self._weight("eta", check.HARD_OR_POSITIVE),
            epsilon=self._weight("epsilon", check.NOT_NEGATIVE),
            lam=self._weight("lam", check.POSITIVE),
            steps=steps,
            ndim=self._ndim,
            axes=self.axes,
            transform=None,
            schedule=Schedule(check.iterations(given.get("iterations"), tol, _STEPS), tol, history),
            accelerate=bool(given.get("accelerate", True)),
        )

    def _weight(self, name: str, rule: check.Rule) -> Any:
        return check.weight(name, self._given.get(name), rule, self.lead, self.y.dtype)
