"""``make_solver``: a user's own transform and penalty as a full solver."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lcrjax.core.loop import static
from lcrjax.core.transforms import Orthonormal, Transform
from lcrjax.solvers import arguments as check
from lcrjax.solvers.penalties import Terms
from lcrjax.solvers.posing import Options, Posing
from lcrjax.solvers.problem import Problem
from lcrjax.solvers.scaling import Scaled, sanitise
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.solver import Solver


def make_solver(
    penalty: Callable[..., tuple[ArrayLike, ArrayLike]],
    params: Mapping[str, ArrayLike] | None = None,
    *,
    transform: Callable[[Array], Array] | None = None,
    ndim: int = 1,
) -> Callable[..., Solution]:
    """Return a solver of ``min Σ a·|c| + Σ b·|c|²/2 + η/2·Σ w·(x - y)²``, c being x's coefficients.

    x and y count in standard deviations of each problem's observations, so a, b and η have no unit.
    The solver takes its ``params`` and the keywords of ``circnnm``; ``eta`` is 100 by default. It
    works with ``jit``, ``vmap``, ``grad``, ``tune``, ``parallel`` and ``impute``.

    Args:
        penalty: Returns ``(a, b)`` for one problem, each a number or one per coefficient. Values
            below 0 count as 0. It gets the coefficients' indices, one array for each of their axes,
            and then the parameters as keywords. The DFT's indices are the frequencies from 0 to
            n/2, in cycles per n steps; the flip doubles n.
        params: The default of each parameter: a number or an array. A call may give one of the same
            shape, or one for each problem.
        transform: A linear, orthonormal function from one problem's cells to its coefficients. By
            default, the unitary DFT.
        ndim: How many trailing axes are one problem.

    >>> solver = make_solver(lambda k, slope: (slope * k, 0), {"slope": 0.1})
    >>> round(float(solver([1.0, 2.0, float("nan"), 4.0, 5.0], flip=True).x[2]))
    3
    """
    for name, function in (("penalty", penalty), ("transform", transform or penalty)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}.")
    defaults = {name: check.real_array(name, a) for name, a in (params or {}).items()}
    if taken := sorted(defaults.keys() & {"y", *Options.__annotations__}):
        raise ValueError(f"Every solver has the keyword {taken[0]!r}. Give yours another name.")
    return _Made(penalty, defaults, transform, check.count("ndim", ndim, 1))


def is_unitless(model: Any) -> bool:
    """Say whether a solver comes from ``make_solver``, whose weights suit data of any size."""
    return isinstance(functools.partial(model).func, _Made)


class _Made(Solver):
    def __init__(self, penalty: Any, defaults: dict[str, Any], transform: Any, ndim: int) -> None:
        def recipe(y: ArrayLike, **options: Any) -> Problem:
            posing = Posing(y, ndim, options)
            (shape, flip), dtype = posing.axes, posing.y.dtype
            if transform is None:
                sizes = tuple(n * (1 + f) // 2 + 1 for n, f in zip(shape, flip, strict=True))
            elif any(flip):
                raise ValueError("flip belongs to the DFT. Mirror inside your own transform.")
            else:
                sizes = _coefficients(transform, shape)
            given = {}
            for name, default in defaults.items():
                value = default if options.get(name) is None else options[name]
                own = np.shape(value)[max(np.ndim(value) - default.ndim, 0) :]
                if own != default.shape:
                    raise ValueError(
                        f"{name} has shape {np.shape(value)}, but its default has {default.shape}. "
                        "Pass one such for all problems, or one for each."
                    )
                given[name] = check.weight(name, value, check.FINITE, posing.lead, dtype, len(own))
            return posing.problem(_Custom(given, penalty, sizes), transform)

        recipe.__name__ = getattr(penalty, "__name__", "solver")
        recipe.__doc__ = penalty.__doc__
        super().__init__(recipe, (*defaults, *Options.__annotations__))
        self._arguments = penalty, defaults, transform, ndim

    def __reduce__(self) -> Any:
        return _Made, self._arguments


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Custom:
    params: dict[str, Array]
    function: Callable[..., tuple[ArrayLike, ArrayLike]] = static()
    sizes: tuple[int, ...] = static()

    def terms(self, data: Scaled, transform: Transform) -> Terms:
        params, valid = {}, data.valid
        for name, value in self.params.items():
            params[name], good = sanitise(value, check.FINITE)
            valid &= good
        own = {name: a for name, a in params.items() if a.shape[0] != 1}
        shared = {name: a[0] for name, a in params.items() if name not in own}
        tables = jax.vmap(
            lambda own: self._tables(shared | own, data.y.dtype),
            axis_size=data.y.shape[0] if own else 1,
        )(own)
        (a, good_a), (b, good_b) = (sanitise(table, check.FINITE) for table in tables)
        a, b = jnp.maximum(a, 0), jnp.maximum(b, 0)
        root, axes = math.sqrt(transform.size), range(1, a.ndim)
        scale, stiffness = root / data.std, transform.arrange(b)
        return Terms(
            l1=root * transform.arrange(a),
            stiffness=(transform.spread(scale, stiffness), stiffness),
            mean_l1=a.mean(axes),
            mean_stiffness=scale * b.mean(axes),
            scale=scale,
            worth=1 / (root * data.std),
            params=params,
            valid=valid & good_a & good_b,
        )

    def _tables(self, params: dict[str, Array], dtype: Any) -> list[Array]:
        indices = jnp.ix_(*(jnp.arange(n, dtype=dtype) for n in self.sizes))
        found = self.function(*indices, **params)
        if not isinstance(found, tuple) or len(found) != 2:
            raise TypeError("penalty must return a pair (a, b). Use 0 for a term that it lacks.")
        tables = [jnp.asarray(table, dtype) for table in found]
        for table in tables:
            if not check.fits(table.shape, self.sizes):
                raise ValueError(
                    f"penalty returned the shape {table.shape}, but the coefficients have "
                    f"{self.sizes}. Return a number, or one for each coefficient."
                )
        return [a.reshape((1,) * (len(self.sizes) - a.ndim) + a.shape) for a in tables]


@functools.lru_cache(64)
def _coefficients(function: Callable[[Array], Array], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return their shape. With a transform that is not orthonormal, x would be silently wrong."""
    transform = Orthonormal(shape, function)
    x = np.random.default_rng(0).normal(size=(1, *shape)).astype(np.float32)
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        c = transform.forward(jnp.asarray(x))
        if not np.allclose(transform.inverse(c), x, atol=0.05):
            raise ValueError(
                "transform is not linear and orthonormal: its transpose does not undo it. "
                'An FFT or a DCT needs norm="ortho".'
            )
    return c.shape[1:]
