"""Rebuild HighD's speed field from 30% of its vehicles, with the weights of the paper's Table 1."""

import matplotlib.pyplot as plt
import numpy as np

import lcrjax

truth, y = (lcrjax.datasets.load(name) for name in ("highd", "highd_70"))  # lane, position, time
gamma = 1e-3 * y[0].size
x = lcrjax.lcr_2d(y, gamma=gamma, eta=100 * gamma, tau=2, flip=True).x
mape, rmse = (score(truth, x, np.isnan(y)) for score in (lcrjax.mape, lcrjax.rmse))
print(f"MAPE {mape:.2f}%, RMSE {rmse:.2f} m/s. The paper has 4.73% and 1.77.")

figure, axes = plt.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
low, high = np.nanquantile(truth[0], [0.01, 0.99])
for ax, (title, field) in zip(
    axes, {"Observed": y, "LCR-2D": x, "Truth": truth}.items(), strict=True
):
    image = ax.imshow(field[0], "RdYlGn", vmin=low, vmax=high, aspect="auto", origin="lower")
    ax.set(title=title, ylabel="position")
axes[-1].set_xlabel("time step")
figure.colorbar(image, ax=axes, label="m/s, first lane")
figure.savefig("speed_field.png")
