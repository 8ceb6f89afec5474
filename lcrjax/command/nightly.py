"""Carry a model from one night's file to the next."""

import contextlib
import datetime
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import click
import filelock
import jax
import numpy as np
import pandas as pd

from lcrjax.atomic import is_stream
from lcrjax.backends.groups import Executor
from lcrjax.command import paths
from lcrjax.data.bank import Bank
from lcrjax.data.frames import to_bank
from lcrjax.data.options import Options
from lcrjax.data.stamps import DAY
from lcrjax.data.steps import duration
from lcrjax.evaluation.trials import take_in
from lcrjax.imputation.alignment import names_of, start_of
from lcrjax.model.context import Window, context_steps
from lcrjax.model.fitted import Model
from lcrjax.model.parts import take_rows
from lcrjax.model.storage import read_model, write_model
from lcrjax.reporting.tables import label


@contextlib.contextmanager
def locked(path: str) -> Iterator[None]:
    """Let one run at a time change a model's file. The system frees the lock of one that dies."""
    if is_stream(path) or path == "-":
        yield
        return
    target = Path(os.path.realpath(path))
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"))
    with paths.about(path):
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            click.echo("Waiting for another run that is updating the model.", err=True)
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


class Store:
    """A model, and its latest data kept apart, so that the last night can run again as it did."""

    def __init__(self, before: Model, latest: Window | None = None) -> None:
        self._before, self._latest = jax.device_get(before), latest
        self._after: Model | None = None

    @classmethod
    def open(cls, path: str) -> "Store":
        """Read a model's file."""
        return cls(*read_model(path))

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
        end = (start or 0) + bank.values.shape[1]
        again = start is not None and self._before.steps <= start and end <= self.model.steps
        return self._before if again else self.model

    def take(self, ready: Model, latest: Window | None, bank: Bank) -> tuple[bool, list[str]]:
        """Take in a bank's ``arrival``. Say whether anything changed, and what was passed over."""
        start, steps, old = start_of(ready, bank), bank.values.shape[1], self._latest
        passed = 0 if start is None else int(np.clip(self.model.steps - start, 0, steps))
        if latest and old and ready.steps < self.model.steps:
            if (latest.lag, latest.y.shape[1]) != (old.lag, old.y.shape[1]):
                latest = None
            else:  # the same night again, perhaps with other sensors or corrected readings
                latest, passed = _merged(old, latest), 0
        note = f"The model did not take in {passed:,} of these {steps:,} steps, as it is past them."
        if latest:
            self._before, self._latest, self._after = ready, latest, None
        return latest is not None, [note] * bool(passed)

    def write(self, file: IO[bytes]) -> None:
        """Write the model's file. More than a week is not kept apart, so the file stays small."""
        if self._latest and self._latest.y.shape[1] > context_steps(self._before.period):
            write_model(self.model, None, file)
        else:
            write_model(self._before, self._latest, file)

    def about(self, bank: Bank) -> Iterator[str]:
        """Yield sentences about series that are new, or that have gone."""
        if not self.model.labels or "roles" not in bank.layout:
            return
        names, known = set(names_of(bank)), set(self.model.labels.names)
        for found, words in (
            (names - known, "are new to the model, and lean on similar ones until the next fit"),
            (
                set(_active(self.model)) - names,
                "that had readings last week are absent, and get no fill",
            ),
        ):
            if found:
                some = ", ".join(map(label, sorted(found)[:6])) + ", …" * (len(found) > 6)
                yield f"{len(found):,} series {words}: {some}."


def empty_day(model: Model, source: str) -> Bank:
    """Return a day without readings: that of the file's name, or else the model's next."""
    labels = model.labels
    if not labels or labels.wall is None or not labels.step or labels.step == "B":
        raise ValueError(f"{source}: It has no rows of data, and the model has no dates.")
    step, months = duration(labels.step, "The model's step")
    if months or step > DAY:
        raise ValueError(f"{source}: It has no rows of data.")
    since, zone = int(model.steps) * step, None
    first = pd.Timestamp(labels.wall + since, unit="us")
    if labels.utc is not None:
        zone = labels.zone or datetime.timezone(
            datetime.timedelta(microseconds=labels.wall - labels.utc)
        )
        first = pd.Timestamp(labels.utc + since, unit="us", tz="UTC").tz_convert(zone)
    day = (first.tz_localize(None) + pd.Timedelta(hours=12 * (step < DAY))).normalize()
    if named := re.search(
        r"(?<!\d)((?:19|20)\d\d)[-_]?([01]\d)[-_]?([0-3]\d)(?!\d)", Path(source).name
    ):
        day = pd.Timestamp("-".join(named.groups()))
    day += pd.Timedelta(labels.wall % step, "us")
    ends = (t.tz_localize(zone, True, "shift_forward") for t in (day, day + pd.Timedelta(days=1)))
    times = pd.date_range(*ends, freq=pd.Timedelta(step, "us"), inclusive="left")

    roles, names = (
        json.loads(labels.layout or "{}").get("roles", {}),
        _active(model) or labels.names,
    )
    of = {role: [n for n in roles if roles[n] == role] for role in ("time", "series", "value")}
    time = of["time"][0] if len(of["time"]) == 1 else "time"
    if keys := of["series"]:
        frame = pd.DataFrame(list(dict.fromkeys(name[: len(keys)] for name in names)), columns=keys)
        frame, values = pd.DataFrame({time: times}).merge(frame, how="cross"), of["value"]
    else:
        frame, values = pd.DataFrame({time: times}), [label(name) for name in names]
    blank = pd.DataFrame(np.nan, frame.index, [*values, *labels.covariates])
    options = Options(
        [time], keys, values, freq=labels.step, covariates=list(labels.covariates) or None
    )
    bank = to_bank(pd.concat([frame, blank], axis=1), frame.index, options, export=True)
    bank.layout["rows_read"] = 0
    bank.warnings = [
        f"{source} has no rows, so {day:%Y-%m-%d} is a forecast. The model stays as it is."
    ]
    return bank


def _active(model: Model) -> list[tuple[str, ...]]:
    """Return the series that have a reading in the model's last week."""
    assert model.labels
    rows = np.flatnonzero(model.context.seen[: len(model.labels.names)].any(1))
    return [model.labels.names[row] for row in rows]


def _merged(old: Window, new: Window) -> Window:
    def either(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(later), take_rows(earlier, np.arange(len(later))), later)

    if old.covariates is not None and new.covariates is not None and new.covariates.shape[1] > 1:
        new = new._replace(covariates=np.stack(list(map(either, old.covariates, new.covariates))))
    return new._replace(y=either(old.y, new.y))
