"""A function with its keywords as a pytree, so that a repeated call finds its compiled program."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from lcrjax.core.loop import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bound:
    """``functools.partial``, but equal to another of the same parts. Its arrays are traced."""

    arrays: list[Any]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable[..., Any], keywords: Mapping[str, Any]) -> "Bound":
        """Bind these keywords, beside any that ``function`` has bound already."""
        whole = functools.partial(function, **keywords)
        inner = whole.func if isinstance(whole.func, Hashable) else functools.partial(whole.func)
        leaves, structure = jax.tree.flatten((inner, whole.args, whole.keywords))
        traced = [isinstance(a, jax.Array | np.ndarray) for a in leaves]
        return cls(
            [a if is_array else None for a, is_array in zip(leaves, traced, strict=True)],
            tuple(None if is_array else a for a, is_array in zip(leaves, traced, strict=True)),
            structure,
        )

    def __call__(self, y: Any, **more: Any) -> Any:
        leaves = (b if a is None else a for a, b in zip(self.arrays, self.others, strict=True))
        function, args, keywords = self.structure.unflatten(leaves)
        return function(*args, y, **keywords | more)
