"""``make_solver``: a user's own transform and penalty as a full solver."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lcrjax.core.loop import static
from lcrjax.core.transforms import Orthonormal, Transform
from lcrjax.core.xp import is_traced
from lcrjax.solvers import arguments as check
from lcrjax.solvers.penalties import Terms
from lcrjax.solvers.posing import Options, Posing
from lcrjax.solvers.problem import Problem
from lcrjax.solvers.scaling import Scaled, sanitise
from lcrjax.solvers.solution import Solution
from lcrjax.solvers.solver import Solver
from lcrjax.solvers.trees import flatten, is_tree, nest


def make_solver(
    penalty: Callable[..., tuple[ArrayLike, ArrayLike]],
    params: Any = None,
    *,
    transform: Callable[..., Array] | None = None,
    ndim: int = 1,
    centre: bool = True,
) -> Callable[..., Solution]:
    """Return a solver of ``min Σ a·|c| + Σ b·|c|²/2 + η/2·Σ w·(x - y)²``, c being x's coefficients.

    x and y count in standard deviations from the mean of each problem's observations, so a, b and η
    have no unit, and the data's level does not matter.
    The solver takes its ``params`` and the keywords of ``circnnm``; ``eta`` is 100 by default. It
    works with ``jit``, ``vmap``, ``grad``, ``tune``, ``parallel`` and ``impute``.

    Args:
        penalty: Returns ``(a, b)`` for one problem, each a number or one per coefficient. Values
            below 0 count as 0. It gets the coefficients' indices, one array for each of their axes,
            and then the parameters as keywords. The DFT's indices are the frequencies from 0 to
            n/2, in cycles per n steps; the flip doubles n.
        params: The default of each parameter, by name: a number, an array or a pytree of those. A
            call may give one of the same shape, or one for each problem. Any other pytree is one
            parameter, named ``params``.
        transform: A linear, orthonormal function from one problem's cells to its coefficients. By
            default, the unitary DFT. It gets as keywords the parameters that it requires, and those
            that ``penalty`` does not take. All problems share those.
        ndim: How many trailing axes are one problem.
        centre: False leaves the mean in the data, as the paper's models do.

    >>> solver = make_solver(lambda k, slope: (slope * k, 0), {"slope": 0.1})
    >>> round(float(solver([1.0, 2.0, float("nan"), 4.0, 5.0], flip=True).x[2]))
    3
    """
    for name, function in (("penalty", penalty), ("transform", transform or penalty)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}.")
    given = params if isinstance(params, Mapping) else {} if params is None else {"params": params}
    defaults = nest({name: check.real_array(name, a) for name, a in flatten(given).items()}, given)
    if taken := sorted(defaults.keys() & {"y", *Options.__annotations__}):
        raise ValueError(f"Every solver has the keyword {taken[0]!r}. Give yours another name.")
    return _Made(penalty, defaults, transform, check.count("ndim", ndim, 1), bool(centre))


def is_unitless(model: Any) -> bool:
    """Say whether a solver comes from ``make_solver``, whose weights suit data of any size."""
    return isinstance(functools.partial(model).func, _Made)


def flat_twin(model: Any) -> tuple[Any, dict[str, Any]]:
    """Return a solver that reports its pytrees' arrays by their flat names, and those pytrees."""
    whole = functools.partial(model)
    if not isinstance(whole.func, _Made) or not whole.func.trees:
        return model, {}
    return functools.partial(
        whole.func.flat, *whole.args, **flatten(whole.keywords)
    ), whole.func.trees


class _Made(Solver):
    def __init__(
        self,
        penalty: Any,
        defaults: dict[str, Any],
        transform: Any,
        ndim: int,
        centre: bool = True,
        nested: bool = True,
    ) -> None:
        flat, (own, shared) = flatten(defaults), _takers(penalty, transform, defaults)
        self.trees = {name: a for name, a in defaults.items() if nested and is_tree(a)}
        self._arguments = penalty, defaults, transform, ndim, centre, nested
        self.flat = _Made(*self._arguments[:5], False) if self.trees else self

        known: dict[Any, Any] = {}

        def weigh(indices: tuple[Array, ...], params: dict[str, Array]) -> Any:
            params = nest(params, defaults)
            return penalty(*indices, **{name: params[name] for name in own})

        def rotate(x: Array, params: dict[str, Array]) -> Array:
            return transform(x, **nest(params, {name: defaults[name] for name in shared}))

        def recipe(y: ArrayLike, **options: Any) -> Problem:
            posing = Posing(y, ndim, options)
            (shape, flip), dtype, lead = posing.axes, posing.y.dtype, posing.lead
            values = flatten({k: a for k, a in options.items() if k.partition("/")[0] in defaults})
            if unknown := sorted(k for k, a in values.items() if k not in flat and a is not None):
                raise ValueError(f"{unknown[0]} is not among the parameters {', '.join(flat)}.")
            given = {
                k: _read(k, values.get(k), default, lead, dtype) for k, default in flat.items()
            }
            like = {k: np.zeros(a.shape, dtype) for k, a in flat.items()}

            def for_all(arrays: Any) -> tuple[Array, ...]:
                return tuple(a.reshape((1,) * len(lead) + a.shape) for a in arrays)

            sizes, function, arrays = (
                tuple(n * (1 + f) // 2 + 1 for n, f in zip(shape, flip, strict=True)),
                None,
                [],
            )
            if transform is not None:
                if any(flip):
                    raise ValueError("flip belongs to the DFT. Mirror inside your own transform.")
                names = [k for k in flat if k.partition("/")[0] in shared]
                if each := [k for k in names if given[k].size != flat[k].size]:
                    raise ValueError(
                        f"{each[0]} belongs to the transform, so all problems share it."
                    )
                first = np.zeros(shape, dtype), {k: like[k] for k in names}
                function, closed, found = _opened(rotate, first, known)
                sizes = found.shape
                arrays = [*(given[k].reshape(flat[k].shape) for k in sorted(names)), *closed]
                if not is_traced(arrays):
                    _check_orthonormal(function, shape, arrays)
            indices = np.ix_(*(np.arange(n, dtype=dtype) for n in sizes))
            weights, closed, _ = _opened(weigh, (indices, like), known)
            problem = posing.problem(_Custom(given, for_all(closed), weights, sizes))
            return dataclasses.replace(
                problem, transform=function, arrays=for_all(arrays), centred=centre
            )

        recipe.__name__ = getattr(penalty, "__name__", "solver")
        recipe.__doc__ = penalty.__doc__
        super().__init__(recipe, (*(defaults | flat), *Options.__annotations__))

    def run(self, batch: Any, *where: Any, **more: Any) -> Solution:
        solution = super().run(batch, *where, **more)
        return solution._replace(params=nest(solution.params, self.trees))

    def __reduce__(self) -> Any:
        return _Made, self._arguments


def _takers(penalty: Any, transform: Any, names: Any) -> tuple[list[str], list[str]]:
    """Return the parameters of the penalty, and those of the transform."""
    if transform is None or not names:
        return list(names), []
    first, second = (inspect.signature(f).parameters for f in (penalty, transform))
    takes_all = any(p.kind == p.VAR_KEYWORD for p in first.values())
    own = [name for name in names if takes_all or name in first]
    required = [name for name, p in list(second.items())[1:] if p.default is p.empty]
    return own, [name for name in names if name not in own or name in required]


def _read(name: str, value: Any, default: Any, lead: tuple[int, ...], dtype: Any) -> Any:
    value = default if value is None else value
    if np.shape(value)[max(np.ndim(value) - default.ndim, 0) :] != default.shape:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but its default has {default.shape}. "
            "Pass one such for all problems, or one for each."
        )
    return check.weight(name, value, check.FINITE, lead, dtype, default.ndim)


class _Flat(NamedTuple):
    """A function that closes over nothing traced, with its pytree of arguments taken apart."""

    function: Callable[..., Any]
    structure: Any

    def __call__(self, *leaves: Array) -> Any:
        return self.function(*self.structure.unflatten(leaves))


def _opened(function: Callable[..., Any], like: tuple, known: dict) -> tuple[Any, list[Array], Any]:
    """Return a function of the arguments' leaves, and then of the traced values it closed over.

    Left inside, those would escape their trace in the solver's own ``jit`` and derivative. The
    result's shapes come third. ``known`` keeps those of the functions that close over none.
    """
    leaves, structure = jax.tree.flatten(like)
    flat = _Flat(function, structure)
    if (key := (flat, *((a.shape, a.dtype) for a in leaves))) in known:
        return flat, [], known[key]
    traced, result = jax.make_jaxpr(lambda *a: flat(*a), return_shape=True)(*leaves)
    if not is_traced(traced.consts):
        return flat, [], known.setdefault(key, result)
    program, count = traced.jaxpr, len(leaves)

    def opened(*arrays: Array) -> Any:
        found = jax.core.eval_jaxpr(program, arrays[count:], *arrays[:count])
        return jax.tree.unflatten(jax.tree.structure(result), found)

    return opened, [jnp.asarray(a) for a in traced.consts], result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Custom:
    params: dict[str, Array]
    closed: tuple[Array, ...]
    function: Callable[..., Any] = static()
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
        found = self.function(*indices, *jax.tree.leaves(params), *(a[0] for a in self.closed))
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


def _check_orthonormal(
    function: Callable[..., Array], shape: tuple[int, ...], arrays: list
) -> None:
    """With any other transform, x would be silently wrong."""
    transform = Orthonormal(shape, function, *arrays)
    x = np.random.default_rng(0).normal(size=(1, *shape)).astype(np.float32)
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        c = transform.forward(jnp.asarray(x))
        if not np.allclose(transform.inverse(c), x, atol=0.05):
            raise ValueError(
                "transform is not linear and orthonormal: its transpose does not undo it. "
                'An FFT or a DCT needs norm="ortho".'
            )
