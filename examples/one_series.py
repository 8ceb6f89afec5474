"""Fill one series of which 90% is hidden, with and without the Laplacian term."""

import matplotlib.pyplot as plt
import numpy as np

import lcrjax

truth = lcrjax.datasets.simulate(1, 864, seed=3)[0][0]
hidden = np.random.default_rng(0).random(truth.shape) < 0.9
y = np.where(hidden, np.nan, truth)

figure, ax = plt.subplots(figsize=(10, 3.5), layout="constrained")
ax.plot(truth, color="0.8", label="truth")
for model in (lcrjax.circnnm, lcrjax.lcr):
    x = model(y, flip=True).x
    ax.plot(x, label=model.__name__)
    print(f"{model.__name__}: RMSE {lcrjax.rmse(truth, x, hidden):.2f} mph")
ax.plot(y, "k.", ms=4, label="observed")
ax.set(title="Three days of simulated speeds", xlabel="5-minute step", ylabel="mph")
ax.legend()
figure.savefig("one_series.png")
