"""The paper's models, by name."""

import math
from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

from jax.typing import ArrayLike

from lcrjax.core import directed_kernel
from lcrjax.solvers import arguments as check
from lcrjax.solvers.dispatch import Inputs, executor
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.solve import LCR

Flip = bool | Sequence[bool]


class Options(TypedDict, total=False):
    """The keywords that all of the paper's models take. ``lcr`` describes them."""

    observed: ArrayLike | None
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


def lcr(
    y: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    eta: ArrayLike | None = None,
    epsilon: ArrayLike | None = None,
    tau: int | None = None,
    kernel: ArrayLike | None = None,
    flip: Flip = False,
    lam: ArrayLike | None = None,
    iterations: int | None = None,
    tol: float | None = None,
    accelerate: bool = True,
    history: bool = False,
    state: Any = None,
) -> Solution:
    """Solve each series alone: the paper's Algorithm 1, and LCR_N on a bank.

    The problem is ``min ‖Fx‖₁ + γ/2·‖ℓ ⋆ x‖² + η/2·‖P(x - y)‖²``, with F the unnormalised DFT and
    P the observed cells. Below, n counts a problem's cells after the flip, and s is the standard
    deviation of its observations.

    Args:
        y: The data, with time last and NaN in its gaps. Leading axes are separate problems.
        observed: Booleans; False marks more gaps.
        gamma: The weight of smoothness; by default ``2√n/s``. Like ``eta``, ``epsilon``, ``lam``
            and ``kernel``, it is traced and broadcasts against the leading axes.
        eta: The weight of the data; by default ``100√n/s``. ``inf`` is the hard constraint.
        epsilon: In place of ``eta``: the radius of the ball ``‖P(x - y)‖ ≤ ε``.
        tau: The size of the Laplacian kernel; by default 2, or less if the series is too short.
        kernel: The taps of any short kernel, along the last axis. It overrides ``tau``.
        flip: Solve for the mirrored array, so that the two ends need not meet. True, or one
            boolean per coupled axis.
        lam: The ADMM penalty. It changes the path, not the minimiser.
        iterations: The number of steps; by default 100. With ``tol``, their limit; by default 2000.
        tol: Stop each problem at this residual. Reverse-mode gradients need it left out.
        accelerate: Start from linear interpolation and over-relax. False is the paper's algorithm
            step for step.
        history: Also return the objective after each step.
        state: An earlier solution's ``state``, to go on from.

    >>> solution = lcr([1.0, 2.0, float("nan"), 4.0, 5.0], flip=True)
    >>> round(float(solution.x[2]), 1)
    3.0
    """
    return _solve("lcr", 1, KernelOptions, **locals())


def lcr_2d(y: ArrayLike, **options: Unpack[FieldOptions]) -> Solution:
    """Couple the last two axes through a 2-D DFT: the paper's Algorithm 2.

    It takes the keywords of ``lcr``. The kernel is ``ℓ_s ℓᵀ``, and by default ``ℓ_s = (1, 0, …)``,
    as in all published results. ``spatial_tau`` makes ``ℓ_s`` a Laplacian, and ``spatial_kernel``
    gives its taps; the product then penalises mixed differences only.
    """
    return _solve("lcr_2d", 2, FieldOptions, y, **options)


def lcr_nd(y: ArrayLike, *, ndim: int, **options: Unpack[FieldOptions]) -> Solution:
    """Couple the last ``ndim`` axes, such as lane, position and time. Otherwise as ``lcr_2d``."""
    ndim = check.count("ndim", ndim, 1)
    return _solve("lcr_nd", ndim, FieldOptions if ndim > 1 else KernelOptions, y, **options)


def lcr_vec(y: ArrayLike, **options: Unpack[KernelOptions]) -> Solution:
    """Solve the rows of a matrix, joined end to end, as one series. Otherwise as ``lcr``."""
    return _solve("lcr_vec", 2, KernelOptions, y, **options)


def circnnm(y: ArrayLike, **options: Unpack[Options]) -> Solution:
    """Minimise the nuclear norm of each series' circulant matrix: ``lcr`` without smoothness."""
    return _solve("circnnm", 1, Options, y, **options)


def ctnnm(y: ArrayLike, **options: Unpack[Options]) -> Solution:
    """Minimise the nuclear norm of a matrix's circulant tensor: ``lcr_2d`` without smoothness."""
    return _solve("ctnnm", 2, Options, y, **options)


def lkc(y: ArrayLike, **options: Unpack[KernelOptions]) -> Solution:
    """Laplacian kernelised completion: ``lcr`` without the l1 term."""
    return _solve("lkc", 1, KernelOptions, y, **options)


def qvc(y: ArrayLike, **options: Unpack[KernelOptions]) -> Solution:
    """Quadratic variation completion: ``lkc`` with the directed kernel as its default."""
    return _solve("qvc", 1, KernelOptions, y, **options)


def _solve(name: str, ndim: int, keywords: Any, /, y: Any, **options: Any) -> Solution:
    """Check the arguments of the model called ``name``, and run it."""
    known = keywords.__annotations__
    if unknown := sorted(options.keys() - known.keys()):
        raise TypeError(f"{name} has no keyword {unknown[0]!r}. It takes {', '.join(known)}.")
    given = {key: value for key, value in options.items() if value is not None}
    if "eta" in given and "epsilon" in given:
        raise ValueError("eta and epsilon are two different data terms. Pass one of them.")
    tol = check.tolerance(given.get("tol"))
    if given.get("history") and tol is not None:
        raise ValueError("history needs a fixed number of steps. Pass iterations in place of tol.")

    y = check.data(y, ndim)
    lead, shape = y.shape[:-ndim], y.shape[-ndim:]
    shape = (math.prod(shape),) if name == "lcr_vec" else shape
    flip = check.flips(given.get("flip", False), len(shape))
    periods = [n * (1 + f) for n, f in zip(shape, flip, strict=True)]
    inputs: Inputs = {"y": y}
    for key in given.keys() & {"gamma", "eta", "epsilon", "lam"}:
        inputs[key] = check.weight(key, given[key], lead, y.dtype)
    if "observed" in given:
        inputs["observed"] = check.mask("observed", given["observed"], y.shape)
    if "state" in given:
        v, inputs["count"] = check.state(given["state"], y.shape)
        inputs["v"] = v.astype(y.dtype)
    if name == "qvc" and "tau" not in given and periods[-1] > 1:
        given.setdefault("kernel", directed_kernel())
    if "kernel" in known:
        given.setdefault("tau", min(2, (periods[-1] - 1) // 2))
    for prefix, axis in (("", -1), ("spatial_", -2)):
        tau, taps = given.get(f"{prefix}tau"), given.get(f"{prefix}kernel")
        if tau is not None or taps is not None:
            inputs[f"{prefix}kernel"] = check.kernel(
                prefix, tau, taps, periods[axis], lead, y.dtype
            )

    job = LCR(
        ndim=ndim,
        flip=flip,
        l1=name not in ("lkc", "qvc"),
        vectorised=name == "lcr_vec",
        accelerate=bool(given.get("accelerate", True)),
        iterations=check.iterations(given.get("iterations"), tol, 100),
        tol=tol,
        history=bool(given.get("history")),
    )
    return executor.get()(job, inputs)
