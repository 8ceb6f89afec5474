"""Fill a bank with no options, with 90% intervals, and ask how good the fill is."""

import numpy as np

import lcrjax

truth, y = lcrjax.datasets.simulate(12, 2016)
gap = np.isnan(y)

result = lcrjax.impute(y, coverage=0.9)
inside = (result.lower <= truth) & (truth <= result.upper)
print(result.summary.head())
print(f"The true RMSE is {lcrjax.rmse(truth, result.filled, gap):.2f} mph.")
print(f"The intervals hold {inside[gap].mean():.0%} of the true values.")
lcrjax.plot(result).savefig("one_call.png")

report = lcrjax.evaluate(y)  # needs no truth
print(report)
lcrjax.plot(report).savefig("evaluation.png")
