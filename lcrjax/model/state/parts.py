"""What the parts of a model have in common: named axes, by which one walk serves them all.

A ``series`` is one of the user's. A ``row`` is what the model sees: each series, and after those
the cosine of each angle. The rows of a ``group`` are its ``member``s.
"""

import functools
import json
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import numpy as np

from lcrjax.core import xp
from lcrjax.core.rows import take_rows, to_rows

Part = TypeVar("Part")

_STATIC: set[type] = set()


class Axes(NamedTuple):
    """The annotation of a part's array.

    Attributes:
        names: Its axes, parted by spaces. A number is a size.
        dtype: Its type, if that is not the model's floating-point type.
        blank: The value that says nothing, which a new series gets.
    """

    names: str
    dtype: Any = None
    blank: Any = 0

    def full(self, sizes: Mapping[str, int], dtype: Any) -> np.ndarray:
        """Return a blank array. An axis that has size None is left out."""
        shape = (int(name) if name.isdigit() else sizes[name] for name in self.names.split())
        value = np.array(self.blank, self.dtype or dtype)
        return np.broadcast_to(value, [n for n in shape if n is not None])


def part(kind: type[Part]) -> type[Part]:
    """Make a named tuple of annotated arrays known to ``jax.export``."""
    return jax.export.register_namedtuple_serialization(
        kind, serialized_name=f"lcrjax.{kind.__name__}"
    )


def static(kind: type[Part]) -> type[Part]:
    """Make a named tuple of plain values a pytree without leaves, which is stored as JSON."""
    _STATIC.add(jax.tree_util.register_static(kind))
    return jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"lcrjax.{kind.__name__}",
        serialize_auxdata=lambda value: json.dumps(value._asdict()).encode(),
        deserialize_auxdata=lambda text: from_json(kind, json.loads(text)),
        from_children=lambda value, _: value,
    )


def from_json(kind: type[Part], fields: Mapping[str, Any]) -> Part:
    """Return a static part. JSON has turned its tuples into lists."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return kind(**{name: frozen(value) for name, value in fields.items()})


class Field(NamedTuple):
    """A part's field: an array with these ``Axes``, or another part of this type."""

    name: str
    kind: Any
    optional: bool

    @property
    def is_static(self) -> bool:
        """Whether it holds no array."""
        return not isinstance(self.kind, Axes) and self.kind in _STATIC


@functools.cache
def fields(kind: Any) -> tuple[Field, ...]:
    """Read a part's annotations."""

    def read(name: str, hint: Any) -> Field:
        optional = type(None) in typing.get_args(hint)
        hint = typing.get_args(hint)[0] if optional else hint
        is_array = typing.get_origin(hint) is Annotated
        return Field(name, hint.__metadata__[0] if is_array else hint, optional)

    return tuple(read(*pair) for pair in kind.__annotations__.items())


def walk(whole: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path and the value of each array and of each static part."""
    kind: Any = type(whole)
    for field in fields(kind):
        if (value := getattr(whole, field.name)) is None:
            continue
        if field.is_static or isinstance(field.kind, Axes):
            yield prefix + field.name, value
        else:
            yield from walk(value, f"{prefix}{field.name}/")


def map_axes(function: Callable[[Any, Axes], Any], whole: Part) -> Part:
    """Return a part with ``function`` of each array."""

    def mapped(field: Field) -> Any:
        if (value := getattr(whole, field.name)) is None or field.is_static:
            return value
        is_array = isinstance(field.kind, Axes)
        return function(value, field.kind) if is_array else map_axes(function, value)

    return type(whole)(**{field.name: mapped(field) for field in fields(type(whole))})  # type: ignore[arg-type]


def blank(kind: Callable[..., Part], dtype: Any, **sizes: Any) -> Part:
    """Return a part of arrays that knows nothing, without its optional fields."""
    own = {f.name: None if f.optional else f.kind.full(sizes, dtype) for f in fields(kind)}
    return kind(**own)


def of_group(whole: Part, index: Any, members: Any) -> Part:
    """Return one group's share of a part, whose rows are then its members."""

    def share(a: Any, axes: Axes) -> Any:
        if axes.names.startswith("row"):
            return take_rows(a, members, axes.blank)
        return xp.take(a, index, 0) if axes.names.startswith("group") else a

    return map_axes(share, whole)


def by_owner(share: Part) -> tuple[Part, Part]:
    """Part one group's share into the arrays of its members, and its own. The others are None."""
    rows = map_axes(lambda a, axes: a if axes.names.startswith("row") else None, share)
    return rows, map_axes(lambda a, axes: None if axes.names.startswith("row") else a, share)


def joined(rows: Part, groups: Part, members: Any) -> Part:
    """Undo ``by_owner`` for all groups. A row that is in none is blank."""

    def own(a: Any, axes: Axes) -> Any:
        placed = to_rows(np.ones(members.shape, bool), members, len(a), False)
        return xp.where(placed.reshape(-1, *[1] * (a.ndim - 1)), a, np.array(axes.blank, a.dtype))

    pairs = map_axes(own, rows), groups
    return jax.tree.map(lambda a, b: b if a is None else a, *pairs, is_leaf=lambda a: a is None)
