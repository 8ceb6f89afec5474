"""A place in a database, whose text shows no password."""

import re
from typing import Self

_URL = re.compile(r"[a-z][a-z0-9]+(\+\w+)?://", re.IGNORECASE)
_SECRETS = re.compile(
    r"(://[^:/@]*:).*(?=@)|([?&;]\w*(?:pass|pwd|secret|token|key|odbc_connect)\w*=)[^&]*",
    re.IGNORECASE | re.DOTALL,
)


def is_url(text: object) -> bool:
    """Say whether an option's value is a URL, and not a path."""
    return isinstance(text, str) and bool(_URL.match(text))


def redacted(text: str) -> str:
    """Return a URL without its password."""
    return _SECRETS.sub(lambda match: f"{match[1] or match[2]}***", text) if is_url(text) else text


class Url(str):
    """It stands where a path would, and reads as it may in a message or a report.

    Attributes:
        address: The URL as it was given.
        table: The table to read or to write.
        query: The query to read instead.
    """

    address: str
    table: str | None
    query: str | None

    def __new__(cls, address: str, table: str | None = None, query: str | None = None) -> Self:
        url = super().__new__(cls, redacted(address) + f" (table {table})" * bool(table))
        url.address, url.table, url.query = address, table, query
        return url
