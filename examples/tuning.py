"""Start from a poor weight, learn better ones without the truth, and save them."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import lcrjax

truth, y = lcrjax.datasets.simulate(8, 576)
model, start = partial(lcrjax.lcr, iterations=30), {"gamma": 3000.0}

tuned = lcrjax.tune(y, model=model, start=start)
lcrjax.save_params(tuned.params, "params.json")
for name, params in (("start", start), ("tuned", lcrjax.load_params("params.json"))):
    print(f"{name}: RMSE {lcrjax.rmse(truth, model(y, **params).x, np.isnan(y)):.2f} mph")

figure, (curve, taps) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
curve.plot(tuned.losses)
curve.set(title="Held-out loss, simulated speeds", xlabel="step")
taps.stem(tuned.params["kernel"])
taps.set(title="Learned kernel", xlabel="tap")
figure.savefig("tuning.png")
