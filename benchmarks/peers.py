"""Time and error on the same gaps, beside what people install instead.

Each peer is an optional package of this benchmark alone, and is left out if it is not installed:
scikit-learn, statsmodels, lightgbm and chronos-forecasting, which downloads ``amazon/chronos-2``.
"""

import argparse
import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import lcrjax
from benchmarks import accuracy, common
from lcrjax.core.robust import closest
from lcrjax.core.runs import paint, runs
from lcrjax.evaluation.baselines import seasonal
from lcrjax.model.process.variance import distances

_SERIES, _STEPS, _PARTNERS, _CONTEXT = 12, 1440, 4, 512


def _lcrjax(y: np.ndarray, day: int) -> np.ndarray:
    return lcrjax.impute(y).filled


def _linear(y: np.ndarray, day: int) -> np.ndarray:
    return common.linear(y)


def _iterative(y: np.ndarray, day: int) -> np.ndarray:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    return IterativeImputer(random_state=0).fit_transform(y.T).T


def _kalman(y: np.ndarray, day: int) -> np.ndarray:
    """Smooth what each series' daily profile leaves, as an autoregression plus noise."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def smoothed(left: np.ndarray) -> np.ndarray:
        model = UnobservedComponents(left, irregular=True, autoregressive=1)
        half = np.nanvar(left) / 2
        return model.fit([half, half / 4, 0.8], disp=False).smoothed_state[0]

    profile = _profile(y, day)
    return np.where(np.isnan(y), profile + np.array(list(map(smoothed, y - profile))), y)


def _profile(y: np.ndarray, day: int) -> np.ndarray:
    blank = np.pad(y, [(0, 0), (0, y.shape[1])], constant_values=np.nan)
    return seasonal(blank, day)[:, y.shape[1] :]


def _lightgbm(y: np.ndarray, day: int) -> np.ndarray:
    """Train on more gaps of the same shape, from the series' own line and its partners'."""
    import lightgbm

    centre, unit = np.nanmean(y, 1, keepdims=True), np.nanstd(y, 1, keepdims=True)
    z = (y - centre) / unit
    profile = _profile(z, day)
    partners = closest(left := np.nan_to_num(z - profile), left, _PARTNERS)[0]

    def features(seen: np.ndarray) -> np.ndarray:
        line, step = common.linear(seen - profile), np.indices(y.shape)[1]
        depth = np.minimum(*distances(seen == seen))
        beside = [np.roll(seen - profile, lag, 1) for lag in (-day, -3, -1, 1, 3, day)]
        others = [(seen - profile)[rows] for rows in partners.T]
        known = [line, profile, depth, step % day, step // day % 7, np.indices(y.shape)[0]]
        return np.stack([*known, *beside, *others, common.linear(seen)], -1)

    masks = [np.roll(np.isnan(y), (i, i * (day + 7)), (0, 1)) & ~np.isnan(y) for i in (1, 2, 3)]
    inputs = np.vstack([features(np.where(mask, np.nan, z))[mask] for mask in masks])
    data = lightgbm.Dataset(inputs, np.concatenate([(z - profile)[mask] for mask in masks]))
    trees = lightgbm.train({"learning_rate": 0.05, "verbose": -1, "seed": 0}, data, 200)
    z[np.isnan(y)] = profile[np.isnan(y)] + trees.predict(features(z)[np.isnan(y)])
    return z * unit + centre


@functools.cache
def _chronos_model() -> Any:
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def _chronos(y: np.ndarray, day: int) -> np.ndarray:
    """Forecast each long gap from both sides, and blend the two. Short gaps get a line."""
    x, (rows, starts, lengths) = common.linear(y), runs(np.isnan(y))
    long = (lengths >= 6) & (starts > 0) & (starts + lengths < y.shape[1])
    gaps = list(zip(rows[long], starts[long], lengths[long], strict=True))
    pasts = [y[row, :start][-_CONTEXT:] for row, start, _ in gaps]
    pasts += [y[row, start + length :][:_CONTEXT][::-1] for row, start, length in gaps]
    pasts = [np.ascontiguousarray(past, np.float32) for past in pasts]
    found = _chronos_model().predict_quantiles(pasts, int(lengths[long].max()), [0.5])[1]
    for i, (row, start, length) in enumerate(gaps):
        ahead, back = (np.asarray(found[k]).ravel()[:length] for k in (i, i + len(gaps)))
        share = np.arange(1, length + 1) / (length + 1)
        x[row, start : start + length] = (1 - share) * ahead + share * back[::-1]
    return x


#: Each method, and the package that it needs.
METHODS: dict[str, tuple[Callable[[np.ndarray, int], np.ndarray], str]] = {
    "lcrjax": (_lcrjax, "lcrjax"),
    "Linear interpolation": (_linear, "numpy"),
    "IterativeImputer": (_iterative, "sklearn"),
    "Kalman smoother": (_kalman, "statsmodels"),
    "LightGBM": (_lightgbm, "lightgbm"),
    "Chronos-2": (_chronos, "chronos"),
}


def _with_gaps(truth: np.ndarray) -> np.ndarray:
    """Hide 5% of the cells one by one, and about as many in runs of 12 to 48 steps."""
    rng = np.random.default_rng(2)
    row, start = np.nonzero(rng.random(truth.shape) < 0.05 / 30)
    hidden = paint(truth.shape, row, start, rng.integers(12, 49, len(row)))
    return np.where(hidden | (rng.random(truth.shape) < 0.05), np.nan, truth)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")  # of the peers' convergence
    truths = {name: accuracy.load(name)[:_SERIES, :_STEPS] for name in accuracy.DAY}
    cases = [(truth, _with_gaps(truth), accuracy.DAY[name]) for name, truth in truths.items()]
    print(common.table(["RMSE", *truths, "seconds a table"]))
    for name, (method, package) in METHODS.items():
        if not importlib.util.find_spec(package):
            continue
        method(*cases[0][1:])  # which imports and loads what it needs
        errors, seconds = [], []
        for truth, y, day in cases:
            took, x = common.timed(functools.partial(method, y, day))
            errors.append(f"{common.errors(truth, y, x)[1]:.3g}")
            seconds.append(took)
        print(common.row([name, *errors, f"{np.mean(seconds):.2g}"]), flush=True)


if __name__ == "__main__":
    main()
