"""The table of a night whose file has no rows."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd

from lcrjax.data.bank import Bank
from lcrjax.data.frames import to_bank
from lcrjax.data.options import Options
from lcrjax.data.stamps import DAY, date_in
from lcrjax.data.steps import duration
from lcrjax.imputation.completion import expected_series
from lcrjax.model.fitted import Model
from lcrjax.reporting.tables import label


def date_in_name(source: str, order: str | None) -> datetime.date | None:
    """Return the date in a file's name, if it can be read in only one way."""
    days = date_in(Path(source).name, order)
    return pd.Timestamp(days.pop() * DAY, unit="us").date() if len(days) == 1 else None


def empty_day(model: Model, source: str, date: datetime.date | None) -> Bank:
    """Return a day without readings, laid out as the model's tables were."""
    labels = model.labels
    if not labels or labels.wall is None or not labels.step or labels.step == "B":
        raise ValueError(f"{source}: It has no rows of data, and the model has no dates.")
    step, months = duration(labels.step, "The model's step")
    if months or step > DAY:
        raise ValueError(f"{source}: It has no rows of data.")
    if date is None:
        raise ValueError(f"{source}: It has no rows, so it does not show its day. Give --date.")
    day, zone = pd.Timestamp(date), labels.zone
    if labels.utc is not None and not zone:
        zone = datetime.timezone(datetime.timedelta(microseconds=labels.wall - labels.utc))  # type: ignore[assignment]
    day += pd.Timedelta(labels.wall % step, "us")
    ends = (t.tz_localize(zone, True, "shift_forward") for t in (day, day + pd.Timedelta(days=1)))
    times = pd.date_range(*ends, freq=pd.Timedelta(step, "us"), inclusive="left")

    roles = json.loads(labels.layout or "{}").get("roles", {})
    names = [labels.names[i] for i in expected_series(model)] or labels.names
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
