"""What a backend needs to know of the problems that it runs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from lcrjax.core.loop import Method, Outcome, Schedule
from lcrjax.core.transforms import Transform

Tree = TypeVar("Tree")
#: Takes a share of the work that has just been done.
Tick = Callable[[float], object]


class Cells(NamedTuple):
    """The arrays that have a value for each cell, or broadcast to that. Any but ``y`` may be None.

    Attributes:
        y: The data, with NaN in its gaps.
        observed: False in more gaps.
        weights: The confidence in each cell.
        v: The iterate of an earlier solution.
    """

    y: Any
    observed: Any = None
    weights: Any = None
    v: Any = None


class Grid(NamedTuple):
    """The axes of one problem's DFT, and whether each is flipped."""

    shape: tuple[int, ...]
    flip: tuple[bool, ...]


class Batch(Protocol):
    """Independent problems, as a dataclass that is a pytree.

    Every array begins with the batch's axes, each of which it may share with a length of 1. A
    backend cuts the batch into flat ones, with one such axis, and picks a transform for each.
    """

    @property
    def cells(self) -> Cells: ...

    @property
    def ndim(self) -> int:
        """The number of trailing axes of ``cells`` in one problem."""

    @property
    def grid(self) -> Grid | None:
        """The DFT that ``solve`` wants, or None if it brings a transform of its own."""

    def solve(self, transform: Transform | None) -> Any:
        """Return a solution of a flat batch."""


class Staged(Batch, Protocol):
    """A batch with a ``grid``, whose steps the host can also run itself."""

    @property
    def schedule(self) -> Schedule: ...

    def start(self, transform: Transform) -> tuple[Method, Outcome, jax.Array, Any]:
        """Return the arguments of the loop (method, start and target), and notes for ``finish``."""

    def finish(self, method: Any, end: Outcome, notes: Any) -> Any:
        """Return what ``solve`` would."""


def leading(batch: Batch) -> tuple[int, ...]:
    """Return the batch's axes."""
    return batch.cells.y.shape[: -batch.ndim]


def with_mapped_axis(batch: Any, mapped: Any, size: int) -> Any:
    """Return a batch whose first axis is that of a ``vmap``, which only ``mapped`` arrays have."""
    batch = jax.tree.map(lambda a, has: a if has else a[None], batch, mapped)
    y = jax.numpy.broadcast_to(batch.cells.y, (size, *batch.cells.y.shape[1:]))
    return dataclasses.replace(batch, cells=batch.cells._replace(y=y))


def flatten(tree: Tree, lead: tuple[int, ...]) -> Tree:
    """Join these first axes of each array into one, of length 1 if all problems share it."""

    def flat(a: Any) -> Any:
        own = a.shape[len(lead) :]
        if all(n == 1 for n in a.shape[: len(lead)]):
            return a.reshape(1, *own)
        return a.__array_namespace__().broadcast_to(a, lead + own).reshape(-1, *own)

    return jax.tree.map(flat, tree)


def unflatten(tree: Tree, lead: tuple[int, ...]) -> Tree:
    """Restore the batch's axes in a solution."""
    return jax.tree.map(lambda a: a.reshape((*lead, *a.shape[1:])), tree)
