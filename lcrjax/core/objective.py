"""What the paper's models minimise, in the layout of a transform."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from lcrjax.core.loop import static
from lcrjax.core.proximal import magnitude
from lcrjax.core.transforms import Orthonormal, Transform


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """``Σ a·|c| + Σ b·|c|²/2 + η/2·Σ w·(x - y)²`` for a batch, with c the coefficients of x.

    Attributes:
        y: The data, packed, with zero in its gaps.
        seen: Where it is observed.
        weights: w, with 1 in the gaps; or None for 1 everywhere.
        l1: a at each coefficient, or None for 0.
        stiffness: The factors of b, so that no array of their product is kept; none for 0.
        eta: One for each problem.
        radius: In place of ``eta``, the constraint ``Σ w·(x - y)² ≤ radius²``.
        arrays: The traced arguments of a user's own transform.
    """

    y: Array
    seen: Array
    weights: Array | None
    l1: Array | None
    stiffness: tuple[Array, ...]
    eta: Array
    radius: Array | None
    transform: Transform = static()
    arrays: tuple[Array, ...] = ()

    @property
    def basis(self) -> Transform:
        """The transform, with its arrays."""
        own = self.transform
        return own.given(*self.arrays) if isinstance(own, Orthonormal) else own

    def value(self, x: Array) -> Array:
        """Return each problem's objective. Constraints add nothing."""
        transform = self.basis
        power = transform.power(transform.forward(x))
        terms = math.prod(self.stiffness, start=power / 2) if self.stiffness else 0
        terms += 0 if self.l1 is None else self.l1 * magnitude(power)
        penalty = transform.total(transform.multiplicity().astype(x.dtype) * terms)
        if self.radius is not None:
            return penalty
        squares = jnp.where(self.seen, x - self.y, 0) ** 2
        misfit = transform.total(squares if self.weights is None else self.weights * squares)
        copies = 2 ** sum(transform.flip)
        return penalty + jnp.where(jnp.isinf(self.eta), 0, self.eta) / 2 * copies * misfit
