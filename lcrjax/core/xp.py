"""Array operations that stay in NumPy until one of their arguments is JAX's.

The default model is written with these. Traced, it is a JAX program. On the NumPy arrays of a small
bank, the same code is done before XLA would have compiled a tenth of it. Code that uses them must
not assign in place, as ``+=`` does in NumPy.
"""

import functools
import importlib
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

#: An array of NumPy or of JAX. Code is checked against NumPy's interface, which JAX's follows.
Array = np.ndarray
#: One number: Python's, NumPy's or a traced one.
Scalar = Any
#: An array that passes between this code and code that is typed for JAX alone.
Either = Any
_PLAIN = frozenset({np.ndarray, int, float, bool, type(None), np.float32, np.int32, np.bool_})
# The size from which a faster way for NumPy repays the test for it.
_LARGE = 2**13
# NumPy sorts many rows of up to this length faster by exchanging whole columns.
_SHORT = 8


def is_jax(*trees: Any) -> bool:
    """Say whether any array in these is JAX's."""
    for tree in trees:
        kind = type(tree)
        if kind in _PLAIN:  # the usual case, which must cost next to nothing
            continue
        if kind is tuple or kind is list:
            if is_jax(*tree):
                return True
        elif any(type(a) not in _PLAIN and isinstance(a, jax.Array) for a in jax.tree.leaves(tree)):
            return True
    return False


def is_jax_array(a: Any) -> bool:
    """Say whether this itself is one, and no container of them."""
    return isinstance(a, jax.Array)


def is_array(a: Any) -> bool:
    """Say whether this is an array of either kind."""
    return isinstance(a, jax.Array | np.ndarray)


def is_traced(*trees: Any) -> bool:
    """Say whether ``jit``, ``vmap`` or ``grad`` is tracing any array in these."""
    return any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(trees, _is_opaque))


def _is_opaque(node: Any) -> bool:
    """JAX sorts a dict's keys, which names of several types do not allow."""
    return isinstance(node, dict) and not all(isinstance(key, str) for key in node)


def is_staging() -> bool:
    """Say whether a program is being built, in which even a constant becomes a tracer."""
    return is_traced(jax.device_put(np.zeros((), np.int8)))


def _either(of_jax: Callable[..., Any], of_numpy: Callable[..., Any]) -> Callable[..., Array]:
    """Return one function that picks between the two by its arguments."""

    def call(*args: Any, **keywords: Any) -> Any:
        return (of_jax if is_jax(*args) else of_numpy)(*args, **keywords)

    return call


def _ndtri(share: jax.Array) -> jax.Array:
    from jax.scipy.special import ndtri

    return ndtri(share)


def _cholesky_solve(matrix: jax.Array, b: jax.Array) -> jax.Array:
    solve = functools.partial(
        lax.linalg.triangular_solve, lax.linalg.cholesky(matrix), left_side=True, lower=True
    )
    return solve(solve(b[:, None]), transpose_a=True)[:, 0]


def _complex(real: Array, imag: Array) -> Array:
    c = np.empty(real.shape, np.result_type(real, 1j))
    c.real, c.imag = real, imag
    return c


def _clip(a: Array, low: Array | float, high: Array | float) -> Array:
    """``np.clip`` takes over twice as long if a bound is an array."""
    by_array = isinstance(low, np.ndarray) or isinstance(high, np.ndarray)
    return _minimum(_maximum(a, low), high) if by_array else np.clip(a, low, high)


def _is_large(a: Any) -> bool:
    return type(a) is np.ndarray and a.size >= _LARGE and a.dtype.kind == "f"


def _maximum(a: Array, b: Array | float) -> Array:
    """Beside one number, ``np.maximum`` takes five times as long as ``clip``."""
    return a.clip(b, np.inf) if type(b) in (int, float) and _is_large(a) else np.maximum(a, b)


def _minimum(a: Array, b: Array | float) -> Array:
    return a.clip(-np.inf, b) if type(b) in (int, float) and _is_large(a) else np.minimum(a, b)


def _where(condition: Array, a: Any, b: Any) -> Array:
    """``np.where`` branches on each cell. Clearing the bits is several times as fast."""
    if isinstance(b, int) and b == 0 and _is_large(a) and np.result_type(condition).kind == "b":
        return (a.view(f"i{a.itemsize}") * condition).view(a.dtype)
    return np.where(condition, a, b)


def _transform(name: str) -> Callable[..., Any]:
    """SciPy's is up to twice as fast as NumPy's, which repays its import for a large array."""

    def call(a: Array, *more: Any, **keywords: Any) -> Array:
        module = importlib.import_module("scipy.fft") if a.size >= 2**16 else np.fft
        return getattr(module, name)(a, *more, **keywords)

    return call


arange = _either(jnp.arange, np.arange)
arctan2 = _either(jnp.arctan2, np.arctan2)
argmax = _either(jnp.argmax, np.argmax)
argmin = _either(jnp.argmin, np.argmin)
argsort = _either(jnp.argsort, np.argsort)
asarray = _either(jnp.asarray, np.asarray)
broadcast_arrays = _either(jnp.broadcast_arrays, np.broadcast_arrays)
broadcast_to = _either(jnp.broadcast_to, np.broadcast_to)
ceil = _either(jnp.ceil, np.ceil)
clip = _either(jnp.clip, _clip)
concatenate = _either(jnp.concatenate, np.concatenate)
cos = _either(jnp.cos, np.cos)
cumsum = _either(jnp.cumsum, np.cumsum)
diagonal = _either(jnp.diagonal, np.diagonal)
diff = _either(jnp.diff, np.diff)
exp = _either(jnp.exp, np.exp)
expm1 = _either(jnp.expm1, np.expm1)
floor = _either(jnp.floor, np.floor)
frexp = _either(jnp.frexp, np.frexp)
full_like = _either(jnp.full_like, np.full_like)
hstack = _either(jnp.hstack, np.hstack)
interp = _either(jnp.interp, lambda x, *known: np.interp(x, *known).astype(x.dtype))
isfinite = _either(jnp.isfinite, np.isfinite)
isnan = _either(jnp.isnan, np.isnan)
log = _either(jnp.log, np.log)
log1p = _either(jnp.log1p, np.log1p)
maximum = _either(jnp.maximum, _maximum)
median = _either(jnp.median, np.median)
minimum = _either(jnp.minimum, _minimum)
moveaxis = _either(jnp.moveaxis, np.moveaxis)
nan_to_num = _either(jnp.nan_to_num, np.nan_to_num)
ones_like = _either(jnp.ones_like, np.ones_like)
outer = _either(jnp.outer, np.outer)
pad = _either(jnp.pad, np.pad)
ptp = _either(jnp.ptp, np.ptp)
roll = _either(jnp.roll, np.roll)
round = _either(jnp.round, np.round)
searchsorted = _either(jnp.searchsorted, np.searchsorted)
sign = _either(jnp.sign, np.sign)
sin = _either(jnp.sin, np.sin)
sort = _either(jnp.sort, np.sort)
split = _either(jnp.split, np.split)
sqrt = _either(jnp.sqrt, np.sqrt)
stack = _either(jnp.stack, np.stack)
take_along_axis = _either(jnp.take_along_axis, np.take_along_axis)
tile = _either(jnp.tile, np.tile)
trace = _either(jnp.trace, np.trace)
vstack = _either(jnp.vstack, np.vstack)
where = _either(jnp.where, _where)
zeros_like = _either(jnp.zeros_like, np.zeros_like)
rfft = _either(jnp.fft.rfft, _transform("rfft"))
irfft = _either(jnp.fft.irfft, _transform("irfft"))
rfft2 = _either(jnp.fft.rfft2, np.fft.rfft2)
irfft2 = _either(jnp.fft.irfft2, np.fft.irfft2)
eigh = _either(jnp.linalg.eigh, np.linalg.eigh)
pinv = _either(jnp.linalg.pinv, np.linalg.pinv)
qr = _either(jnp.linalg.qr, np.linalg.qr)
solve = _either(jnp.linalg.solve, np.linalg.solve)
#: For a positive definite matrix, which needs no pivots and so a smaller program.
solve_positive = _either(_cholesky_solve, np.linalg.solve)
rsqrt = _either(lax.rsqrt, lambda a: 1 / np.sqrt(a))
#: The standard normal's quantile, of one number.
ndtri = _either(_ndtri, lambda a: np.asarray(statistics.NormalDist().inv_cdf(a), np.result_type(a)))
stop_gradient: Callable[[Any], Any] = _either(lax.stop_gradient, lambda a: a)
as_complex = _either(lax.complex, _complex)
#: Keeps XLA from merging what made an array with what uses it.
barrier = _either(lax.optimization_barrier, lambda a: a)
#: At full precision, which accelerators do not give unasked.
matmul = _either(functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST), np.matmul)
einsum = _either(
    functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST),
    functools.partial(np.einsum, optimize=True),
)
#: An index beyond an end takes that end.
take = _either(functools.partial(jnp.take, mode="clip"), functools.partial(np.take, mode="clip"))


def power_of_two(exponent: Array, dtype: Any) -> Array:
    """Return it exactly, within the type's range. ``jnp.ldexp`` is ten times the program."""
    info = np.finfo(dtype)
    exponent = clip(exponent, info.minexp, info.maxexp - 1).astype(f"i{info.bits // 8}")
    return ((exponent + (info.maxexp - 1)) << info.nmant).view(dtype)


def iota(shape: tuple[int, ...], axis: int = -1, dtype: Any = np.int32) -> Array:
    """Return the indices along one axis, which broadcast against this shape."""
    sizes = [n if i == axis % len(shape) else 1 for i, n in enumerate(shape)]
    return np.arange(shape[axis], dtype=dtype).reshape(sizes)


def pick(a: Array, index: Array) -> Either:
    """As ``take``, with its own indices for each row along the last axis."""
    if is_jax(a, index):
        return jnp.take_along_axis(jnp.asarray(a), index, -1, mode="clip")
    index = index.clip(0, a.shape[-1] - 1)
    if a.ndim == 2 and a.flags.c_contiguous:  # three times as fast
        return a.ravel().take(index + a.shape[1] * np.arange(len(a))[:, None])
    return np.take_along_axis(a, index, -1)


def sorted_rows(a: Array, axis: int) -> Array:
    """Return the lines along an axis as sorted rows, with NaN last."""
    if is_jax(a) or a.shape[axis] > _SHORT or a.size < 2 * _LARGE:
        return sort(moveaxis(a, axis, -1).reshape(-1, a.shape[axis]))
    columns = list(np.moveaxis(a, axis, 0).reshape(a.shape[axis], -1))
    for turn in range(len(columns)):
        for i in range(turn % 2, len(columns) - 1, 2):
            pair = columns[i : i + 2]
            columns[i : i + 2] = np.fmin(*pair), np.maximum(*pair)
    return np.stack(columns, 1)


def scatter(a: Array, index: Any, values: Array | Scalar, how: str = "set") -> Array:
    """Return a copy of ``a`` after ``a[index] = values``; ``how`` may be ``add`` or ``min``."""
    if is_jax(a, index, values):
        return getattr(jnp.asarray(a).at[index], how)(jnp.asarray(values).astype(a.dtype))
    a = a.copy()
    if how == "set":
        a[index] = values
    else:
        (np.add if how == "add" else np.minimum).at(a, index, values)
    return a


def running_max(a: Array, *, reverse: bool = False) -> Array:
    """Return the largest value so far along the last axis."""
    if not is_jax(a):
        order = np.s_[..., :: -1 if reverse else 1]
        return np.maximum.accumulate(a[order], -1)[order]
    least = -np.inf if a.dtype.kind == "f" else np.iinfo(a.dtype).min
    return _running(a, jnp.maximum, least, lax.cummax, reverse)


def running_sum(a: Array) -> Array:
    """Return the sum so far along the last axis."""
    return _running(a, jnp.add, 0, lax.cumsum, False) if is_jax(a) else a.cumsum(-1, a.dtype)


def _running(a: Either, join: Any, nothing: float, whole: Any, reverse: bool) -> Array:
    def stepwise(a: jax.Array) -> jax.Array:  # on a CPU, this is faster to compile and to run
        a, first = jnp.moveaxis(a, -1, 0), jnp.full_like(a[..., 0], nothing)
        a = lax.scan(lambda top, new: (join(top, new),) * 2, first, a, reverse=reverse)[1]
        return jnp.moveaxis(a, 0, -1)

    return lax.platform_dependent(a, cpu=stepwise, default=lambda a: whole(a, a.ndim - 1, reverse))


def bincount(values: Array, length: int) -> Either:
    """Count each whole number below ``length``, in float32."""
    if is_jax(values):
        return jnp.zeros(length, np.float32).at[values].add(1)
    return np.bincount(values.ravel(), minlength=length).astype(np.float32)


def like(a: Array | Scalar, other: Array) -> Either:
    """Return an array of the same kind as another: a loop over it then stays one, or in NumPy."""
    return jnp.asarray(a) if is_jax(other) else np.asarray(a)


def on_device(arrays: Any) -> Any:
    """Move NumPy's arrays explicitly, as ``jax.transfer_guard`` wants it."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), arrays)


def on_host(arrays: Any) -> Any:
    """Fetch the arrays that are not traced, so that what follows from them alone is not either."""

    def fetched(a: Any) -> Any:
        return a if is_traced(a) or not getattr(a, "is_fully_addressable", 0) else jax.device_get(a)

    return jax.tree.map(fetched, arrays)


def fetch_corner(a: Either, rows: int, first: int) -> Array:
    """Return ``a[:rows, first:]`` on the host. Only a large array repays a program to cut it."""
    if is_jax(a) and a.size > 2**20:
        return jax.device_get(lax.slice(a, (0, first), (rows, a.shape[1])))
    return jax.device_get(a)[:rows, first:]


def as_array(a: Any) -> Either:
    """Return JAX's array as it is, and anything else as NumPy's."""
    return a if isinstance(a, jax.Array) else np.asarray(a)


def surely(condition: Scalar) -> bool:
    """Say whether a condition is known to hold, so that work can be saved. In JAX it never is."""
    return not is_jax(condition) and bool(condition)


def among(wanted: Array) -> Any:
    """Return an index that has all the wanted places, and in NumPy no others."""
    return np.s_[:] if is_jax(wanted) else np.flatnonzero(wanted)


def plain(a: Array) -> Any:
    """Return Python's numbers, unless the array is traced."""
    return a if is_traced(a) else a.tolist()


def widest(a: Array) -> np.dtype:
    """Return the widest type to compute in. NumPy has float64 whatever the data's type."""
    return a.dtype if is_jax(a) else np.dtype(float)
