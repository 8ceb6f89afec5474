"""The published results, and the command that reproduces them."""

import json

import numpy as np
import pytest

import lcrjax
from benchmarks import common
from benchmarks.paper import __main__ as paper


@pytest.mark.parametrize(
    ("name", "scale", "tau", "published"),
    [("highd_30", 1e-3, 1, (3.57, 1.41)), ("citysim_70", 1e-4, 3, (9.07, 2.66))],
)
def test_the_default_solver_gives_table_1(real_data, name, scale, tau, published):
    truth, y = map(lcrjax.datasets.load, (name[:-3], name))
    gamma = scale * y[0].size
    x = lcrjax.lcr_2d(y, gamma=gamma, eta=100 * gamma, tau=tau, flip=True).x
    np.testing.assert_allclose(common.errors(truth, y, x), published, rtol=0.01)


def test_a_folder_in_the_layout_of_pems_and_resuming(tmp_path, monkeypatch):
    speeds = np.nan_to_num(lcrjax.datasets.simulate(5, 576)[1])
    for week, part in enumerate(np.hsplit(speeds, 4), 1):
        np.savez(tmp_path / f"pems-w{week}.npz", part)
    np.testing.assert_array_equal(common.read_pems(tmp_path), np.where(speeds, speeds, np.nan))
    arguments = ["--quick", "--parts", "table2", "--pems", str(tmp_path), "--out", str(tmp_path)]
    calls, score = [], common.score

    def interrupted_once(*given):
        calls.append(given)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return score(*given)

    monkeypatch.setattr(common, "score", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        paper.main(arguments)
    assert paper.main([*arguments, "--method", "numpy:nan_to_num"]) == 0
    scores = list(json.loads((tmp_path / "journal-quick.json").read_text()).values())
    assert (len(scores), len(calls)) == (12, 13)
    assert scores[0][1] < 5
    assert scores[-1][0] == 100
    assert "not PeMS-4W" in (tmp_path / "table2.md").read_text()
