"""Continue a bank's grid beyond its ends."""

import dataclasses

import numpy as np
import pandas as pd

from lcrjax.data.assembly import iso
from lcrjax.data.bank import Bank
from lcrjax.data.stamps import DAY
from lcrjax.data.zones import as_index, offsets


def clock_beyond(bank: Bank, before: int, after: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the wall clock of its steps and of so many more, and how far that is ahead of UTC."""
    assert bank.timeline
    wall, step, zone = bank.times.as_unit("us").asi8, bank.timeline.length, bank.timeline.zone
    middle = step // 2 if step > 27 * DAY else 0  # months are uneven
    early = wall[0] + step * np.arange(-before, 0) + middle
    late = wall[-1] + step * np.arange(1, after + 1) + middle
    continued = np.concatenate([early, wall, late])
    if bank.offset is None:
        return continued, None
    offset = np.pad(bank.offset, (before, after), "edge")
    if not zone or step >= DAY:
        return continued, offset
    utc = continued - offset  # summer time may begin or end out there
    offset = offsets(utc, getattr(bank.stamps, "tz", zone))
    return utc + offset, offset


def with_margins(bank: Bank, before: int, after: int) -> Bank:
    """Return a bank with dates, with so many empty steps at its ends. It cannot be restored."""
    if not before and not after:
        return bank
    assert bank.timeline
    wall, offset = clock_beyond(bank, before, after)
    stamps = as_index(wall)
    if offset is not None and bank.timeline.zone:
        stamps = as_index(wall - offset).tz_localize("UTC").tz_convert(bank.stamps.tz)
    elif offset is not None:
        stamps = pd.Categorical(iso(wall, offset))
    if isinstance(stamps, pd.DatetimeIndex) and bank.stamps.unit == "ns":
        stamps = stamps.as_unit("ns")
    values = np.pad(bank.values, [(0, 0), (before, after)], constant_values=np.nan)
    line = dataclasses.replace(bank.timeline, wall=int(wall[0]), utc=None, clock=None)
    return dataclasses.replace(
        bank, values=values, times=as_index(wall), offset=offset, stamps=stamps, timeline=line
    )
