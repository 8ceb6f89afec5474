"""The paper's models, by name."""

from typing import Any, Unpack

from jax.typing import ArrayLike

from lcrjax.core import directed_kernel
from lcrjax.solvers import arguments as check
from lcrjax.solvers.penalties import Laplacian
from lcrjax.solvers.posing import FieldOptions, Flip, KernelOptions, Options, Posing
from lcrjax.solvers.problem import Problem
from lcrjax.solvers.solver import Solver


@Solver
def lcr(
    y: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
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
) -> Problem:
    """Solve each series alone: the paper's Algorithm 1, and LCR_N on a bank.

    The problem is ``min ‖Fx‖₁ + γ/2·‖ℓ ⋆ x‖² + η/2·Σ w·(x - y)²``, with F the unnormalised DFT
    and the sum over the observed cells. Below, n counts a problem's cells after the flip, and s is
    the standard deviation of its observations.

    Args:
        y: The data, with time last and NaN in its gaps. Leading axes are separate problems.
        observed: Booleans; False marks more gaps.
        weights: w, the confidence in each cell; by default 1. It is traced, and 0 is a gap.
        gamma: The weight of smoothness; by default ``2√n/s``. Like ``eta``, ``epsilon``, ``lam``
            and ``kernel``, it is traced and broadcasts against the leading axes.
        eta: The weight of the data; by default ``100√n/s``. ``inf`` is the hard constraint.
        epsilon: In place of ``eta``: the radius of the ball ``Σ w·(x - y)² ≤ ε²``.
        tau: The size of the Laplacian kernel; by default 2, or less if the series is too short.
        kernel: The taps of any short kernel, along the last axis. It overrides ``tau``.
        flip: Solve for the mirrored array, so that the two ends need not meet. True, or one
            boolean per coupled axis.
        lam: The ADMM penalty. It changes the path, not the minimiser.
        iterations: The number of steps; by default 100. With ``tol``, their limit; by default 2000.
        tol: Stop each problem at this residual. Derivatives are then those of the minimiser.
        accelerate: Start from linear interpolation and take faster steps. False is the paper's
            algorithm step for step.
        history: Also return the objective after each step.
        state: An earlier solution's ``state``, to go on from.

    >>> solution = lcr([1.0, 2.0, float("nan"), 4.0, 5.0], flip=True)
    >>> round(float(solution.x[2]), 1)
    3.0
    """
    given: KernelOptions = {
        "observed": observed, "weights": weights, "gamma": gamma, "eta": eta, "epsilon": epsilon,
        "tau": tau, "kernel": kernel, "flip": flip, "lam": lam, "iterations": iterations,
        "tol": tol, "accelerate": accelerate, "history": history, "state": state,
    }  # fmt: skip
    series = Posing(y, 1, given)
    return series.problem(Laplacian(series.smoothness(), l1=True))


@Solver
def lcr_2d(y: ArrayLike, **options: Unpack[FieldOptions]) -> Problem:
    """Couple the last two axes through a 2-D DFT: the paper's Algorithm 2.

    It takes the keywords of ``lcr``. The kernel is ``ℓ_s ℓᵀ``, and by default ``ℓ_s = (1, 0, …)``,
    as in all published results. ``spatial_tau`` makes ``ℓ_s`` a Laplacian, and ``spatial_kernel``
    gives its taps; the product then penalises mixed differences only.
    """
    field = Posing(y, 2, options)
    return field.problem(Laplacian(field.smoothness(), l1=True))


@Solver
def lcr_nd(y: ArrayLike, *, ndim: int, **options: Unpack[FieldOptions]) -> Problem:
    """Couple the last ``ndim`` axes, such as lane, position and time. Otherwise as ``lcr_2d``."""
    field = Posing(y, check.count("ndim", ndim, 1), options)
    return field.problem(Laplacian(field.smoothness(), l1=True))


@Solver
def lcr_vec(y: ArrayLike, **options: Unpack[KernelOptions]) -> Problem:
    """Solve the rows of a matrix, joined end to end, as one series. Otherwise as ``lcr``."""
    series = Posing(y, 2, options, vectorised=True)
    return series.problem(Laplacian(series.smoothness(), l1=True))


@Solver
def circnnm(y: ArrayLike, **options: Unpack[Options]) -> Problem:
    """Minimise the nuclear norm of each series' circulant matrix: ``lcr`` without smoothness."""
    return Posing(y, 1, options).problem(Laplacian(None, l1=True))


@Solver
def ctnnm(y: ArrayLike, **options: Unpack[Options]) -> Problem:
    """Minimise the nuclear norm of a matrix's circulant tensor: ``lcr_2d`` without smoothness."""
    return Posing(y, 2, options).problem(Laplacian(None, l1=True))


@Solver
def lkc(y: ArrayLike, **options: Unpack[KernelOptions]) -> Problem:
    """Laplacian kernelised completion: ``lcr`` without the l1 term.

    Its steps are conjugate gradients, and its derivatives those of the minimiser. ``lam``,
    ``epsilon`` or ``accelerate=False`` asks for ADMM, which is slow in long gaps.
    """
    series = Posing(y, 1, options)
    return series.problem(Laplacian(series.smoothness(), l1=False))


@Solver
def qvc(y: ArrayLike, **options: Unpack[KernelOptions]) -> Problem:
    """Quadratic variation completion: ``lkc`` with the directed kernel as its default."""
    series = Posing(y, 1, options)
    return series.problem(Laplacian(series.smoothness(directed_kernel()), l1=False))
