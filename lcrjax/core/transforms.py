"""The change of basis in which the x-step is pointwise: its interface, and the FFT version."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lcrjax.core.kernels import response
from lcrjax.core.proximal import magnitude


class Layout:
    """Where the problems of a batch lie in an array. Layouts are static, and compare by value."""

    def __init__(self, shape: Sequence[int], batch_axis: int = 0) -> None:
        self.shape, self.batch_axis = tuple(shape), batch_axis

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.shape)

    def spread(self, values: Array, like: Array) -> Array:
        """Shape one value per problem so that it broadcasts against ``like``."""
        batch = self.batch_axis % like.ndim
        return lax.expand_dims(values, [i for i in range(like.ndim) if i != batch])

    def reduce(self, a: Array, keep: int = 0, *, largest: bool = False) -> Array:
        """Sum over all axes but ``keep``, or take the largest value."""
        axes = [i for i in range(a.ndim) if i != keep % a.ndim]
        if a.shape[keep] == 1:  # XLA sums slowly above a last axis of length 1
            a, axes = a.reshape(1, -1), [1]
        return a.max(axes) if largest else a.sum(axes)

    def total(self, a: Array) -> Array:
        """Sum each problem's cells, or its coefficients."""
        return self.reduce(a, self.batch_axis)

    def largest(self, a: Array) -> Array:
        """Return each problem's largest magnitude."""
        return self.reduce(abs(a), self.batch_axis, largest=True)

    def rms(self, a: Array) -> Array:
        """Return each problem's root mean square."""
        return magnitude(self.total(a**2) / float(math.prod(self.shape)))


class Transform(Layout, ABC):
    """The unitary DFT of a batch of arrays, each mirrored first along its flipped axes.

    No mirrored array is built: along a flipped axis, its DFT is a DCT-II up to a phase, and the
    model reads magnitudes only. An implementation picks its own layout of cells and order of
    coefficients. Everything else in ADMM is pointwise, so data is packed once, outside the loop.
    """

    def __init__(self, shape: Sequence[int], flip: Sequence[bool] | None = None) -> None:
        super().__init__(shape)
        self.flip = (False,) * len(shape) if flip is None else tuple(flip)
        #: The length of each axis after mirroring.
        self.periods = tuple(n * (1 + f) for n, f in zip(self.shape, self.flip, strict=True))
        #: The number of cells after mirroring.
        self.size = math.prod(self.periods)

    @abstractmethod
    def pack(self, a: Array) -> Array:
        """Rearrange ``(batch, *shape)`` into the layout that ``forward`` reads."""

    @abstractmethod
    def unpack(self, a: Array) -> Array:
        """Undo ``pack``."""

    @abstractmethod
    def forward(self, a: Array) -> Array:
        """Return the coefficients of a packed array."""

    @abstractmethod
    def inverse(self, c: Array) -> Array:
        """Undo ``forward``."""

    @abstractmethod
    def frequency(self, axis: int) -> Array:
        """Return each coefficient's frequency along ``axis``, in cycles per period."""

    @abstractmethod
    def multiplicity(self) -> Array:
        """Return how many coefficients of the full DFT each stored one stands for."""

    def filter(self, a: Array, gain: Callable[[Array], Array]) -> Array:
        """Scale each coefficient c by ``gain(c)``, and transform back."""
        c = self.forward(a)
        return self.inverse(times(c, gain(c)))

    def power(self, c: Array) -> Array:
        """Return the squared magnitudes, in a shape that broadcasts against ``c``."""
        return c.real**2 + c.imag**2 if jnp.iscomplexobj(c) else c**2

    def spectrum(self, taps: Array, axis: int = -1) -> Array:
        """Return ``|ℓ̂|²`` at each coefficient, for taps of shape ``(batch or 1, size)``."""
        k = self.frequency(axis)
        return response(jax.vmap(self.spread, (1, None))(taps, k), k, self.periods[axis])

    def arrange(self, table: Array) -> Array:
        """Return a table ``(batch or 1, *frequencies)`` at each coefficient."""
        index = []
        for axis, (n, period) in enumerate(zip(table.shape[1:], self.periods, strict=True)):
            k = self.frequency(axis)
            index.append(jnp.minimum(k, period - k) if n > 1 else 0 * k[(slice(1),) * k.ndim])
        return table[self.spread(jnp.arange(table.shape[0]), index[0]), *index]


class Fourier(Transform):
    """The transform by XLA's real FFT, for any shape and device.

    Args:
        shape: The coupled axes of one problem.
        flip: Whether to mirror each of them. By default, none.
    """

    def pack(self, a: Array) -> Array:
        for axis in self._axes(flipped=True):
            a = interleaved_to_halves(a, axis)
        return a

    def unpack(self, a: Array) -> Array:
        for axis in self._axes(flipped=True):
            a = halves_to_interleaved(a, axis)
        return a

    def forward(self, a: Array) -> Array:
        for axis in self._axes(flipped=True):
            a = cosine(a.swapaxes(axis, -1)).swapaxes(axis, -1)
        if periodic := self._axes(flipped=False):
            a = self._periodic(a, periodic)
        return times(a, self.size**-0.5)

    def inverse(self, c: Array) -> Array:
        c = times(c, self.size**0.5)
        if periodic := self._axes(flipped=False):
            c = self._inverse_periodic(c, periodic)
        for axis in self._axes(flipped=True):
            c = inverse_cosine(c.swapaxes(axis, -1)).swapaxes(axis, -1)
        return c

    def frequency(self, axis: int) -> Array:
        axis %= len(self.shape)
        n = self.shape[axis]
        k = lax.iota(jnp.int32, n // 2 + 1 if self._halved(axis) else n)
        return k.reshape([-1 if i == axis + 1 else 1 for i in range(len(self.shape) + 1)])

    def multiplicity(self) -> Array:
        count = jnp.ones((), jnp.int8)
        for axis, period in enumerate(self.periods):
            if self.flip[axis] or self._halved(axis):
                k = self.frequency(axis)
                count = jnp.where((k == 0) | (2 * k == period), count, 2 * count)
        return count

    def _axes(self, *, flipped: bool) -> list[int]:
        return [axis + 1 for axis, flip in enumerate(self.flip) if flip == flipped]

    def _halved(self, axis: int) -> bool:
        return self._axes(flipped=False)[-1:] == [axis + 1]

    def _periodic(self, a: Array, axes: list[int]) -> Array:
        a = jnp.fft.rfftn(a, axes=axes[-3:])  # XLA takes three axes at a time
        for axis in axes[:-3]:
            a = jnp.fft.fft(a, axis=axis)
        return a

    def _inverse_periodic(self, c: Array, axes: list[int]) -> Array:
        for axis in axes[:-3]:
            c = jnp.fft.ifft(c, axis=axis)
        return jnp.fft.irfftn(c, [self.shape[i - 1] for i in axes[-3:]], axes[-3:])


class Orthonormal(Fourier):
    """A user's own transform of one problem. Its transpose is its inverse."""

    def __init__(
        self, shape: Sequence[int], function: Callable[..., Array], *arrays: Array
    ) -> None:
        super().__init__(shape)
        self._function, self._arrays = function, arrays

    def given(self, *arrays: Array) -> "Orthonormal":
        """Return the same, with these as the function's further arguments."""
        return Orthonormal(self.shape, self._function, *arrays)

    def forward(self, a: Array) -> Array:
        return jax.vmap(lambda one: self._function(one, *self._arrays))(a)

    def inverse(self, c: Array) -> Array:
        zeros = jnp.zeros((c.shape[0], *self.shape), c.real.dtype)
        return jax.vjp(self.forward, zeros)[1](c.conj())[0]

    def multiplicity(self) -> Array:
        return jnp.ones((), jnp.int8)

    def arrange(self, table: Array) -> Array:
        return table


def times(c: Array, gain: Array | float) -> Array:
    """Scale coefficients by real numbers, without the cost of a complex product."""
    return lax.complex(c.real * gain, c.imag * gain) if jnp.iscomplexobj(c) else c * gain


def interleaved_to_halves(a: Array, axis: int) -> Array:
    """Put the even cells first and the odd ones after them, reversed (Makhoul's order).

    In this order a DCT-II is a real DFT of the same length times a phase.
    """
    n = a.shape[axis]
    if n == 1:
        return a
    even, odd = (lax.slice_in_dim(a, start, n, 2, axis) for start in (0, 1))
    return jnp.concatenate([even, jnp.flip(odd, axis)], axis)


def halves_to_interleaved(a: Array, axis: int) -> Array:
    """Undo ``interleaved_to_halves``."""
    n = a.shape[axis]
    t = lax.iota(jnp.int32, n)
    return jnp.take(a, jnp.where(t % 2 == 1, n - 1 - t // 2, t // 2), axis, mode="clip")


def _phase(a: Array, n: int) -> Array:
    phase = np.exp(-0.5j * np.pi * np.arange(n // 2 + 1) / n)
    phase = phase.astype(np.result_type(a.dtype, np.complex64))
    return jnp.asarray(phase.reshape((1,) * (a.ndim - 1) + (-1,)))


def cosine(a: Array) -> Array:
    """Return the unnormalised DCT-II along the last axis, of cells in Makhoul's order."""
    n = a.shape[-1]
    w = 2 * _phase(a, n) * jnp.fft.rfft(a)
    return jnp.concatenate([w.real, -w.imag[..., 1 : (n + 1) // 2][..., ::-1]], -1)


def inverse_cosine(c: Array) -> Array:
    """Undo ``cosine``."""
    n = c.shape[-1]
    high = jnp.concatenate([jnp.zeros_like(c[..., :1]), c[..., (n + 1) // 2 :][..., ::-1]], -1)
    return jnp.fft.irfft(lax.complex(c[..., : n // 2 + 1], -high) * (_phase(c, n).conj() / 2), n)
