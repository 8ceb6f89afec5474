import functools
import hashlib
import http.server
import os
import sys
import threading

import numpy as np
import pooch
import pytest

from lcrjax import datasets
from lcrjax.datasets import public


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a small stand-in for highd on the loopback address, and return its file."""
    entry = public._FILES["highd"]
    file = tmp_path / "site" / entry.origin
    file.parent.mkdir(parents=True)
    np.save(file, np.arange(24.0).reshape(4, 3, 2))
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        monkeypatch.setitem(public._FILES, "highd", entry._replace(sha256=digest))
        monkeypatch.setattr(public, "_HOST", f"http://127.0.0.1:{site.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("LCRJAX_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield file
        site.shutdown()


def test_a_download_is_cached(server):
    first = datasets.load("highd")
    server.unlink()
    np.testing.assert_array_equal(first, np.arange(24.0).reshape(4, 3, 2).T)
    np.testing.assert_array_equal(datasets.load("highd"), first)


def test_a_changed_file_is_refused(server):
    np.save(server, np.zeros(3))
    with pytest.raises(ValueError, match="does not match the known hash"):
        datasets.load("highd")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_failed_download_names_the_offline_way(server):
    server.unlink()
    with pytest.raises(OSError, match="set LCRJAX_DATA"):
        datasets.load("highd")


def test_an_absent_extra_gives_the_install_line(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ImportError, match="pip install pooch"):
        datasets.load("highd")


def test_bad_names_and_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("LCRJAX_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="LCRJAX_DATA is set"):
        datasets.load("highd")
    with pytest.raises(ValueError, match="The names are highd"):
        datasets.load("HighD")


def test_the_pinned_checksums_are_those_of_the_real_files(real_data):
    for file in public._FILES.values():
        assert pooch.file_hash(public._locate(file)) == file.sha256, os.environ["LCRJAX_DATA"]
    shapes = {name: datasets.load(name).shape for name in datasets.names()}
    assert shapes["highd_70"] == (3, 142, 595)
    assert shapes["los_angeles"] == (207, 2016)
    assert shapes["etth1"] == (7, 17420)


def test_the_simulation_is_seeded_and_neighbours_share_congestion():
    truth, y = datasets.simulate(45)
    np.testing.assert_array_equal(datasets.simulate(45)[1], y)
    np.testing.assert_array_equal(y[~np.isnan(y)], truth[~np.isnan(y)])
    assert 0.05 < np.isnan(y).mean() < 0.2
    assert np.median(np.diag(np.corrcoef(truth), 1)) > 0.8
