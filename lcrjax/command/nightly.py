"""Carry a model from one night's file to the next."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lcrjax.backends.groups import Executor
from lcrjax.core.rows import take_rows
from lcrjax.data.bank import Bank
from lcrjax.evaluation.trials import take_in
from lcrjax.imputation.alignment import names_of, start_of
from lcrjax.imputation.completion import expected_series
from lcrjax.imputation.renaming import rename_model
from lcrjax.model.fitted import Model
from lcrjax.model.state.context import AROUND, Window, context_steps
from lcrjax.model.storage.files import read_model, write_model
from lcrjax.reporting.tables import label


class Store:
    """A model, and its latest data kept apart, so that the last night can run again as it did."""

    def __init__(self, before: Model, latest: Window | None = None, content: bytes = b"") -> None:
        self.content = content
        self._before, self._latest = jax.device_get(before), latest
        self._after: Model | None = None
        self._changed = False

    @classmethod
    def open(cls, path: str) -> "Store":
        """Read a model's file."""
        return cls(*read_model(path), Path(path).read_bytes())

    @property
    def model(self) -> Model:
        """The model after all its data."""
        if self._after is None:
            self._after = (
                take_in(self._before, self._latest, Executor()) if self._latest else self._before
            )
        return self._after

    def model_for(self, bank: Bank, updating: bool) -> Model:
        """Return the model that has not yet seen this bank, if there is one."""
        start = start_of(self._before, bank)
        if start is None and updating:
            raise ValueError("--update needs dates, or a night that ran twice would count twice.")
        if start is None or not self._latest:
            return self.model
        # A night that comes again, with more or fewer rows, shares most of the shorter one's steps.
        sizes, first = (
            (bank.values.shape[1], len(self._latest.clock)),
            self._before.steps + self._latest.lag,
        )
        shared = min(start + sizes[0], self.model.steps) - max(start, first)
        again = 2 * shared > min(sizes) and start >= min(self._before.steps, first) - sizes[1] // 2
        return self._before if again else self.model

    def take(self, ready: Model, latest: Window | None, changed: bool, bank: Bank) -> list[str]:
        """Take in a job's ``arrival``, and say what was passed over."""
        old, steps = self._latest if ready.steps != self.model.steps else None, bank.values.shape[1]
        passed = steps - (len(latest.clock) if latest else 0)
        if latest or changed:
            latest = _merged(old, latest) if old and latest else latest or old
            self._before, self._latest, self._after = ready, latest, None
            self._changed = True
        ahead = (start_of(ready, bank) or 0) > self.model.steps
        why = "they lie too far ahead" if ahead else "it is past them"
        return [f"The model did not take in {passed:,} of these {steps:,} steps, as {why}."] * bool(
            passed
        )

    def encode(self) -> bytes:
        """Return the model's file. More than a week is not kept apart, so the file stays small."""
        if not self._changed:
            return self.content
        file = io.BytesIO()
        if self._latest and self._latest.y.shape[1] > context_steps(self._before.period):
            write_model(self.model, None, file)
        else:
            write_model(self._before, self._latest, file)
        return file.getvalue()

    def about(self, bank: Bank, rename: Any) -> Iterator[str]:
        """Yield sentences about series that are new or absent."""
        model = rename_model(self.model, rename) if rename else self.model
        if not model.labels or "roles" not in bank.layout:
            return
        names, known = set(names_of(bank)), model.labels.names
        absent = {known[i] for i in expected_series(model)} - names
        for found, words in (
            (
                names - set(known),
                "are new to the model, and lean on similar ones until the next fit",
            ),
            (absent, "that had readings last week are absent. They get totals, but no rows"),
        ):
            if found:
                some = ", ".join(map(label, sorted(found)[:6])) + ", …" * (len(found) > 6)
                yield f"{len(found):,} series {words}: {some}."


def _merged(old: Window, new: Window) -> Window:
    """Join two runs of one night, which overlap. The new one's readings count where it has any."""
    assert old.lag is not None
    assert new.lag is not None
    lag, count = min(old.lag, new.lag), len(new.y)
    end = max(old.lag + len(old.clock), new.lag + len(new.clock))

    def placed(window: Any, a: Any, fill: Any) -> np.ndarray:
        widths = [(0, 0)] * (a.ndim - 1) + [(window.lag - lag, end - window.lag - a.shape[-1])]
        return np.pad(a, widths, constant_values=fill)

    def cells(window: Window) -> list[np.ndarray]:
        verdicts = (
            np.zeros(window.y.shape, np.uint8) if window.verdicts is None else window.verdicts
        )
        pairs = (window.y, np.nan), (verdicts, 0)
        return [take_rows(placed(window, a, fill), np.arange(count), fill) for a, fill in pairs]

    def steps(name: str, fill: Any) -> Any:
        earlier, later = getattr(old, name), getattr(new, name)
        if later is None or (earlier is not None and earlier.shape[:-1] != later.shape[:-1]):
            return None if later is None else placed(new, later, fill)
        before = fill if earlier is None else placed(old, earlier, fill)
        return np.where(placed(new, later == later, False), placed(new, later, fill), before)

    earlier, later = cells(old), cells(new)
    y, verdicts = (np.where(np.isnan(later[0]), a, b) for a, b in zip(earlier, later, strict=True))
    beside = steps("holidays", False), steps("covariates", np.nan)
    faults = verdicts if verdicts.any() else None
    return Window(y, steps("clock", 0), lag, *beside, None, faults, steps("around", AROUND + 1))
