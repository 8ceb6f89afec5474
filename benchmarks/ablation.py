"""What each mechanism of the default model earns: the RMSE without it, over that with it.

Roads get the gaps of ``benchmarks.outages`` and short faults. Other sensors, which are read from
``domains/`` in ``LCRJAX_DATA``, get scattered gaps and short faults. Each series counts alike.
"""

import argparse
import contextlib
import multiprocessing
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import lcrjax
from benchmarks import accuracy, common, outages

#: For each mechanism, the values of constants in ``lcrjax.model`` that switch it off.
SWITCHES = {
    "The learned kernel": {"process.spectrum._KERNEL": 0.0},
    "Delays between series": {"process.kernel._LEAD": 0},
    "Peaks of the spectrum": {"process.spectrum._PRIOR_PEAK": 1e9},
    "Power beside the day's harmonics": {"process.spectrum._PRIOR_DAILY": 1e9},
    "Each component's own shape": {"process.spectrum._PRIOR_COMPONENT": 1e9},
    "Profiles as a prior on the basis": {"process.spectrum._PROFILE_SAMPLES": 0.0},
    "Raising of weak powers": {"process.spectrum._SHARPNESS": 1.0},
    "Fading of weak correlations": {"process.basis._WEAK": 1e-6},
    "Even variances": {"process.learning._EVENNESS": 0.0},
    "More rounds for long gaps": {"process.learning._MOST_ROUNDS": 3},
    "Over-relaxation between rounds": {"process.learning._RELAXATION": 1.0},
    "The warp": {"terms.scale._STRENGTH": 0.0},
    "Shrinkage of the calendar": {"terms.calendar._THRESHOLD": 1e-6, "terms.calendar._CHANCE": 0.0},
    "Weekdays that lean on their kind": {"terms.calendar._KIN": 1e-9},
    "Less weight for odd days": {"terms.calendar._DEGREES": 1e9},
    "Jumps of the level": {"terms.drift._JUMP": 1e9},
    "More than one donor": {"donors.borrowing._DONORS": 1},
}


class Case(NamedTuple):
    """Readings with made-up gaps. ``kind`` is its column of the table."""

    kind: str
    truth: np.ndarray
    y: np.ndarray
    period: int | None


def _cases() -> Iterator[Case]:
    for load, day in outages.networks().values():
        truth = load()[:24, :3024]
        for pattern in outages.PATTERNS[: 4 if len(truth) > 1 else 3]:
            yield Case("roads, outages", truth, outages.hide(truth, pattern, day), day)
        yield Case("roads, faults", truth, accuracy.hide(truth, "faults", day), day)
    for path in sorted(Path(os.environ.get("LCRJAX_DATA", "")).glob("domains/*.npz")):
        with np.load(path) as file:
            truth, period = file["values"].astype(float), int(file["period"]) or None
        for pattern in ("30% points", "faults"):
            yield Case("other sensors", truth, accuracy.hide(truth, pattern, 24), period)


def _error(case: Case, switch: dict[str, float]) -> float:
    with contextlib.ExitStack() as patches:
        for name, value in switch.items():
            patches.enter_context(mock.patch(f"lcrjax.model.{name}", value))
        x = lcrjax.impute(case.y, period=case.period).filled
    unit = np.nanstd(case.truth, 1, keepdims=True)
    return common.errors(case.truth / unit, case.y, x / unit)[1]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    cases = list(_cases())
    kinds = np.array([case.kind for case in cases])
    columns = list(dict.fromkeys(kinds.tolist()))
    print(common.table(["RMSE without", *columns, "worst case"]))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each core has a process
    with multiprocessing.get_context("spawn").Pool() as pool:
        whole = np.array(pool.starmap(_error, [(case, {}) for case in cases], 1))
        for name, switch in SWITCHES.items():
            logs = np.log(pool.starmap(_error, [(case, switch) for case in cases], 1) / whole)
            ratios = np.exp([*(logs[kinds == kind].mean() for kind in columns), logs.max()])
            print(common.row([name, *(f"{ratio:.3f}" for ratio in ratios)]), flush=True)


if __name__ == "__main__":
    main()
