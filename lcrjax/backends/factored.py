"""The transform by matrix products: the fast path on a CPU for flipped axes and awkward lengths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from lcrjax.backends import stages
from lcrjax.core.transforms import Transform, halves_to_interleaved, interleaved_to_halves


class _Pass(NamedTuple):
    axis: int
    length: int
    real: bool
    cosine: bool
    stages: stages.Stages

    @property
    def outputs(self) -> int:
        """The length of this axis afterwards: cosine coefficients stand alone, others in pairs."""
        return len(self.stages.frequency) * (1 + self.cosine)


class Factored(Transform):
    """Transform one axis at a time while it leads, with the batch last.

    Flipped axes go first, since they keep the data real. Coefficients have the axes
    ``(last pass, real and imaginary part, earlier passes..., batch)``.
    """

    def __init__(self, shape: Sequence[int], flip: Sequence[bool], dtype: DTypeLike) -> None:
        super().__init__(shape, flip)
        self.batch_axis, self._dtype = -1, np.dtype(dtype)

    @property
    def _passes(self) -> list[_Pass]:
        shape, flip = self.shape, self.flip
        return [
            _Pass(i, shape[i], real, flip[i], stages.plan(shape[i], real, flip[i], self._dtype))
            for i, real in _order(shape, flip)
        ]

    @staticmethod
    def cost(shape: Sequence[int], flip: Sequence[bool]) -> float:
        """Return the multiply-adds per cell of one transform."""
        return sum(stages.factorise(shape[i], real)[0] for i, real in _order(shape, flip))

    def pack(self, a: Array) -> Array:
        a = a.transpose(*(p.axis + 1 for p in self._passes), 0)
        for place, p in enumerate(self._passes):
            a = interleaved_to_halves(a, place) if p.cosine else a
        return a

    def unpack(self, a: Array) -> Array:
        for place, p in enumerate(self._passes):
            a = halves_to_interleaved(a, place) if p.cosine else a
        return a.transpose(np.argsort([*(p.axis + 1 for p in self._passes), 0]))

    def forward(self, a: Array) -> Array:
        batch = a.shape[-1]
        for p in self._passes[:-1]:
            a = stages.apply(p.stages.forward, a).reshape(p.outputs, -1, batch).swapaxes(0, 1)
        *earlier, last = self._passes
        a = stages.apply(last.stages.forward, a)
        return a.reshape(-1, 2, *(p.outputs for p in earlier), batch)

    def inverse(self, c: Array) -> Array:
        batch = c.shape[-1]
        c = stages.apply(self._passes[-1].stages.inverse, c)
        for p in self._passes[-2::-1]:
            c = stages.apply(p.stages.inverse, c.reshape(-1, p.outputs, batch).swapaxes(0, 1))
        return c.reshape(*(p.length for p in self._passes), batch)

    def power(self, c: Array) -> Array:
        return c**2 if all(self.flip) else c[:, :1] ** 2 + c[:, 1:] ** 2

    def frequency(self, axis: int) -> Array:
        place, p = next(q for q in enumerate(self._passes) if q[1].axis == axis % len(self.shape))
        k = p.stages.frequency[:, None]
        return self._place(np.hstack([k, p.length - k]) if p.cosine else k, place)

    def multiplicity(self) -> Array:
        counts = (
            self._place(p.stages.multiplicity[:, None].repeat(1 + p.cosine, 1), place)
            for place, p in enumerate(self._passes)
        )
        return jnp.asarray(math.prod(counts))

    def _place(self, values: np.ndarray, place: int) -> Array:
        """Lay ``(outputs, 1 or 2)`` along the coefficient axes of a pass."""
        shape = [1] * (len(self._passes) + 2)
        if place == len(self._passes) - 1:
            shape[:2] = values.shape
        else:
            shape[place + 2] = values.size
        return _opaque(values.reshape(shape))


def _order(shape: Sequence[int], flip: Sequence[bool]) -> list[tuple[int, bool]]:
    """Return each pass's axis and whether its input is still real."""
    axes = sorted(range(len(shape)), key=lambda i: (not flip[i], -shape[i]))
    return [(axis, place <= sum(flip)) for place, axis in enumerate(axes)]


def _opaque(values: np.ndarray) -> Array:
    """Hide a constant from XLA, whose compiler would evaluate every large array made from it."""
    return lax.optimization_barrier(jnp.asarray(values))
