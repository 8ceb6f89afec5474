"""``impute`` on the protocols of published results, with no setting but the positions.

The speed fields of the paper are downloaded. The other protocols are read from ``LCRJAX_DATA``, as
docs/data.md describes, and are skipped if they are not there.
"""

import argparse
import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lcrjax
from benchmarks.common import row, table

Entries = Iterator[tuple[str, float, float]]

_MASKS = ("point01", "point05", "point09", "subseq05", "block05")


def _stored(*parts: str) -> dict[str, Any]:
    with np.load(Path(os.environ.get("LCRJAX_DATA", "."), *parts)) as file:
        return dict(file)


def _error(x: np.ndarray, truth: np.ndarray, power: int) -> float:
    return float(np.nanmean(abs(x - truth) ** power) ** (1 / power))


def _on_a_road(y: np.ndarray) -> np.ndarray:
    return lcrjax.impute(y, positions=np.arange(len(y))).filled


def helix(name: str, published: tuple[float, ...]) -> Entries:
    """MAE on standardised values, in the last part of the time."""
    file = _stored("records", f"helix_{name}.npz")
    values, late = file["values"], np.s_[:, file["test_from"] :]
    for mask, record in zip(_MASKS, published, strict=True):
        hidden = np.unpackbits(file[mask], 1)[:, : values.shape[1]] > 0
        x = lcrjax.impute(np.where(hidden, np.nan, values)).filled
        yield (
            f"{name}, {mask} (MAE)",
            _error(x[late][hidden[late]], values[late][hidden[late]], 1),
            record,
        )


def aqi36() -> Entries:
    """MAE in the last month of each quarter."""
    file = _stored("beijing", "aqi36.npz")
    values, hidden = file["pm25"].astype(float), file["eval_mask"] > 0
    tested = hidden & (file["time"].astype("datetime64[M]").astype(int) % 3 == 2)
    x = lcrjax.impute(np.where(hidden, np.nan, values)).filled
    yield "aqi36 (MAE)", _error(x[tested], values[tested], 1), 8.90


def ngsim() -> Entries:
    """RMSE over all cells, by the share of the trajectories that is seen."""
    file = _stored("records", "gptse_ngsim.npz")
    for i, record in enumerate((6.459, 5.244, 3.983, 2.758)):
        errors = [_error(_on_a_road(y), file["truth"], 2) for y in file["observed"][i]]
        yield f"ngsim, {file['percent'][i]}% seen", float(np.mean(errors)), record


def table1(name: str, published: tuple[float, ...]) -> Entries:
    """RMSE in the gaps of all lanes."""
    truth = lcrjax.datasets.load(name)
    for rate, record in zip((30, 50, 70), published, strict=True):
        gap = np.isnan(y := lcrjax.datasets.load(f"{name}_{rate}"))
        x = np.array(list(map(_on_a_road, y)))
        yield f"{name}, {rate}% hidden", _error(x[gap], truth[gap], 2), record


def unseen() -> Entries:
    """RMSE at nine stations that have no data, in the last 30% of a year."""
    file = _stored("records", "increase_beijing.npz")
    values, rows = file["values"], file["unseen"]
    # Only distances are published. Classical scaling turns them back into places.
    centring = np.eye(len(values)) - 1 / len(values)
    axes, sizes, _ = np.linalg.svd(-centring @ file["distance"].astype(float) ** 2 @ centring / 2)
    y = np.where(np.isin(np.arange(len(values)), rows)[:, None], np.nan, values)
    x = lcrjax.impute(y, positions=(axes * sizes**0.5)[:, :2]).filled
    late = np.s_[rows, round(0.7 * values.shape[1]) :]
    yield "beijing, unseen stations", _error(x[late], values[late], 2), 34.0


PROTOCOLS = {
    "etth1": partial(helix, "etth1", (0.128, 0.189, 0.429, 0.489, 0.372)),
    "beijing": partial(helix, "beijing", (0.073, 0.102, 0.190, 0.166, 0.131)),
    "aqi36": aqi36,
    "ngsim": ngsim,
    "highd": partial(table1, "highd", (1.41, 1.52, 1.77)),
    "citysim": partial(table1, "citysim", (2.71, 2.69, 2.66)),
    "unseen": unseen,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROTOCOLS, default=PROTOCOLS)
    print(table(["protocol", "impute", "record", "ratio"]))
    for key in parser.parse_args().only:
        try:
            for title, ours, record in PROTOCOLS[key]():
                verdict = f"{ours / record:.3f}" + " (loss)" * (ours >= record)
                print(row([title, f"{ours:.4g}", record, verdict]), flush=True)
        except FileNotFoundError as error:
            print(f"Skipped {key}: {error}", file=sys.stderr)
