"""``Model``: all that was said about a bank, and all that was learned from it."""

import dataclasses
from collections.abc import Mapping
from typing import Annotated, Any

import jax
import numpy as np

from lcrjax.core import xp
from lcrjax.core.xp import Array, Scalar
from lcrjax.model.donors.space import Space
from lcrjax.model.predictive.calibration import Calibration
from lcrjax.model.process.spectrum import Spectrum
from lcrjax.model.state.context import Context, Window
from lcrjax.model.state.health import Health
from lcrjax.model.state.kinds import LOW, Kinds
from lcrjax.model.state.labels import Labels
from lcrjax.model.state.parts import Axes
from lcrjax.model.state.settings import Settings, Weights
from lcrjax.model.terms.calendar import Calendar
from lcrjax.model.terms.effects import Effects
from lcrjax.model.terms.level import Level
from lcrjax.model.terms.scale import Scale
from lcrjax.model.terms.steps import Steps
from lcrjax.solvers import arguments as check

# So few steps take no time worth saving.
_CHEAP_CONTEXT = 168


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Model:
    """What ``fit`` was told and has learned, as a pytree that does not grow with the history.

    Pass it to ``fill``, ``draw``, ``interval``, ``surprise``, ``update``, ``impute`` or
    ``save_model``. The parts keep their names in later releases; the arrays in them may change.

    Attributes:
        steps: How many steps it has seen. ``fill`` places new data after them.
        kinds: What each series is, its bounds, the sums and the angles.
        scale: Each series' centre, spread and warp.
        effects: Those of covariates and holidays.
        calendar: The usual week, or None without a period.
        level: Each series' lasting steps and its annual cycle, or None likewise.
        spectrum: The groups of series, and the covariance of what the calendar leaves.
        space: The weights of neighbours and a road's waves, or None without positions or a graph.
        calibration: What held-out readings have shown of the errors.
        health: How well each series is known.
        context: The last seven days.
        labels: A table's names, step, zone and holidays, or None for an array.
        weights: The traced keywords of ``adaptive``.
        settings: The static ones.
        period: The steps in a day, or None if it has no calendar.
        wave_speed: Along a road, how far the strongest wave travels in a step, in the units of
            ``positions``; negative towards lower ones. None for any other model.
        params: The weights as a dict of floating-point arrays, in which any value is valid. An
            optimiser can train it.
    """

    steps: Annotated[Array, Axes("", np.int32)]
    kinds: Kinds
    scale: Scale
    effects: Effects
    calendar: Calendar | None
    level: Level | None
    spectrum: Spectrum
    space: Space | None
    calibration: Calibration
    health: Health
    context: Context
    labels: Labels | None
    weights: Weights
    settings: Settings

    @property
    def period(self) -> int | None:
        return self.settings.period

    @property
    def wave_speed(self) -> Any:
        speed = self.space.road.speed if self.space and self.space.road else None
        return None if speed is None else xp.plain(speed)

    @property
    def params(self) -> dict[str, Array]:
        return self.weights.unconstrained()

    def with_params(self, params: Mapping[str, Array]) -> "Model":
        """Return the same model with some or all ``params`` replaced. Its calibration stays."""
        if not isinstance(params, Mapping) or not params.keys() <= set(Weights._fields):
            raise TypeError(
                f"params must be a dict like model.params, with {', '.join(Weights._fields)}."
            )
        given, params = {}, self.params | dict(params)
        for name, old in self.weights._asdict().items():
            given[name] = check.real_array(name, params[name]).astype(old.dtype)
            if given[name].shape != old.shape:
                raise ValueError(
                    f"params[{name!r}] has shape {given[name].shape}, not {old.shape}."
                )
        return dataclasses.replace(self, weights=Weights.constrained(given))

    def __repr__(self) -> str:
        shape = getattr(self.kinds.signed, "shape", (None,))
        return f"Model(series={shape[-1]}, period={self.period}, steps={self.steps})"


jax.export.register_pytree_node_serialization(
    Model,
    serialized_name="lcrjax.Model",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
    from_children=lambda _, parts: Model(*parts),
)


def check_model(model: Any) -> None:
    """Refuse what is not one ``Model``."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model got a {type(model).__name__}. Pass the result of lcrjax.fit or load_model."
        )
    if shape := np.shape(model.steps):
        raise ValueError(
            f"model holds a batch of {shape[0]} models, as vmap of fit gives. Map this call too, "
            "as in jax.vmap(lcrjax.fill)(models, y), or pick one with jax.tree.map."
        )


def check_series(model: Model, shape: tuple[int, ...]) -> None:
    """Refuse an array that has not the model's number of series."""
    if np.prod(shape[:-1], dtype=int) != len(model.kinds.signed):
        raise ValueError(
            f"The data has shape {shape}, but the model has {len(model.kinds.signed)} series. Pass "
            "them all, in their order and with time last; an absent one is a row of NaN."
        )


def pruned(model: Model) -> Model:
    """Note what no row needs, so that no program holds code for it. A trace cannot tell."""
    settings = model.settings._replace(
        borrows=not xp.surely((model.health.support() == 1).all()),
        rests=not xp.surely(~model.scale.warp.rests.any()),
    )
    return dataclasses.replace(model, settings=settings)


def plain_rows(model: Model) -> Array:
    """Say which rows have never been negative, and are no meter and no angle."""
    kinds = model.kinds
    plain = ~kinds.signed if kinds.meters is None else ~kinds.signed & ~kinds.meters
    plain = xp.scatter(plain, kinds.constraints.directions, False)
    return xp.pad(plain, (0, len(kinds.constraints.angles)))


def low_counts(model: Model) -> Array:
    """Say which rows hold whole numbers that are mostly near zero."""
    units, warp = model.scale
    high = units.undo(warp.restore(warp.knots[:, -2:-1]))[:, 0]
    whole = xp.pad(
        model.kinds.whole & ~model.kinds.switches, (0, len(model.kinds.constraints.angles))
    )
    return plain_rows(model) & whole & model.health.learned & (high < LOW + 0.5)


def place(model: Model, y: xp.Either, start: Scalar, context: int | None = None) -> Window:
    """Return the window of data that begins so many steps after the history's first.

    None is that first step, before which nothing lies. By default, all the ``context`` is used.
    """
    if start is None:
        return Window(y, model.context.clock_at(-model.steps, y.shape[1]))
    lag = start - model.steps
    return Window(y, model.context.clock_at(lag, y.shape[1]), lag, context=context)


def useful_context(model: Model) -> int | None:
    """Return the stored steps that repay their time, or None for all.

    On five road networks, more than two days of fine steps gained under 1%. A series that borrows
    is regressed on all that is in view.
    """
    if model.period and not model.settings.borrows:
        return max(2 * model.period, _CHEAP_CONTEXT)
    return None


def with_steps(model: Model, steps: Steps) -> Model:
    """Return a model whose level has these steps."""
    assert model.level
    return dataclasses.replace(model, level=model.level._replace(steps=steps))
