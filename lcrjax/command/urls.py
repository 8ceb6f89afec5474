"""A place in a database, and text that shows no password."""

import re
from collections.abc import Iterable
from typing import Self

# Also what is nearly one: with a prefix such as jdbc:, after a space, or with a single slash.
_URL = re.compile(r"""[\s'"]*(\w\w+:)*[a-z][\w+]+:[/\\]""", re.IGNORECASE)
_SECRETS = re.compile(
    r"^(?:.*?:[/\\]+[^:/]*:|[^:]*:(?![/\\]))(.+)@"
    r"|(?:^|[?&;\s])\w*(?:pass|pwd|secret|token|key|odbc_connect)\w*\s*=\s*([^&]+)",
    re.IGNORECASE | re.DOTALL,
)


def is_url(text: object) -> bool:
    """Say whether an option's value is meant as a URL, and not as a path."""
    return isinstance(text, str) and bool(_URL.match(text))


def redacted(text: str) -> str:
    """Return a URL without its password."""
    for match in reversed(list(_SECRETS.finditer(text))):
        start, end = match.span(match.lastindex or 0)
        text = f"{text[:start]}***{text[end:]}"
    return text


def without_secrets(message: str, given: Iterable[str]) -> str:
    """Return a message without whatever could be a password in the texts that were ``given``."""
    for match in (match for text in given for match in _SECRETS.finditer(text)):
        secret = match[match.lastindex or 0]
        for shown in (secret, repr(secret)[1:-1]):
            message = re.sub(rf"(?<=[:=]){re.escape(shown)}", "***", message)
    return message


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
        url = super().__new__(cls, redacted(address.strip()) + f" (table {table})" * bool(table))
        url.address, url.table, url.query = address.strip(), table, query
        return url
