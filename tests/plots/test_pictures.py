"""Pictures show the result's own numbers, and names as they are."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lcrjax


@pytest.fixture(scope="module")
def result(bank):
    frame = pd.DataFrame(bank[1].T, columns=[r"$\notmath$", *"bcdef"])
    yield lcrjax.impute(frame, coverage=0.9)
    plt.close("all")


def test_a_series_shows_observations_fills_and_interval(bank, result):
    figure = lcrjax.plot(result, series=0)
    figure.canvas.draw()  # fails if the name is read as mathematics
    (ax,) = figure.axes
    observed, filled = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(observed, bank[1][0])
    np.testing.assert_array_equal(filled[100:130], result.filled.iloc[100:130, 0])
    assert ax.get_legend_handles_labels()[1] == ["interval", "observed", "filled"]


def test_heat_maps(bank, result):
    def cells(ax):
        image = ax.images[0].get_array()
        return image[:: len(image) // 6, :: image.shape[1] // 240]

    before, after = map(cells, lcrjax.plot(result, "bank").axes[:2])
    np.testing.assert_array_equal(before.mask, np.isnan(bank[1]))
    np.testing.assert_array_equal(after, result.filled.T)
    flags = cells(lcrjax.plot(result, "gaps").axes[0])
    np.testing.assert_array_equal(flags, result.flags.T)


def test_500_sensors_get_few_labels():
    figure = lcrjax.plot(lcrjax.impute(np.random.default_rng(0).random((500, 20))), "gaps")
    assert len(figure.axes[0].get_yticklabels()) <= 24


def test_an_evaluation_shows_each_method(bank):
    report = lcrjax.evaluate(bank[1])
    bars = lcrjax.plot(report).axes[0].patches
    assert [bar.get_height() for bar in bars] == report.overall["rmse"].tolist()


def test_without_matplotlib_the_error_has_the_install_line(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        lcrjax.plot(result)
