"""Solve a bank with vmap: over its sensors, and over a range of weights."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import lcrjax

truth, y = lcrjax.datasets.simulate(16, 576)
gammas = np.geomspace(0.01, 1000, 11, dtype=np.float32)


def error(gamma: jax.Array) -> jax.Array:
    x = jax.vmap(lambda series: lcrjax.lcr(series, gamma=gamma).x)(y)
    return lcrjax.rmse(truth, x, np.isnan(y))


errors = jax.jit(jax.vmap(error))(gammas)
print(f"The best gamma is {gammas[errors.argmin()]:.3g}, with an RMSE of {errors.min():.2f} mph.")
figure, ax = plt.subplots(layout="constrained")
ax.semilogx(gammas, errors, "o-")
ax.set(title="16 simulated detectors", xlabel="gamma", ylabel="RMSE in the gaps (mph)")
figure.savefig("sensor_bank.png")
