"""What the parts of a run share: its options, and a journal of finished entries."""

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lcrjax.atomic import replacing

#: Takes an array with time last and NaN in its gaps, and returns a whole one.
Method = Callable[..., Any]


@dataclasses.dataclass
class Study:
    """One run of the command."""

    folder: Path
    quick: bool
    pems: Path | None
    extra: dict[str, Method]
    misses: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._path = self.folder / ("journal-quick.json" if self.quick else "journal.json")
        self._done = json.loads(self._path.read_text()) if self._path.exists() else {}

    def entry(self, data: str, method: str, compute: Callable[[], Any]) -> Any:
        """Return the journal's value, or compute it. A user's own method is always run afresh."""
        key = f"{data}: {method}"
        if key not in self._done or method in self.extra:
            print(key, file=sys.stderr, flush=True)
            self._done[key] = compute()
            with replacing(self._path) as file:
                file.write(json.dumps(self._done, indent=1).encode())
        return self._done[key]


def as_published(solver: Method, y: np.ndarray, lam: float, **options: Any) -> Any:
    """Run the paper's schedule: 100 plain steps with η = 100λ. ``gamma`` is in units of λ."""
    options |= {"gamma": options["gamma"] * lam} if "gamma" in options else {}
    return solver(y, lam=lam, eta=100 * lam, iterations=100, accelerate=False, **options).x


def in_float64(method: Method, y: np.ndarray, **settings: Any) -> np.ndarray:
    """Run a baseline in the precision of the authors' code."""
    with jax.enable_x64(True):
        return np.asarray(method(y.astype(float), **settings))


def pair(scores: Any, digits: int = 2) -> str:
    """Return MAPE and RMSE as the paper prints them."""
    return "/".join(f"{score:.{digits}f}" for score in scores)
