"""Fill readings as they arrive: a ``lax.scan`` over a buffer of the last two hours."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import lcrjax

FITTED, BUFFER = 7 * 288, 24
truth, readings = lcrjax.datasets.simulate(8, 8 * 288)
model = lcrjax.fit(readings[:, :FITTED], period=288)
today = readings[:, FITTED:].copy()
today[0, 80:125] = np.nan  # a detector drops out in the morning rush


def step(buffer: jax.Array, arrival: tuple[jax.Array, jax.Array]) -> tuple:
    """Take one step's readings, and return them with their gaps filled, and how sure those are."""
    now, new = arrival
    buffer = jnp.hstack([buffer[:, 1:], new[:, None]])
    where = {"start": now + 1 - BUFFER, "context": 0}
    filled, std = lcrjax.fill(model, buffer, **where), lcrjax.std(model, buffer, **where)
    return buffer, (filled[:, -1], std[:, -1])


arrivals = FITTED + jnp.arange(288), today.T
filled, std = (a.T for a in jax.lax.scan(step, readings[:, FITTED - BUFFER : FITTED], arrivals)[1])
print(f"as they arrive: RMSE {lcrjax.rmse(truth[:, FITTED:], filled, np.isnan(today)):.2f} mph")

figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
axes.plot(truth[0, FITTED:], color="grey", label="truth")
axes.errorbar(*np.where(np.isnan(today[0])), filled[0, std[0] > 0], std[0, std[0] > 0], fmt=".")
axes.set(title="Fills and standard deviations, from the past alone", xlabel="step", ylabel="mph")
figure.savefig("stream.png")
