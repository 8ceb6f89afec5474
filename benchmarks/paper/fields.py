"""Table 1 and the pictures of the speed fields."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import lcrjax
from benchmarks import baselines, common
from benchmarks.paper.study import Method, Study, as_published, in_float64, pair

_CASES = [(data, rate) for data in ("highd", "citysim") for rate in (30, 50, 70)]
# MAPE (%) and RMSE in the paper, in the order of the cases.
_PUBLISHED = {
    "LCR-2D": "3.57/1.41 4.06/1.52 4.73/1.77 8.88/2.71 9.08/2.69 9.07/2.66",
    "LCR_N": "6.79/4.09 6.88/3.49 7.91/3.32 10.88/4.24 10.56/3.89 10.35/3.67",
    "CTNNM": "3.91/1.46 4.57/1.61 5.61/1.87 9.23/2.81 9.59/2.82 9.42/2.73",
    "QVC": "6.79/4.59 7.02/3.97 8.12/4.03 10.97/4.30 10.65/3.96 10.33/3.70",
    "LKC": "6.62/4.60 6.06/3.88 6.52/3.87 10.90/4.24 10.65/3.92 10.53/3.71",
    "LRMC": "7.11/4.61 9.37/5.30 16.79/8.91 11.27/4.43 11.42/4.29 12.96/4.97",
    "HTF": "4.38/1.66 4.67/1.63 5.76/2.17 9.28/2.78 9.49/2.83 9.93/2.94",
    "HaLRTC": "4.63/1.78 5.63/2.06 7.94/3.01 10.91/4.31 10.66/3.99 11.02/3.92",
    "LRTC-TNN": "3.89/1.50 4.53/1.63 5.75/2.03 10.90/4.26 10.49/3.87 10.46/3.71",
}
_WINDOWS = dict(zip(_CASES, [(3, 4), (3, 10), (4, 15), (3, 15), (3, 15), (4, 15)], strict=True))


def _methods(data: str, rate: int, shape: tuple[int, ...], quick: bool) -> dict[str, Method]:
    highd, steps = data == "highd", shape[-1]
    field = partial(as_published, lam=(1e-3 if highd else 1e-4) * shape[-2] * steps, flip=True)
    series = partial(as_published, lam=(1e-3 if highd else 1e-2) * steps, flip=True)
    return {
        "LCR-2D": partial(field, lcrjax.lcr_2d, gamma=1, tau=(1 + (rate > 30)) if highd else 3),
        "LCR_N": partial(series, lcrjax.lcr, gamma=5 if highd else 1, tau=3),
        "CTNNM": partial(field, lcrjax.ctnnm),
        "QVC": partial(as_published, lcrjax.qvc, lam=1e-3 * steps, gamma=5),
        "LKC": partial(field, lcrjax.lkc, gamma=5, tau=3),
        "LRMC": partial(_by_lane, baselines.lrmc),
        "HTF": partial(_by_lane, baselines.htf, windows=_WINDOWS[data, rate]),
        "HaLRTC": partial(in_float64, baselines.halrtc),
        "LRTC-TNN": partial(in_float64, baselines.lrtc_tnn),
        "linear": common.linear,
        "LCR-2D, tuned": partial(_tuned, steps=2 if quick else 25),
    }


def _by_lane(method: Method, y: np.ndarray, **settings: Any) -> np.ndarray:
    return np.stack([in_float64(method, lane, **settings) for lane in y])


def _tuned(y: np.ndarray, steps: int) -> Any:
    """Start from the solver's defaults, and see no truth."""
    model = partial(lcrjax.lcr_2d, flip=True, iterations=30)
    return model(y, **lcrjax.tune(y, model=model, steps=steps).params).x


def report(study: Study) -> str:
    """Return Table 1 with one row per model, and draw the fields with 70% masked."""
    cases, cells = _CASES[2:3] if study.quick else _CASES, {}
    for data, rate in cases:
        truth, y = (lcrjax.datasets.load(name) for name in (data, f"{data}_{rate}"))
        methods = _methods(data, rate, y.shape, study.quick) | study.extra
        for name, method in methods.items():
            ours = study.entry(f"{data} {rate}%", name, partial(common.score, method, truth, y))
            cells.setdefault(name, []).append(_beside_published(study, name, data, rate, ours))
        if rate == 70:
            _draw(truth, y, methods["LCR-2D"](y)).savefig(study.folder / f"{data}.png")
    header = ["MAPE (%)/RMSE, ours (published)", *(f"{data} {rate}%" for data, rate in cases)]
    key = "† The settings are those of the 70% case. **Bold**: over 2% from the paper (HTF: 5%)."
    return common.table(header, ([name, *own] for name, own in cells.items())) + f"\n\n{key}"


def _beside_published(study: Study, name: str, data: str, rate: int, ours: list[float]) -> str:
    if name not in _PUBLISHED:
        return pair(ours)
    published = _PUBLISHED[name].split()[_CASES.index((data, rate))]
    distance = abs(np.divide(ours, np.array(published.split("/"), float)) - 1).max()
    far, known = (
        distance > (0.05 if name == "HTF" else 0.02),
        rate == 70 or name in ("LCR-2D", "HTF"),
    )
    if far and known:
        study.misses.append(f"Table 1, {data} {rate}%, {name}")
    return (f"**{pair(ours)}**" if far else pair(ours)) + f" ({published})" + "†" * (not known)


def _draw(truth: np.ndarray, y: np.ndarray, x: np.ndarray) -> Figure:
    figure = Figure(figsize=(13, 6.5), layout="constrained")
    axes = figure.subplots(3, len(y), sharex=True, sharey=True)
    low, high = np.nanquantile(truth, [0.01, 0.99])
    fields = {"All trajectories": truth, "70% masked": y, "LCR-2D": x}
    for row, (title, field) in zip(axes, fields.items(), strict=True):
        for lane, ax in enumerate(row):
            image = ax.imshow(field[lane], "RdYlGn", vmin=low, vmax=high, aspect="auto")
            ax.set_title(f"{title}, lane {lane + 1}")
    figure.supxlabel("time step")
    figure.supylabel("position")
    figure.colorbar(image, ax=axes, label="m/s")
    return figure
