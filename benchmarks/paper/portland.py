"""The paper's figures of one speed series and one volume series."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

import lcrjax
from benchmarks import baselines, common
from benchmarks.paper.study import Method, Study, as_published, in_float64

_LCR = partial(as_published, lcrjax.lcr, gamma=5, tau=2)
_CIRCNNM = partial(as_published, lcrjax.circnnm)
# These settings are not published, so the baselines take the best of a few on the truth.
_CONVNNM = [partial(in_float64, baselines.convnnm, window=n) for n in (12, 24, 48, 96, 144)]
_PLUS = [partial(in_float64, baselines.convnnm_plus, gamma=g) for g in (1.0, 10.0, 100.0, 1000.0)]
# The quantity, the share hidden, the model, and its MAPE as printed and from the authors' code.
_PANELS = [
    ("speed", 0.0, "LCR", partial(_LCR, lam=2.88), None, None),
    ("speed", 0.8, "LCR", partial(_LCR, lam=2.88), 1.42, 1.36),
    ("speed", 0.9, "LCR", partial(_LCR, lam=2.88), 1.69, 1.54),
    ("speed", 0.95, "LCR", partial(_LCR, lam=2.88), 2.13, 2.06),
    ("speed", 0.95, "CircNNM", partial(_CIRCNNM, lam=1.44), 2.47, 2.47),
    ("speed", 0.95, "ConvNNM", _CONVNNM, 2.33, None),
    ("speed", 0.95, "ConvNNM+", _PLUS, 2.30, None),
    ("volume", 0.95, "LCR", partial(_LCR, lam=0.144), 19.59, 19.90),
    ("volume", 0.95, "CircNNM", partial(_CIRCNNM, lam=0.144), 36.31, 36.31),
    ("volume", 0.95, "ConvNNM", _CONVNNM, 33.18, None),
]


def _best(methods: list[Method], truth: np.ndarray, y: np.ndarray) -> list[float]:
    return min((method(y) for method in methods), key=lambda x: abs(x / truth - 1).mean()).tolist()


def report(study: Study) -> str:
    """Draw every panel, and return the table of their errors."""
    load, rows = lcrjax.datasets.load, []
    series = {"speed": load("portland_speed"), "volume": load("portland_volume")[0, :288]}
    figure = Figure(figsize=(12, 11), layout="constrained")
    for ax, panel in zip(figure.subplots(5, 2).flat, _PANELS, strict=True):
        quantity, rate, name, method, printed, coded = panel
        truth, title = series[quantity], f"{quantity}, {rate:.0%} hidden"
        y = common.hide_at_random(truth, rate, 1)
        methods = method[: 1 if study.quick else None] if isinstance(method, list) else [method]
        x = np.array(study.entry(title, name, partial(_best, methods, truth, y)))
        mape, rmse = common.errors(truth, y if rate else y * np.nan, x)
        if coded and abs(mape / coded - 1) > 0.02:
            study.misses.append(f"Portland {title}, {name}")
        published = ("" if value is None else f"{value:.2f}" for value in (printed, coded))
        rows.append([title, name, f"{rmse:.2f}", f"{mape:.2f}", *published])
        ax.plot(truth, "C0", x, "C3", y, "C0.", lw=1)
        ax.set_title(
            f"{name}, {title}: MAPE {mape:.2f}%" + f" (printed: {printed})" * bool(printed)
        )
    figure.savefig(study.folder / "portland.png")
    header = ["Portland", "model", "RMSE", "MAPE (%)", "as printed", "authors' code"]
    return common.table(header, rows)
