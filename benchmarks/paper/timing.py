"""The running time of LCR and of ConvNNM as the series grows."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

import lcrjax
from benchmarks import baselines, common
from benchmarks.paper.study import Method, Study

_METHODS = {
    "LCR": lambda y: lcrjax.lcr(y, iterations=50, accelerate=False).x,
    "ConvNNM": partial(baselines.convnnm, window=16, iterations=50),
}


def _seconds(method: Method, length: int) -> float:
    truth = np.resize(lcrjax.datasets.simulate(1, 4032)[0], length)
    return common.timed(partial(method, common.hide_at_random(truth, 0.5, 0)), 3)[0]


def report(study: Study) -> str:
    """Time 50 steps of each in float32, without compilation. The paper gives a curve only."""
    lengths = [2**power for power in range(10, 12 if study.quick else 21)]
    figure, times = Figure(layout="constrained"), []
    ax = figure.subplots()
    for name, method in _METHODS.items():
        times.append([study.entry(f"T = {n}", name, partial(_seconds, method, n)) for n in lengths])
        ax.loglog(lengths, times[-1], "o-", label=name)
    ax.set(xlabel="length of the series", ylabel="seconds for 50 steps")
    ax.legend()
    figure.savefig(study.folder / "timing.png")
    rows = (
        [f"{n:,}", f"{fast:.3g}", f"{slow:.3g}", f"{slow / fast:.1f}"]
        for n, fast, slow in zip(lengths, *times, strict=True)
    )
    return common.table(["length", "LCR (s)", "ConvNNM (s)", "ratio"], rows)
