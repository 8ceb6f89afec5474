"""Public data, downloaded by pinned commit and checksum, or read from a folder."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lcrjax.extras import require

_HOST = "https://raw.githubusercontent.com"
_LCR = "xinychen/LCR/a36051d31d94c47d7126d459755fe5c85570b445"
_BOOK = "xinychen/tensor-book/66b126528b0f33cd75d3c9952b4692a80d8350af"
_TENSORLIB = "tongnie/tensorlib/1515a6307dea0c28c742d594c7eed013fb63cca1"
_TGCN = "lehaifeng/T-GCN/219a2346f5bf68d54d91a948e7a41a08f9edc46b"
_ETT = "zhouhaoyi/ETDataset/1d16c8f4f943005d613b5bc962e9eeb06058cf07"


class _File(NamedTuple):
    folder: str
    origin: str
    read: Callable[[Path], np.ndarray]
    sha256: str


def _plain(path: Path) -> np.ndarray:
    return np.load(path)


def _field(path: Path) -> np.ndarray:
    return np.load(path).T


def _archive(path: Path) -> np.ndarray:
    with np.load(path) as archive:
        return archive["arr_0"]


def _days(path: Path) -> np.ndarray:
    """Join (slot, sensor, day) along time. These files write a gap as zero."""
    series = np.hstack(np.load(path).T)
    return np.where(series == 0, np.nan, series)


def _table(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)


def _dated_table(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, unpack=True, converters={0: len})[1:]


# fmt: off
_FILES = {
    "highd": _File(
        "highd", f"{_LCR}/datasets/HighD/speed_matrix_full_46.npy", _field,
        "9a631060e2ca2fb768ca3fcfdad14a4f8ed73dc14771548798d31300c6ed946b",
    ),
    "highd_30": _File(
        "highd", f"{_LCR}/datasets/HighD/speed_matrix_30_46.npy", _field,
        "919cc2c4e3bd4d7dd50c6aec78e70ea8cef2a11e55b440afb1f38444838aff48",
    ),
    "highd_50": _File(
        "highd", f"{_LCR}/datasets/HighD/speed_matrix_50_46.npy", _field,
        "a4dbff1244a3c22b1c9182e57b8e8592e37c2b831802260c6e9b4a56eb0c818a",
    ),
    "highd_70": _File(
        "highd", f"{_LCR}/datasets/HighD/speed_matrix_70_46.npy", _field,
        "2600cce6d074d0d205ec17c93a53c7ab59ac3246938e388060e08ef4168a6f3a",
    ),
    "citysim": _File(
        "citysim", f"{_LCR}/datasets/CitySim/speed_matrix_full.npy", _field,
        "1187a7c5a23343555acf1cfd990c5b2fbe52ade2e84f8f6271a932401f529d6b",
    ),
    "citysim_30": _File(
        "citysim", f"{_LCR}/datasets/CitySim/speed_matrix_30_FB.npy", _field,
        "16f62e1ad497d69a693446c929a1537262b8cb0629d5591b0fd0a20297613c18",
    ),
    "citysim_50": _File(
        "citysim", f"{_LCR}/datasets/CitySim/speed_matrix_50_FB.npy", _field,
        "1ce63e6886602a8ae6125104c5e61f625a43df4e2d2a471701b84c1bf9dbcf50",
    ),
    "citysim_70": _File(
        "citysim", f"{_LCR}/datasets/CitySim/speed_matrix_70_FB.npy", _field,
        "7a64bc93b6dc6e7bacc24d3bfbb60973ddfd2ea7fa9d377f7495dcae7005e8b9",
    ),
    "ngsim": _File(
        "ngsim", f"{_LCR}/datasets/NGSIM/NGSIM_full.npy", _plain,
        "2ff15f23fc8b33aec0b9513992fa5f98458a57bbe6ca5d45339de1aabd0605cd",
    ),
    "ngsim_80": _File(
        "ngsim", f"{_LCR}/datasets/NGSIM/NGSIM_80missing.npy", _plain,
        "e47541095fcb0ce40a1979acc0578f04233feed8ec189856dc7ca75bc9d8de9a",
    ),
    "ngsim_90": _File(
        "ngsim", f"{_LCR}/datasets/NGSIM/NGSIM_90missing.npy", _plain,
        "e68c7b842d462960c61d3feb33d63d881c92474ca6902beb66e348c84e3f803c",
    ),
    "ngsim_95": _File(
        "ngsim", f"{_LCR}/datasets/NGSIM/NGSIM_95missing.npy", _plain,
        "3835f33af7401c8d179a287c14fced47b8387f019f7da772cd19768cba2b9347",
    ),
    "portland_speed": _File(
        "portland", f"{_BOOK}/data/sample_speed_time_series.npz", _archive,
        "02c9c9d0baf215ce0b75d980b8e131d73a11f41aae3220dc5dc58980f641af5a",
    ),
    "portland_volume": _File(
        "portland", f"{_TENSORLIB}/Datasets/portland_volume.npy", _days,
        "6e36a654e455c687f6849ddd8ae9fc2d03a5b515849f4037c8fb52731c112a67",
    ),
    "guangzhou": _File(
        "guangzhou", f"{_TENSORLIB}/Datasets/guangzhou_speed.npy", _days,
        "2d90f5b829f78026f4951f7b9d34ed526c5ef988945a2cd057a7372131a168d9",
    ),
    "los_angeles": _File(
        "los_angeles", f"{_TGCN}/data/los_speed.csv", _table,
        "7b732d86ae32b2930595becba28aff39dacbfb2197e250fc0332e1744ce2cbf4",
    ),
    "etth1": _File(
        "ett", f"{_ETT}/ETT-small/ETTh1.csv", _dated_table,
        "f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066",
    ),
}
# fmt: on


def names() -> list[str]:
    """Return the names that ``load`` takes."""
    return list(_FILES)


def load(name: str) -> np.ndarray:
    """Return a public data set as float64, with time last and NaN in its gaps.

    If the environment variable ``LCRJAX_DATA`` names a folder, the file is read from there.
    Otherwise it is downloaded once into the user's cache, which needs the ``data`` extra.

    Args:
        name: One of ``names()``. ``highd_70`` is ``highd`` with 70% of the trajectories masked.
    """
    if name not in _FILES:
        raise ValueError(f"There is no data set {name!r}. The names are {', '.join(_FILES)}.")
    file = _FILES[name]
    return np.ascontiguousarray(file.read(_locate(file)), float)


def _locate(file: _File) -> Path:
    name, url = file.origin.rpartition("/")[2], f"{_HOST}/{file.origin}"
    if folder := os.environ.get("LCRJAX_DATA"):
        path = Path(folder, file.folder, name)
        if not path.is_file():
            raise FileNotFoundError(
                f"LCRJAX_DATA is set, but {path} does not exist. Save {url} there, "
                "or unset LCRJAX_DATA to download it."
            )
        return path
    pooch = require("pooch", "Downloading a data set")
    cache = pooch.os_cache("lcrjax") / file.folder
    try:
        return Path(pooch.retrieve(url, f"sha256:{file.sha256}", name, cache))
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). Offline, set LCRJAX_DATA to a folder "
            f"that holds {file.folder}/{name}."
        ) from error
