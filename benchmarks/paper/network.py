"""Table 2's models: on PeMS-4W if it is given, and otherwise on a week of Los Angeles speeds."""

import zlib
from functools import partial

import numpy as np

import lcrjax
from benchmarks import baselines, common
from benchmarks.paper.study import Method, Study, as_published, in_float64, pair

_DAY, _RATES = 288, (30, 50, 70, 90)
# MAPE (%) and RMSE on PeMS-4W in the paper, in the order of the rates.
_PUBLISHED = {
    "LCR-2D": "1.50/1.49 1.76/1.69 2.07/2.06 3.19/3.05",
    "LCR_N": "1.48/1.50 1.73/1.73 2.07/2.12 3.24/3.22",
    "LCR": "1.50/1.49 1.76/1.69 2.08/2.07 3.21/3.06",
    "CTNNM": "2.26/1.84 2.67/2.14 3.40/2.66 5.22/3.90",
    "CircNNM": "2.26/1.84 2.69/2.15 3.43/2.67 5.34/3.96",
    "LRMC": "2.04/1.80 2.43/2.12 3.08/2.66 6.05/4.43",
    "HaLRTC": "1.98/1.73 2.22/1.98 2.84/2.49 4.39/3.66",
    "LRTC-TNN": "1.68/1.55 1.93/1.77 2.33/2.14 3.40/3.10",
    "NoTMF": "2.95/2.65 3.05/2.73 3.33/2.97 5.22/4.71",
}


def _candidates(rate: int, sensors: int, steps: int) -> dict[str, list[Method]]:
    """Return each model at a few settings. The first is the one for PeMS-4W."""
    smooth = {"gamma": 10, "tau": {70: 2, 90: 3}.get(rate, 1)}

    def lcr(solver: Method, lam: float, **options: float) -> list[Method]:
        solver = lcrjax.parallel(solver)
        return [partial(as_published, solver, lam=k * lam, **options) for k in (1, 1 / 4, 4, 16)]

    def by_days(method: Method, name: str, *values: float, **settings: float) -> list[Method]:
        return [
            partial(common.by_days, partial(in_float64, method, **settings, **{name: v}), _DAY)
            for v in values
        ]

    lam, rank = 1e-5 * sensors * steps, 100 if rate == 90 else 200
    notmf = partial(in_float64, baselines.notmf, season=7 * _DAY if steps > 14 * _DAY else _DAY)
    return {
        "LCR-2D": lcr(lcrjax.lcr_2d, lam, **smooth),
        "LCR_N": lcr(lcrjax.lcr, 1e-3 * steps, **smooth),
        "LCR": lcr(lcrjax.lcr_vec, lam, **smooth),
        "CTNNM": lcr(lcrjax.ctnnm, lam),
        "CircNNM": lcr(lcrjax.lcr_vec, lam, gamma=0),
        "LRMC": [partial(in_float64, baselines.lrmc, rho=rho) for rho in (1e-4, 1e-3, 1e-2)],
        "HaLRTC": by_days(baselines.halrtc, "rho", 1e-5, 1e-4),
        "LRTC-TNN": by_days(baselines.lrtc_tnn, "truncation", 0.05, 0.15, 0.3),
        "NoTMF": [
            partial(notmf, rank=min(rank, sensors)),
            *(
                partial(notmf, rank=min(30, sensors), weight=w, ridge=r)
                for w, r in ((100, 30), (1000, 100))
            ),
        ],
        "linear": [common.linear],
        "impute": [lambda y: lcrjax.impute(y).filled],
    }


def _best_score(methods: list[Method], truth: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Pick among the settings on a tenth of the observed cells, without the truth."""
    if len(methods) > 1:
        train = common.hide_at_random(y, 0.1, 0)
        methods = [min(methods, key=lambda method: common.score(method, y, train)[1])]
    return common.score(methods[0], truth, y)


def report(study: Study) -> str:
    """Return Table 2 with one row per model."""
    truth = common.read_pems(study.pems) if study.pems else lcrjax.datasets.load("los_angeles")
    if truth.shape[1] % _DAY or truth.shape[1] < 2 * _DAY:
        raise SystemExit(f"The data has {truth.shape[1]} steps, not two or more days of {_DAY}.")
    truth, rates = (truth[:12, : 2 * _DAY], _RATES[:1]) if study.quick else (truth, _RATES)
    whole = truth.shape == (11160, 8064)
    source = "PeMS-4W" if whole else f"{'A folder' if study.pems else 'Los Angeles'}, not PeMS-4W"
    checksum, cells = zlib.crc32(np.ascontiguousarray(truth)), {}
    for rate in rates:
        y = common.hide_at_random(truth, rate / 100, 1000)
        extra = {name: [method] for name, method in study.extra.items()}
        for name, methods in (_candidates(rate, *y.shape) | extra).items():
            best = partial(_best_score, methods[:1] if study.pems or study.quick else methods)
            ours = study.entry(f"{source} ({checksum:x}), {rate}%", name, partial(best, truth, y))
            text = _PUBLISHED[name].split()[_RATES.index(rate)] if name in _PUBLISHED else ""
            cells.setdefault(name, []).append(pair(ours) + f" ({text})" * bool(text))
    title = f"Data: **{source}**, {len(truth):,} × {truth.shape[1]:,}. "
    title += "In brackets are the paper's figures for PeMS-4W" + ("." if whole else ": other data.")
    header = ["MAPE (%)/RMSE", *(f"{rate}% hidden" for rate in rates)]
    return f"{title}\n\n" + common.table(header, ([name, *own] for name, own in cells.items()))
