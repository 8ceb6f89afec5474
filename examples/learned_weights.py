"""Train a small network, through the solver, to tell which readings to trust.

It never sees the truth. Its loss is the error on readings that were hidden from the solver.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax.typing import ArrayLike

import lcrjax


def spoiled(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return simulated speeds, and readings of which a tenth are far off."""
    (truth, y), rng = lcrjax.datasets.simulate(8, 288, seed=seed), np.random.default_rng(seed)
    return truth, y + 25 * rng.normal(size=y.shape) * (rng.random(y.shape) < 0.1)


def confidence(network: tuple, y: ArrayLike) -> jax.Array:
    """Judge each reading by its distance from the six around it."""
    steps = jnp.stack([y - jnp.roll(y, lag, -1) for lag in (-3, -2, -1, 1, 2, 3)], -1)
    features = jnp.log1p(abs(jnp.nan_to_num(steps, nan=3.0))) - 1.5
    inner, bias, outer = network
    return jnp.exp(-jax.nn.softplus(jnp.tanh(features @ inner + bias[None, None]) @ outer))


def loss(network: tuple, key: jax.Array, y: ArrayLike) -> jax.Array:
    hidden = lcrjax.hold_out(key, y, "points")
    train = jnp.where(hidden, jnp.nan, y)
    x = lcrjax.lcr(train, weights=confidence(network, train), flip=True, tol=1e-2).x
    return lcrjax.mae(y, x, hidden)


@jax.jit
def update(network: tuple, state: tuple, key: jax.Array, y: ArrayLike) -> tuple:
    moves, state = optimiser.update(jax.grad(loss)(network, key, y), state)
    return optax.apply_updates(network, moves), state


keys, optimiser = jax.random.split(jax.random.key(0), 200), optax.adam(0.03)
network = jax.random.normal(keys[0], (6, 16)) / 3, jnp.zeros(16), jnp.zeros(16)
state, history = optimiser.init(network), spoiled(0)[1]
for key in keys:
    network, state = update(network, state, key, history)

truth, y = spoiled(1)
figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
axes.plot(y[0], ".", color="grey", label="readings")
errors = []
for name, weights in (("equal weights", None), ("learned weights", confidence(network, y))):
    x = lcrjax.lcr(y, weights=weights, flip=True).x
    errors.append(lcrjax.rmse(truth, x))
    print(f"{name}: RMSE {errors[-1]:.2f} mph")
    axes.plot(x[0], label=name)
assert errors[1] < 0.7 * errors[0]
axes.set(title="Simulated speeds that the network has not seen", xlabel="step", ylabel="mph")
axes.legend()
figure.savefig("learned_weights.png")
