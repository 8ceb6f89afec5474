"""What a table said about its series and times."""

from typing import NamedTuple

from lcrjax.model.state.parts import static


@static
class Labels(NamedTuple):
    """By these, a model finds its way in the next table.

    Attributes:
        names: Each series' label, as text. One from several columns has several parts.
        step: The length of a step in words, such as ``5 min``.
        wall: The history's first time on the wall clock, in microseconds since 1970.
        utc: The same in UTC, if the table told.
        zone: The name of its time zone.
        holidays: Dates, and codes of countries.
        covariates: The names of the columns that inform the fills.
        layout: What was said and found about the history's columns, as JSON.
    """

    names: tuple[tuple[str, ...], ...]
    step: str | None = None
    wall: int | None = None
    utc: int | None = None
    zone: str | None = None
    holidays: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    layout: str | None = None
