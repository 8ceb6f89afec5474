"""Gradient steps on a solver's keywords: fresh hold-outs to descend on, and others to judge by."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core.loop import static
from lcrjax.model.problem import Learned
from lcrjax.tuning.binding import Bound
from lcrjax.tuning.coordinates import KNOWN, TAPS, VECTORS, Params, moved, widened
from lcrjax.tuning.holdout import hold_out
from lcrjax.tuning.portions import rescale

# Small data gets several hold-outs for each step and for the validation, up to these many cells.
_STEP_CELLS, _MOST_DRAWS, _VALIDATION_CELLS, _MOST_VALIDATIONS = 2**15, 8, 2**17, 16
# The first rate is high enough to travel from a far start.
_RATE = 0.5
# A plateau is so many steps in which the validation loss has not fallen by this share.
_PATIENCE, _GAIN = 10, 0.003
# Each cuts the rate by this factor, and the last of so many ends the descent.
_CUT, _PLATEAUS = 0.4, 3
# A problem's own moves count this share of the shared ones, and lose this share in each step.
# More pull guards a sensor with few readings against chance, and hides real differences.
_OWN, _PULL = 0.5, 0.1
# Hold-outs of fewer cells are noisy. The rate is then halved, and shared taps lose this share of
# their move in each step.
_AMPLE, _TAP_PULL = 2**16, 0.08


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dataset:
    """Data to learn on.

    Attributes:
        model: The solver, with the keywords to start from.
        y: The data.
        hidden: The user's own hold-out, if there is one.
        growth: How much the weights grow from these rows to all.
    """

    model: Bound
    y: Array
    hidden: Array | None
    growth: float = static()


class _Trials(NamedTuple):
    """A data set's validation: its masks and first loss, and the states of a model that learns.

    Such a model would take too long to learn anew in each step. It descends on the first of two
    hold-outs, and is judged on the second.
    """

    hidden: Array
    state: Learned | None
    loss: Array


class _Pace(NamedTuple):
    """The last loss that was a clear gain, the steps since then, and the plateaus so far."""

    mark: Array
    waited: Array
    plateaus: Array

    def after(self, least: Array) -> "_Pace":
        gained = least < (1 - _GAIN) * self.mark
        waited = jnp.where(gained, 0, self.waited + 1)
        flat = (waited == _PATIENCE).astype(waited.dtype)
        return _Pace(jnp.where(gained, least, self.mark), waited % _PATIENCE, self.plateaus + flat)


class Progress(NamedTuple):
    """Where a descent stands.

    Attributes:
        trials: Those of each data set.
        first: The keywords that the model reported for the first data set.
        base: Where the moves start.
        moves: Those that all problems share, and each one's own.
        optimiser: Its state.
        best: The moves with the least validation loss so far.
        least: That loss, as a share of the first.
        pace: How that has fallen of late.
    """

    trials: list[_Trials]
    first: Params
    base: Params
    moves: tuple[Params, Params]
    optimiser: Any
    best: tuple[Params, Params]
    least: Array
    pace: _Pace

    @property
    def converged(self) -> Array:
        """Whether even the smallest steps have ceased to gain."""
        return self.pace.plateaus >= _PLATEAUS

    def params(self, moves: tuple[Params, Params]) -> Params:
        """Return the keywords after these moves."""
        shared, own = moves
        total = {k: a + _OWN * own[k] if k in own else a for k, a in shared.items()}
        return {name: moved(name, self.base[name], move) for name, move in total.items()}

    def first_loss(self) -> Array:
        """Return the validation loss at the start."""
        return jnp.stack([trials.loss for trials in self.trials]).mean()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Descent:
    """One setting for all of ``datasets``. ``tune`` describes the other fields."""

    datasets: list[Dataset]
    key: Array
    loss: Callable[[Array, Array], Array] | None = static()
    optimizer: Any = static()
    per_sensor: bool = static()

    @jax.jit
    def init(self) -> Progress:
        """Draw the validation, and solve it with the first keywords."""
        trials, firsts = [], []
        found: list[Params] = []
        for i, data in enumerate(self.datasets):
            shapes = jax.eval_shape(data.model, data.y)
            learns, lead = isinstance(shapes.state, Learned), shapes.converged.shape
            count = (
                2 if learns else min(max(_VALIDATION_CELLS // data.y.size, 1), _MOST_VALIDATIONS)
            )
            hidden = self._draw(i, 0, count)
            first = _solve_each(data.model, jnp.where(hidden, jnp.nan, data.y[None]), None)
            judged = slice(-1 if learns else 0, None)
            loss = self._error(data, first.x[judged], hidden[judged])
            trials.append(_Trials(hidden, first.state if learns else None, loss))
            firsts.append(rescale(jax.tree.map(lambda a: a[-1], first.params), data.growth))
            found.append({k: _by_problem(data, k, a, lead) for k, a in firsts[-1].items()})

        base, shared, own = {}, {}, {}
        shape = tuple(map(min, zip(*((1, *d.y.shape)[-2:] for d in self.datasets), strict=True)))
        for name, each in found[0].items():
            if each is None or self.per_sensor:
                base[name] = firsts[0][name]
            else:
                base[name] = jnp.median(jnp.concatenate([f[name] for f in found]), 0)
            base[name] = widened(name, base[name], shape)
            shared[name] = jnp.zeros_like(base[name])
            if each is not None and self.per_sensor and len(each) > 1:
                own[name] = shared[name]
                shared[name] = own[name][(slice(1),) * (own[name].ndim + 1 - each.ndim)]
        moves, one = (shared, own), jnp.ones_like(trials[0].loss)
        state, pace = self._optimiser().init(moves), _Pace(one, jnp.int32(0), jnp.int32(0))
        return Progress(trials, firsts[0], base, moves, state, moves, one, pace)

    @jax.jit
    def step(self, old: Progress, index: Array) -> tuple[Progress, Array]:
        """Validate the keywords, and move them. Also return their loss as a share of the first."""
        import optax

        fresh = [
            trials.hidden[:1] if trials.state else self._draw(i, index + 1, _draws(data.y))
            for i, (data, trials) in enumerate(zip(self.datasets, old.trials, strict=True))
        ]

        def loss(moves: tuple[Params, Params], judged: bool = False) -> Array:
            shares = []
            for data, trials, hidden in zip(self.datasets, old.trials, fresh, strict=True):
                pick = slice(-1, None) if judged else slice(1)
                state = trials.state and jax.tree.map(lambda a, pick=pick: a[pick], trials.state)
                if judged:
                    hidden = trials.hidden[pick] if state else trials.hidden
                solve = functools.partial(data.model, **rescale(old.params(moves), 1 / data.growth))
                train = jnp.where(hidden, jnp.nan, data.y[None])
                x = _solve_each(solve, train, state).x
                first = jnp.where(trials.loss == 0, 1, abs(trials.loss))
                shares.append(1 + (self._error(data, x, hidden) - trials.loss) / first)
            return jnp.stack(shares).mean()

        value, gradient = jax.value_and_grad(loss)(old.moves)
        given = self.datasets[0].hidden is not None
        share = value if given else loss(old.moves, judged=True)
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        updates, state = self._optimiser().update(
            gradient, old.optimiser, old.moves, value=value, grad=gradient, value_fn=loss
        )
        rate = _CUT ** old.pace.plateaus.astype(value.dtype)
        shared, own = optax.apply_updates(old.moves, jax.tree.map(lambda a: rate * a, updates))
        if self._scarce():
            shared = {k: (1 - _TAP_PULL) * a if k in TAPS else a for k, a in shared.items()}
        moves = shared, jax.tree.map(lambda a: (1 - _PULL) * a, own)
        best = _where(share < old.least, old.moves, old.best)
        least = jnp.fmin(share, old.least)
        pace = old.pace.after(least)
        # Keywords that the model cannot take have no gradient to lead back.
        moves = _where(jnp.isfinite(value) & (pace.plateaus == old.pace.plateaus), moves, best)
        return old._replace(moves=moves, optimiser=state, best=best, least=least, pace=pace), share

    def _draw(self, which: int, index: Array | int, count: int) -> Array:
        data = self.datasets[which]
        if data.hidden is not None:
            return (data.hidden & ~jnp.isnan(data.y))[None]
        key = jax.random.fold_in(self.key, index * len(self.datasets) + which)
        return lax.map(lambda key: hold_out(key, data.y), jax.random.split(key, count))

    def _error(self, data: Dataset, x: Array, hidden: Array) -> Array:
        """Return the mean loss, in which each series counts as much as it has real gaps."""
        weight, real = hidden.astype(x.dtype), x.dtype
        if data.hidden is None:
            gaps = jnp.isnan(data.y).mean(-1, real, keepdims=True)[None]
            weight *= (gaps + 0.1 * gaps.mean() + 1e-9) / (1.01 - gaps)
        x, truth = (jnp.where(hidden, a, 0) for a in (x, data.y[None]))
        cells = (x - truth) ** 2 if self.loss is None else jax.vmap(self.loss)(x, truth)
        return (cells * weight).sum() / jnp.where(hidden.any(), weight.sum(), 1)

    def _scarce(self) -> bool:
        return sum(data.y.size for data in self.datasets) < _AMPLE

    def _optimiser(self) -> Any:
        import optax  # here, since it takes as long to load as JAX does

        rate = _RATE / (1 + self._scarce())
        return optax.with_extra_args_support(self.optimizer or optax.adam(rate, 0.7, 0.8, 1e-12))


def _solve_each(model: Callable[..., Any], y: Array, state: Learned | None) -> Any:
    keywords = {"state": state} if state else {}
    if len(y) > 1:
        return jax.vmap(model)(y, **keywords)
    found = model(y[0], **jax.tree.map(lambda a: a[0], keywords))
    return jax.tree.map(lambda a: a[None], found)


def _draws(y: Array) -> int:
    return min(max(_STEP_CELLS // y.size, 1), _MOST_DRAWS)


def _by_problem(data: Dataset, name: str, value: Array, lead: tuple[int, ...]) -> Array | None:
    """Return a parameter with one axis for the problems, or None if they all share it."""
    each = value.shape[: len(lead)] == lead and value.ndim >= len(lead) + (name in VECTORS)
    if each and lead and name not in KNOWN:
        # A shared vector may happen to be as long as the batch. It would not follow another.
        try:
            twice = jax.eval_shape(lambda y: data.model(jnp.stack([y, y])), data.y).params[name]
            each = twice.ndim > value.ndim
        except (TypeError, ValueError):
            each = False
    return value.reshape(-1, *value.shape[len(lead) :]) if each else None


def _where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), a, b)
