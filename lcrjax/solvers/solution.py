"""What every solver returns."""

from typing import Any, NamedTuple

import jax
from jax import Array

from lcrjax.core import State

#: A solve of fixed length counts as converged at this residual.
TOLERANCE = 1e-3


class Solution(NamedTuple):
    """The result of a solver. Fields other than ``x`` have one entry per problem.

    Attributes:
        x: The whole reconstruction, in the shape of ``y``. NaN for a problem with infinite data
            or a bad traced argument.
        iterations: The steps taken, those before a resumed ``state`` included.
        residual: In standard deviations of the data, the larger of two: the root mean square of
            ``x - z``, and a twentieth of the worst cell's estimated distance from the minimiser.
        converged: Whether the residual is at most ``tol``, or 0.001 without ``tol``. If not, raise
            ``iterations`` or pass ``state`` to go on.
        objective: The model's objective at ``x``.
        history: With ``history=True``, the objective after each step, along the last axis.
        state: Opaque; pass it as ``state=`` to resume.
        params: The weights in effect, defaults included, as keywords of the same solver.
    """

    x: Array
    iterations: Array
    residual: Array
    converged: Array
    objective: Array
    history: Array | None
    state: Any
    params: dict[str, Array]


jax.export.register_namedtuple_serialization(Solution, serialized_name="lcrjax.Solution")
jax.export.register_namedtuple_serialization(State, serialized_name="lcrjax.State")
