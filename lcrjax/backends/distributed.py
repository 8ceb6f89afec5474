"""The transform of a problem whose first axis is split between devices."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core.transforms import Fourier, Transform


class Distributed(Transform):
    """Transform each device's own rows, swap rows for columns, and transform those.

    It runs inside ``shard_map``, on ``(batch, rows, ...)`` with the rows padded to an equal share
    for each device. Coefficients have the axes ``(batch, own columns, frequency across rows)``,
    where a column is one coefficient of a row. One ``all_to_all`` each way is all that moves.
    """

    def __init__(self, shape: Sequence[int], flip: Sequence[bool], axes: tuple[str, ...]) -> None:
        super().__init__(shape, flip)
        self._axes, self._devices = axes, lax.axis_size(axes)
        self._within = Fourier(self.shape[1:], self.flip[1:])
        self._across = Fourier(self.shape[:1], self.flip[:1])
        self._bins = tuple(
            jax.eval_shape(partial(self._within.frequency, i)).size for i in range(len(shape) - 1)
        )
        self._columns = math.prod(self._bins)
        #: Whether the columns are complex, and need all their frequencies.
        self._complex = not all(self.flip[1:])

    def pack(self, a: Array) -> Array:
        row = lax.axis_index(self._axes) * a.shape[1] + lax.broadcasted_iota(jnp.int32, a.shape, 1)
        return jnp.where(row < self.shape[0], _each(self._within.pack, a), jnp.zeros_like(a))

    def unpack(self, a: Array) -> Array:
        return _each(self._within.unpack, a)

    def forward(self, a: Array) -> Array:
        c = _each(self._within.forward, a).reshape(*a.shape[:2], -1)
        c = self._swap(c)[..., : self.shape[0]]
        if self._complex and not self.flip[0]:
            return jnp.fft.fft(c, norm="ortho")
        return self._by_parts(lambda p: self._across.forward(self._across.pack(p)), c)

    def inverse(self, c: Array) -> Array:
        if self._complex and not self.flip[0]:
            c = jnp.fft.ifft(c, norm="ortho")
        else:
            c = self._by_parts(lambda p: self._across.unpack(self._across.inverse(p)), c)
        c = self._swap(c)[..., : self._columns]
        return _each(self._within.inverse, c.reshape(*c.shape[:2], *self._bins))

    def frequency(self, axis: int) -> Array:
        if axis % len(self.shape):
            return self._own(self._within.frequency(axis % len(self.shape) - 1))
        if self._complex:
            return lax.broadcasted_iota(jnp.int32, (1, 1, self.shape[0]), 2)
        return self._across.frequency(0)[None]

    def multiplicity(self) -> Array:
        count = self._own(self._within.multiplicity())
        whole = self._complex and not self.flip[0]
        return count if whole else count * self._across.multiplicity()[None]

    def reduce(self, a: Array, keep: int = 0, *, largest: bool = False) -> Array:
        own = super().reduce(lax.stop_gradient(a) if largest else a, keep, largest=largest)
        return (lax.pmax if largest else lax.psum)(own, self._axes)

    def _swap(self, c: Array) -> Array:
        """Turn ``(batch, own part of a, all of b)`` into ``(batch, own part of b, all of a)``."""
        c = jnp.pad(c, [(0, 0), (0, 0), (0, -c.shape[2] % self._devices)])
        return lax.all_to_all(c.mT, self._axes, 1, 2, tiled=True)

    def _by_parts(self, function: Callable[[Array], Array], c: Array) -> Array:
        if self._complex:
            return lax.complex(_each(function, c.real), _each(function, c.imag))
        return _each(function, c)

    def _own(self, values: Array) -> Array:
        """Return this device's columns of something that varies with a row's coefficients."""
        flat = jnp.broadcast_to(values, (1, *self._bins)).ravel()
        shares = jnp.pad(flat, (0, -len(flat) % self._devices)).reshape(self._devices, 1, -1, 1)
        return shares[lax.axis_index(self._axes)]


def _each(function: Callable[[Array], Array], a: Array) -> Array:
    """Apply a function of a batch to the first two axes as one."""
    result = function(a.reshape(-1, *a.shape[2:]))
    return result.reshape(*a.shape[:2], *result.shape[1:])
