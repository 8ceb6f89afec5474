"""Parameters that are pytrees, and the flat names under which their arrays are tuned and saved."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def is_tree(value: Any) -> bool:
    """Say whether this holds several arrays. Nested lists that form one array do not."""
    if type(value) in (list, tuple):
        return any(map(is_tree, value)) or len(set(map(np.shape, value))) > 1
    return value is not None and not jax.tree_util.all_leaves([value])


def flatten(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return each array under a name such as ``net/layers/0``."""
    flat = {}
    for name, value in params.items():
        for path, leaf in jax.tree.leaves_with_path(value) if is_tree(value) else [((), value)]:
            flat["/".join([name, *(jax.tree_util.keystr((key,), simple=True) for key in path)])] = (
                leaf
            )
    return flat


def nest(flat: Mapping[str, Any], like: Mapping[str, Any]) -> dict[str, Any]:
    """Undo ``flatten`` for the pytrees in ``like``."""
    nested = dict(flat)
    for name, tree in like.items():
        if is_tree(tree):
            leaves = [nested.pop(key, leaf) for key, leaf in flatten({name: tree}).items()]
            nested[name] = jax.tree.unflatten(jax.tree.structure(tree), leaves)
    return nested
