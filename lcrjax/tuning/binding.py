"""A function with its keywords as a pytree, so that a repeated call finds its compiled program."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax

from lcrjax.core.loop import static
from lcrjax.core.xp import is_array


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
        traced = list(map(is_array, leaves))
        return cls(
            [a if own else None for a, own in zip(leaves, traced, strict=True)],
            tuple(None if own else a for a, own in zip(leaves, traced, strict=True)),
            structure,
        )

    def __call__(self, y: Any, **more: Any) -> Any:
        leaves = (b if a is None else a for a, b in zip(self.arrays, self.others, strict=True))
        function, args, keywords = self.structure.unflatten(leaves)
        return function(*args, y, **keywords | more)
