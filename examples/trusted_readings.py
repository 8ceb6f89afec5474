"""Train a small network to tell a fitted model which readings to trust.

It sees how surprising each reading is, and never the truth. Its loss is the error of ``fill`` on
readings that were hidden.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax.typing import ArrayLike

import lcrjax

truth, readings = lcrjax.datasets.simulate(8, 9 * 288)
model, rng = lcrjax.fit(readings[:, :2016], period=288), np.random.default_rng(0)
spoiled = readings + 25 * rng.normal(size=truth.shape) * (rng.random(truth.shape) < 0.15)
first, second = np.s_[:, 2016:2304], np.s_[:, 2304:]


def confidence(network: tuple, y: ArrayLike, start: int) -> jax.Array:
    """Judge each reading by its own surprise and those of the four around it."""
    z = jnp.log1p(abs(jnp.nan_to_num(lcrjax.surprise(model, y, start=start))))
    features = jnp.stack([jnp.roll(z, lag, -1) for lag in range(-2, 3)], -1) - 1
    inner, bias, outer = network
    noise = jnp.exp(jnp.tanh(features @ inner + bias[None, None]) @ outer - 2)
    return 0.001 / noise  # the weight of a reading whose error has this share of the variance


def loss(network: tuple, key: jax.Array) -> jax.Array:
    hidden = lcrjax.hold_out(key, spoiled[first], "points")
    y = jnp.where(hidden, jnp.nan, spoiled[first])
    x = lcrjax.fill(model, y, weights=confidence(network, y, 2016))
    return lcrjax.mae(spoiled[first], x, hidden)


@jax.jit
def step(network: tuple, state: tuple, key: jax.Array) -> tuple:
    moves, state = optimiser.update(jax.grad(loss)(network, key), state)
    return optax.apply_updates(network, moves), state


keys, optimiser = jax.random.split(jax.random.key(0), 100), optax.adam(0.05)
network = jax.random.normal(keys[0], (5, 8)) / 2, jnp.zeros(8), jnp.zeros(8)
state = optimiser.init(network)
for key in keys:
    network, state = step(network, state, key)

y = np.where(rng.random((8, 288)) < 0.3, np.nan, spoiled[second])
figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
axes.plot(y[0], ".", color="grey", label="readings")
errors = []
for name, weights in (("equal weights", 1.0), ("learned weights", confidence(network, y, 2304))):
    x = lcrjax.fill(model, y, start=2304, weights=weights * jnp.ones(y.shape))
    errors.append(lcrjax.rmse(truth[second], x, np.isnan(y)))
    print(f"{name}: RMSE {errors[-1]:.2f} mph")
    axes.plot(np.where(np.isnan(y[0]), x[0], np.nan), "x", label=f"fills with {name}")
assert errors[1] < 0.7 * errors[0]
axes.set(title="A simulated day that the network has not seen", xlabel="step", ylabel="mph")
axes.legend()
figure.savefig("trusted_readings.png")
