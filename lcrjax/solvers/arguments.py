"""Check a solver's arguments, and name the one at fault."""

import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lcrjax.backends.batch import Cells
from lcrjax.core import State, laplacian_kernel, xp


class Rule(NamedTuple):
    """What a traced argument must be. The test serves concrete and traced values alike."""

    words: str
    holds: Callable[[Any], Any]


NOT_NEGATIVE = Rule("finite and 0 or more", lambda a: (a >= 0) & (a < np.inf))
POSITIVE = Rule("finite and above 0", lambda a: (a > 0) & (a < np.inf))
HARD_OR_POSITIVE = Rule("above 0 (inf is the hard constraint)", lambda a: a > 0)
FINITE = Rule("finite", lambda a: abs(a) < np.inf)


def real_array(name: str, value: Any) -> Any:
    """Return ``value`` as a NumPy or JAX array of real numbers, without moving it to a device."""
    if isinstance(value, list | tuple) and xp.is_traced(value):
        value = jnp.asarray(value)
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    try:
        array = xp.as_array(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pad its rows to one length with NaN.") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as separate series.")
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "biu"):
        raise TypeError(
            f"{name} must hold numbers, got text or objects (dtype {array.dtype}). "
            "Convert it to floats, with NaN for a gap."
        )
    return array


def data(y: Any, ndim: int) -> Any:
    """Return the data as float32, or as float64 if it is that and x64 is on."""
    if hasattr(type(y), "columns") or hasattr(type(y), "column_names"):
        warnings.warn(
            "y is a table, whose time runs down, but a solver takes time last. Pass "
            "y.to_numpy().T, or use lcrjax.impute.",
            stacklevel=2,
        )
    y = real_array("y", y)
    if y.ndim < ndim:
        raise ValueError(
            f"y has shape {y.shape}, but this model needs at least {ndim} "
            f"{'axis' if ndim == 1 else 'axes'}, with time last. Use lcr for a single series."
        )
    if 0 in y.shape:
        raise ValueError(f"y has shape {y.shape}, with no cells. Pass at least one step.")
    dtype = jax.dtypes.canonicalize_dtype(np.float64) if y.dtype == np.float64 else np.float32
    return y if y.dtype == dtype else y.astype(dtype)


def mask(name: str, value: Any, shape: Sequence[int]) -> Any:
    """Return a boolean array that broadcasts to the data's shape."""
    array = real_array(name, value)
    if array.dtype != bool:
        raise TypeError(f"{name} must be boolean, got {array.dtype}. Pass {name}.astype(bool).")
    return _per_cell(name, array, shape)


def confidence(value: Any, y: Any) -> Any:
    """Return the weights of the cells, which broadcast to the data's shape."""
    array = _per_cell("weights", _typed("weights", value, y.dtype), y.shape)
    if not xp.is_traced(array):
        known = np.asarray(jax.device_get(array))
        # NaN is what a formula gives in the gaps, where no weight is read.
        bad = (known < 0) | (known == np.inf)
        if not xp.is_traced(y) and np.isnan(known).any():
            bad = bad | (np.isnan(known) & ~np.isnan(jax.device_get(y)))
        if bad.any():
            raise ValueError(
                "weights must be finite and 0 or more, got "
                f"{np.broadcast_to(known, bad.shape)[bad][0]:g}. Use 0 for a gap."
            )
    return array


def cells(y: Any, observed: Any, weights: Any) -> Cells:
    """Check the arguments that have a value for each cell of checked data."""
    return Cells(
        y,
        None if observed is None else mask("observed", observed, y.shape),
        None if weights is None else confidence(weights, y),
    )


def weight(name: str, value: Any, rule: Rule, lead: Sequence[int], dtype: Any, own: int = 0) -> Any:
    """Return a traced argument with the batch's axes, and then ``own`` more. None stays None."""
    if value is None:
        return None
    array = _typed(name, value, dtype)
    if not fits(array.shape[: array.ndim - own], lead):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the problems' shape "
            f"{tuple(lead)}. Pass one for all problems, or one for each."
        )
    if not xp.is_traced(array):
        known = np.asarray(jax.device_get(array))
        if not (good := rule.holds(known)).all():
            raise ValueError(
                f"{name} must be {rule.words}, got {known[~good].flat[0]:g}. "
                "Leave it out for a default that suits the data."
            )
    return _with_rank(array, len(lead) + own)


def count(name: str, value: Any, least: int) -> int:
    """Return a static whole number."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer, got {value!r}. It sets a shape, so under jit "
            "bind it with functools.partial or static_argnames."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be {least} or more, got {number}.")
    return number


def kernel(prefix: str, tau: Any, taps: Any, period: int, lead: Sequence[int], dtype: Any) -> Any:
    """Return the taps that are given, or else those of the Laplacian of size ``tau``."""
    if taps is None:
        tau, most = count(f"{prefix}tau", tau, 0), (period - 1) // 2
        if tau > most:
            raise ValueError(
                f"{prefix}tau={tau} is too large for an axis of {period} steps. "
                f"Use {prefix}tau={most} or less."
            )
        taps = laplacian_kernel(tau)
    taps = real_array(f"{prefix}kernel", taps)
    if taps.ndim == 0 or taps.shape[-1] == 0:
        raise ValueError(
            f"{prefix}kernel has shape {taps.shape}. Pass a list of taps, such as [1, -1]."
        )
    taps = weight(f"{prefix}kernel", taps, FINITE, lead, dtype, own=1)
    if taps.shape[-1] > period:
        raise ValueError(
            f"{prefix}kernel has {taps.shape[-1]} taps, but its axis has {period} steps. "
            "Use a shorter kernel."
        )
    return taps


def flips(flip: Any, ndim: int) -> tuple[bool, ...]:
    """Return one boolean per coupled axis."""
    each = tuple(flip) if isinstance(flip, list | tuple) else (flip,) * ndim
    if len(each) != ndim or not all(isinstance(f, bool | np.bool_) for f in each):
        raise ValueError(
            f"flip must be True, False or {ndim} of them (one per coupled axis), got {flip!r}."
        )
    return tuple(map(bool, each))


def iterations(value: Any, tol: float | None, default: int) -> int:
    """Return the number of steps, or their limit if there is a tolerance."""
    if value is None:
        return default if tol is None else 2000
    return count("iterations", value, 1)


def tolerance(tol: Any) -> float | None:
    """Return the static tolerance of an early stop."""
    if tol is None:
        return None
    if not isinstance(tol, int | float | np.number) or not 0 <= float(tol) < np.inf:
        raise ValueError(f"tol must be a Python number, 0 or more, got {tol!r}. Try tol=1e-3.")
    return float(tol)


def state(value: Any, shape: Sequence[int]) -> State:
    """Return the state of an earlier solution of data with this shape."""
    if not isinstance(value, State):
        raise TypeError(f"state got a {type(value).__name__}. Pass an earlier solution's .state.")
    if value.v.shape != tuple(shape):
        raise ValueError(
            f"state comes from data of shape {value.v.shape}, but y has shape {tuple(shape)}. "
            "Leave it out to start afresh."
        )
    return value


def _typed(name: str, value: Any, dtype: Any) -> Any:
    array = real_array(name, value)
    return array if array.dtype == dtype else array.astype(dtype)


def _per_cell(name: str, array: Any, shape: Sequence[int]) -> Any:
    if not fits(array.shape, shape):
        raise ValueError(
            f"{name} has shape {array.shape}, but y has shape {tuple(shape)}. "
            "Pass one value per cell of y."
        )
    return _with_rank(array, len(shape))


def _with_rank(array: Any, rank: int) -> Any:
    return array if array.ndim == rank else array.reshape((1,) * (rank - array.ndim) + array.shape)


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Say whether a shape broadcasts to the target."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)
