"""Branches and loops that are JAX's when they are traced, and Python's on NumPy's arrays."""

import contextlib
import contextvars
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from lcrjax.core import xp
from lcrjax.core.xp import Scalar, is_jax

_Carry = TypeVar("_Carry")
_CHECK = contextvars.ContextVar[Callable[[], object]]("check", default=lambda: None)


def cond(
    condition: Scalar, if_true: Callable[[], _Carry], if_false: Callable[[], _Carry]
) -> _Carry:
    """As ``lax.cond``."""
    if is_jax(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


_any_member = jax.custom_batching.custom_vmap(lambda condition: condition)
_any_member.def_vmap(lambda size, mapped, condition: (_any_member(condition.any()), False))


def anywhere(condition: Scalar) -> Scalar:
    """Under ``vmap``, say whether a condition holds for any member, so that a branch stays one."""
    return _any_member(condition) if is_jax(condition) else bool(condition)


def fori_loop(count: Any, body: Callable[[Scalar, _Carry], _Carry], carry: _Carry) -> _Carry:
    """As ``lax.fori_loop`` from 0."""
    if is_jax(carry):
        return lax.fori_loop(0, count, body, carry)
    return functools.reduce(lambda c, i: body(i, c), np.arange(count, dtype=np.int32), carry)


def while_loop(
    unfinished: Callable[[_Carry], Scalar], body: Callable[[_Carry], _Carry], carry: _Carry
) -> _Carry:
    """As ``lax.while_loop``."""
    if is_jax(carry):
        return lax.while_loop(unfinished, body, carry)
    while unfinished(carry):
        _CHECK.get()()
        carry = body(carry)
    return carry


def in_turn(function: Callable[[Any], Any], arrays: Any) -> Any:
    """As ``lax.map``."""
    if is_jax(arrays):
        return lax.map(function, arrays)
    results = []
    for i in range(len(jax.tree.leaves(arrays)[0])):
        _CHECK.get()()
        results.append(function(jax.tree.map(operator.itemgetter(i), arrays)))
    return jax.tree.map(lambda *parts: xp.stack(parts), *results)


def together(function: Callable[[Any], Any], arrays: Any) -> Any:
    """As ``jax.vmap``."""
    return jax.vmap(function)(arrays) if is_jax(arrays) else in_turn(function, arrays)


@contextlib.contextmanager
def interruptible(check: Callable[[], object]) -> Iterator[None]:
    """Let this thread's loops in NumPy call ``check`` before each turn. It may raise."""
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)
