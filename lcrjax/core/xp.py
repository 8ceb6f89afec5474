"""Array operations that stay in NumPy until one of their arguments is JAX's.

The default model is written with these. Traced, it is a JAX program. On the NumPy arrays of a small
bank, the same code is done before XLA would have compiled a tenth of it. NumPy's other names work
too. Code that uses them must not assign in place, as ``+=`` does in NumPy.
"""

import builtins
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def is_jax(*trees: Any) -> bool:
    """Say whether any array in these is JAX's."""
    return builtins.any(isinstance(a, jax.Array) for a in jax.tree.leaves(trees))


def _either(of_jax: Callable[..., Any], of_numpy: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **keywords: Any) -> Any:
        return (of_jax if is_jax(args) else of_numpy)(*args, **keywords)

    return call


def _both(name: str) -> Callable[..., Any]:
    return _either(*map(operator.attrgetter(name), (jnp, np)))


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    globals()[name] = _both(name)
    return globals()[name]


rfft, irfft, eigh, qr, solve = map(
    _both, ("fft.rfft", "fft.irfft", "linalg.eigh", "linalg.qr", "linalg.solve")
)
rfft2, irfft2 = _both("fft.rfft2"), _both("fft.irfft2")
rsqrt = _either(lax.rsqrt, lambda a: 1 / np.sqrt(a))
stop_gradient = _either(lax.stop_gradient, lambda a: a)
as_complex = _either(lax.complex, lambda real, imag: real + 1j * imag)
#: Keeps XLA from merging what made an array with what uses it.
barrier = _either(lax.optimization_barrier, lambda a: a)
#: At full precision, which accelerators do not give unasked.
matmul = _either(functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST), np.matmul)
einsum = _either(
    functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST),
    functools.partial(np.einsum, optimize=True),
)
#: An index beyond an end takes that end.
take = _either(*(functools.partial(module.take, mode="clip") for module in (jnp, np)))


def iota(shape: tuple[int, ...], axis: int = -1, dtype: Any = np.int32) -> Any:
    """Return the indices along one axis, which broadcast against this shape."""
    sizes = [n if i == axis % len(shape) else 1 for i, n in enumerate(shape)]
    return np.arange(shape[axis], dtype=dtype).reshape(sizes)


def pick(a: Any, index: Any) -> Any:
    """As ``take``, with its own indices for each row along the last axis."""
    if is_jax(a, index):
        return jnp.take_along_axis(jnp.asarray(a), index, -1, mode="clip")
    return np.take_along_axis(a, index.clip(0, a.shape[-1] - 1), -1)


def scatter(a: Any, index: Any, values: Any, how: str = "set") -> Any:
    """Return a copy of ``a`` after ``a[index] = values``; ``how`` may be ``add`` or ``min``."""
    if is_jax(a, index, values):
        return getattr(jnp.asarray(a).at[index], how)(values)
    a = a.copy()
    if how == "set":
        a[index] = values
    else:
        (np.add if how == "add" else np.minimum).at(a, index, values)
    return a


def bincount(values: Any, length: int) -> Any:
    """Count each whole number below ``length``, in float32."""
    if is_jax(values):
        return jnp.zeros(length, np.float32).at[values].add(1)
    return np.bincount(values.ravel(), minlength=length).astype(np.float32)


def hashed(word: Any, *places: Any) -> Any:
    """Return random bits for each place. ``jax.random`` would take seconds to compile."""
    for place in places:
        place = _both("asarray")(place).astype(np.uint32)
        word = operator.add(*_both("broadcast_arrays")(word * np.uint32(0x9E3779B1), place))
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            word = (word ^ word >> 15) * np.uint32(multiplier)
    return word


def cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """As ``lax.cond``."""
    if is_jax(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


_any_member = jax.custom_batching.custom_vmap(lambda condition: condition)
_any_member.def_vmap(lambda size, mapped, condition: (_any_member(condition.any()), False))
#: Under ``vmap``, whether a condition holds for any member, so that a branch stays a branch.
anywhere = _either(_any_member, bool)


def fori_loop(count: int, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    """As ``lax.fori_loop`` from 0."""
    if is_jax(carry):
        return lax.fori_loop(0, count, body, carry)
    return functools.reduce(lambda c, i: body(i, c), np.arange(count, dtype=np.int32), carry)


def while_loop(unfinished: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    """As ``lax.while_loop``."""
    if is_jax(carry):
        return lax.while_loop(unfinished, body, carry)
    while unfinished(carry):
        carry = body(carry)
    return carry


def in_turn(function: Callable[[Any], Any], arrays: Any) -> Any:
    """As ``lax.map``."""
    if is_jax(arrays):
        return lax.map(function, arrays)
    count = len(jax.tree.leaves(arrays)[0])
    results = [function(jax.tree.map(operator.itemgetter(i), arrays)) for i in range(count)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def together(function: Callable[[Any], Any], arrays: Any) -> Any:
    """As ``jax.vmap``."""
    return jax.vmap(function)(arrays) if is_jax(arrays) else in_turn(function, arrays)
