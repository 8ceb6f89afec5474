"""Learn a model's weights with optax, by the density of readings that the fit has not seen.

It needs no truth. The model starts with a spectrum that is far too flat.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import lcrjax

FITTED, LENGTH = 7 * 288, 36
truth, readings = lcrjax.datasets.simulate(8, 9 * 288)
model = lcrjax.fit(readings[:, :FITTED], period=288).with_params({"sharpness": -2.5})
starts = np.arange(FITTED, readings.shape[1], LENGTH)
truths, windows = (np.stack([a[:, s : s + LENGTH] for s in starts]) for a in (truth, readings))
training, testing = np.s_[:8], np.s_[8:]


def loss(params: dict) -> jax.Array:
    own = model.with_params(params)
    return -lcrjax.log_prob(own, windows[training], start=starts[training], context=0).mean()


def step(carry: tuple, _: None) -> tuple:
    params, state = carry
    value, gradient = jax.value_and_grad(loss)(params)
    moves, state = optimiser.update(gradient, state)
    return (optax.apply_updates(params, moves), state), value


optimiser = optax.adam(0.1)
(params, _), losses = jax.lax.scan(step, (model.params, optimiser.init(model.params)), length=60)
for name, own in (("start", model), ("learned", model.with_params(params))):
    x = lcrjax.fill(own, windows[testing], start=starts[testing], context=0)
    print(f"{name}: RMSE {lcrjax.rmse(truths[testing], x, np.isnan(windows[testing])):.2f} mph")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.plot(-losses)
axes.set(title="Simulated readings, each left out", xlabel="step", ylabel="mean log density")
figure.savefig("likelihood.png")
