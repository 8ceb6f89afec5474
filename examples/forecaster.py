"""Train an equinox forecaster through ``fill``, on minibatches of windows with gaps.

Blank steps are appended to each window, so that the model's own forecast is a feature. All windows
lie after the fitted history: the calendar has seen the days inside it, and would leak them.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import lcrjax

SENSORS, FITTED, SEEN, AHEAD = 8, 7 * 288, 24, 6
readings = lcrjax.datasets.simulate(SENSORS, 11 * 288)[1].astype(np.float32)
training, testing = np.split(np.arange(FITTED, readings.shape[1] - SEEN - AHEAD), [3 * 288])
testing = testing[SEEN + AHEAD :: 4]  # so that they share no step


def windows(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs and the targets, as ``(window, sensor, step)``."""
    both = np.stack([readings[:, s : s + SEEN + AHEAD] for s in starts])
    return both[..., :SEEN], both[..., SEEN:]


class Forecaster(eqx.Module):
    """The model's forecast, and a small network that corrects it."""

    imputer: lcrjax.Model
    network: eqx.nn.MLP

    def __call__(self, y: jax.Array, starts: jax.Array) -> jax.Array:
        y = jnp.pad(y, [(0, 0), (0, 0), (0, AHEAD)], constant_values=jnp.nan)
        x = lcrjax.fill(self.imputer, y, start=starts, context=0)
        features = (x - x[..., SEEN - 1 : SEEN]) / 10
        return x[..., SEEN:] + jax.vmap(jax.vmap(self.network))(features)


@eqx.filter_jit
def loss(forecaster: Forecaster, y: jax.Array, targets: jax.Array, starts: jax.Array) -> jax.Array:
    return lcrjax.rmse(targets, forecaster(y, starts), jnp.isfinite(targets))


@eqx.filter_jit
def step(forecaster: Forecaster, state: optax.OptState, *batch: jax.Array) -> tuple:
    moves, state = optimiser.update(eqx.filter_grad(loss)(forecaster, *batch), state)
    return eqx.apply_updates(forecaster, moves), state


network = eqx.nn.MLP(SEEN + AHEAD, AHEAD, 32, 1, key=jax.random.key(0))
forecaster = Forecaster(lcrjax.fit(readings[:, :FITTED], period=288, calibrate=False), network)
optimiser, rng, curve = optax.adam(0.003), np.random.default_rng(0), []
state = optimiser.init(eqx.filter(forecaster, eqx.is_inexact_array))
for i in range(201):
    if i % 20 == 0:
        curve.append(loss(forecaster, *windows(testing), testing))
    starts = rng.choice(training, 16)
    forecaster, state = step(forecaster, state, *windows(starts), starts)

print(f"half an hour ahead: RMSE {curve[0]:.2f} mph at first, and trained RMSE {curve[-1]:.2f}")
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.plot(20 * np.arange(len(curve)), curve)
axes.set(title="A simulated day that it has not seen", xlabel="training step", ylabel="RMSE (mph)")
figure.savefig("forecaster.png")
