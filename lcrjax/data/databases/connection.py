"""Open one transaction on a database, and pass on its complaints without any secret."""

import contextlib
import logging
import os
import time
from collections.abc import Iterator
from typing import Any, Literal

import sqlalchemy as sa

from lcrjax.data.options import TableError

#: A ``trial`` may write, and is rolled back.
Purpose = Literal["read", "trial", "write"]

# How many seconds to wait for a SQLite database that another program has locked.
_PATIENCE = 600
# Each statement takes at once all the locks that its transaction will need.
_BEGIN = {
    "read": ("PRAGMA query_only = 1", "BEGIN", "SELECT count(*) FROM sqlite_master"),
    "trial": ("BEGIN IMMEDIATE",),
    "write": ("BEGIN EXCLUSIVE",),
}


def parsed(address: str) -> sa.URL:
    """Return a URL's parts. A password whose end is in doubt would leak into the other parts."""
    try:
        url = sa.make_url(address)
    except (sa.exc.ArgumentError, ValueError):  # their messages quote the password
        url = None
    if url is None or (url.password and "@" in address.split(":", 2)[2].partition("@")[2]):
        raise TableError(
            "It is no database URL. One looks like postgresql+psycopg://user:password@host/name, "
            "with %40 for an @ in the password."
        )
    return url


def file_of(address: str) -> str | None:
    """Return the path of a SQLite database, or None for a server."""
    url = parsed(address)
    if url.get_backend_name() != "sqlite":
        return None
    return (url.database or "").removeprefix("file:")


@contextlib.contextmanager
def plain_errors(address: str) -> Iterator[None]:
    """Pass on what the database says, without the statement, its values or the password."""
    try:
        yield
    except ImportError as error:
        raise OSError(f"Its driver is not installed ({error})") from None
    except sa.exc.SQLAlchemyError as error:
        said = " ".join(str(getattr(error, "orig", None) or error).split()).rstrip(".")
        if password := parsed(address).password:
            said = said.replace(password, "***")
        raise OSError(f"The database says: {said}") from None


@contextlib.contextmanager
def connected(address: str, purpose: Purpose) -> Iterator[sa.Connection]:
    """Yield a connection in one transaction, which is committed only if it is to ``write``."""
    url, path = parsed(address), file_of(address)
    if purpose != "read" and url.get_backend_name() not in ("sqlite", "postgresql"):
        raise TableError(
            "Only SQLite and PostgreSQL are written to, where a failure is known to change "
            "nothing. Write a file, and load that."
        )
    new = path is not None and not os.path.exists(path)
    if new and (purpose == "read" or path in ("", ":memory:")):
        raise TableError("There is no such file. sqlite:///a.db is relative, sqlite:////a.db not.")
    try:
        with (
            plain_errors(address),
            sa.create_engine(url, poolclass=sa.NullPool).connect() as connection,
        ):
            if path:
                patience = float(url.normalized_query.get("timeout", [_PATIENCE])[0])
                _begin(connection, purpose, patience)
            elif purpose == "read":
                connection.execution_options(postgresql_readonly=True)
            yield connection
            if purpose == "write":
                connection.commit()
    finally:
        if new and path and os.path.isfile(path) and not os.path.getsize(path):
            os.remove(path)


def _begin(connection: sa.Connection, purpose: Purpose, patience: float) -> None:
    """Wait for SQLite's lock a second at a time, since a signal cannot end its own wait."""
    connection.exec_driver_sql("PRAGMA busy_timeout = 1000")
    *preparations, locking = _BEGIN[purpose]
    for statement in preparations:
        connection.exec_driver_sql(statement)
    deadline, said = time.monotonic() + patience, False
    while True:
        try:
            connection.exec_driver_sql(locking).close()
            return
        except sa.exc.OperationalError as error:
            if "is locked" not in str(error.orig) or time.monotonic() > deadline:
                raise
        if not said:
            logging.getLogger(__name__).warning("Waiting for a program that holds the database.")
            said = True


def table_named(connection: sa.Connection, name: str, *columns: Any) -> sa.Table:
    """A name with a dot begins with its schema, if there is such a one."""
    schema, _, own = name.partition(".")
    if own and schema in sa.inspect(connection).get_schema_names():
        return sa.Table(own, sa.MetaData(), *columns, quote=True, schema=schema)
    return sa.Table(name, sa.MetaData(), *columns, quote=True)


def exists(connection: sa.Connection, table: sa.Table) -> bool:
    """Say whether there is such a table or view."""
    return sa.inspect(connection).has_table(table.name, table.schema)


def quoted(connection: sa.Connection, table: sa.Table) -> str:
    """Return a table's name as it stands in a statement that has parameters."""
    return connection.dialect.identifier_preparer.format_table(table)
