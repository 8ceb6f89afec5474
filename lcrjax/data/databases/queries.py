"""Read a table or a query, and make sure that the run writes to nothing that it has read."""

import contextlib
import decimal
import os
import re
import sqlite3
import zoneinfo
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import sqlalchemy as sa

from lcrjax.data.databases.connection import connected, exists, file_of, parsed, table_named
from lcrjax.data.options import TableError
from lcrjax.data.sheets import Sheet

# A cursor takes one statement that returns rows, whatever the driver would let through.
_OPEN_CURSOR = """DO $$ DECLARE c refcursor := 'lcrjax_rows';
BEGIN OPEN c FOR EXECUTE current_setting('lcrjax.query'); END $$"""
# All that this transaction has read is locked. Rows also come from what a materialised view was
# made of, and they are shared with parents and partitions.
_SOURCES = """WITH RECURSIVE link(reader, source) AS (
    SELECT ev_class, refobjid FROM pg_rewrite JOIN pg_depend ON objid = pg_rewrite.oid
    WHERE classid = 'pg_rewrite'::regclass AND refclassid = 'pg_class'::regclass
    UNION SELECT inhrelid, inhparent FROM pg_inherits
    UNION SELECT inhparent, inhrelid FROM pg_inherits
), used(oid) AS (
    SELECT relation FROM pg_locks WHERE pid = pg_backend_pid()
    UNION SELECT source FROM link JOIN used ON reader = used.oid
)
SELECT nspname, relname FROM used JOIN pg_class USING (oid)
JOIN pg_namespace ON pg_namespace.oid = relnamespace"""
_SCHEMA_OF = """SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
WHERE pg_class.oid = to_regclass(quote_ident(:name))"""


def read_database(
    address: str, name: str | None, query: str | None, outputs: Sequence[tuple[str, str]] = ()
) -> Sheet:
    """Return the rows of a table, or those of a query. Neither can change the database.

    ``outputs`` are the addresses and tables that the run will write.
    """
    with connected(address, "read") as connection:
        with _recording(connection) as read:
            result = _whole(connection, name) if query is None else _queried(connection, query)
            names, rows = list(result.keys()), result.fetchall()
        for target, table in outputs:
            if _is_among(read, connection, address, target, table):
                raise TableError(
                    f"The output {table!r} would write to the input. Choose another name."
                )
        cells = list(zip(*rows, strict=True)) or [()] * len(names)
        frame = pd.DataFrame(dict(enumerate(map(_typed, cells))))
        notes = _to_own_zone(frame, connection)
    return Sheet(frame.set_axis(names, axis=1), range(1, len(frame) + 1), notes=notes)


def _whole(connection: sa.Connection, name: str | None) -> sa.CursorResult:
    if name and exists(connection, table := table_named(connection, name)):
        return connection.execute(sa.select(sa.text("*")).select_from(table))
    inspector = sa.inspect(connection)
    names = [*inspector.get_table_names(), *inspector.get_view_names()]
    raise TableError(f"Name one of its tables with --table, or give --query. It has {names[:20]}.")


def _queried(connection: sa.Connection, query: str) -> sa.CursorResult:
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.set_config("lcrjax.query", query, True)))
        connection.exec_driver_sql(_OPEN_CURSOR)
        return connection.exec_driver_sql("FETCH ALL FROM lcrjax_rows")
    plain = re.fullmatch(r"[\s(]*(select|with)\b[^;]*;?\s*", query, re.IGNORECASE)
    if connection.dialect.name != "sqlite" and not plain:
        raise TableError("--query must be one SELECT without a semicolon, so that it only reads.")
    # It goes as it is, with any colons and percent signs.
    return connection.execution_options(no_parameters=True).exec_driver_sql(query)


@contextlib.contextmanager
def _recording(connection: sa.Connection) -> Iterator[set[tuple[str, str]]]:
    """Yield a set that will hold the schema and name of each table behind the block's rows."""
    read: set[tuple[str, str]] = set()

    def note(action: int, table: str, *_: Any) -> int:
        if action == sqlite3.SQLITE_READ:
            read.add(("main", table.casefold()))
        return sqlite3.SQLITE_OK

    if connection.dialect.name == "sqlite":
        connection.connection.set_authorizer(note)
    yield read
    if connection.dialect.name == "postgresql":
        found = connection.exec_driver_sql(_SOURCES)
        read.update((schema, table.casefold()) for schema, table in found)


def _is_among(
    read: set[tuple[str, str]], connection: sa.Connection, source: str, target: str, name: str
) -> bool:
    """A server may go by several names, and have replicas. So only its databases' names count."""
    if parsed(source).get_backend_name() != parsed(target).get_backend_name():
        return False
    if file := file_of(target):
        same = os.path.exists(file) and os.path.samefile(file, file_of(source) or "")
        return same and ("main", table_named(connection, name).name.casefold()) in read
    database = sa.select(sa.func.current_database())
    with connected(target, "read") as other:
        table = table_named(other, name)
        schema = table.schema or other.scalar(sa.text(_SCHEMA_OF), {"name": table.name})
        schema = schema or other.dialect.default_schema_name
        same = other.scalar(database) == connection.scalar(database)
        return same and (schema, table.name.casefold()) in read


def _typed(cells: tuple[Any, ...]) -> pd.Series:
    """Decimals become floats if those keep every digit of a whole number, and else text."""
    column = pd.Series(cells, dtype=object)
    kind = pd.api.types.infer_dtype(column)
    if kind == "decimal":
        if any(isinstance(a, decimal.Decimal) and a.is_finite() and abs(a) >= 2**53 for a in cells):
            return column.map("{:f}".format, na_action="ignore").astype("string")
        return column.astype(float).astype("Float64")
    if kind == "datetime":
        return pd.to_datetime(column, utc=column.dropna().iloc[0].tzinfo is not None)
    if kind in ("floating", "mixed-integer-float"):
        return column.astype(float).astype("Float64")
    return column.astype({"integer": "Int64", "boolean": "boolean"}.get(kind, object))


def _to_own_zone(frame: pd.DataFrame, connection: sa.Connection) -> list[str]:
    """Put times with a zone into the connection's. Return a sentence if that is not known."""
    zoned = [name for name, cells in frame.items() if isinstance(cells.dtype, pd.DatetimeTZDtype)]
    if not zoned:
        return []
    postgres = connection.dialect.name == "postgresql"
    name = connection.exec_driver_sql("SHOW TimeZone").scalar_one() if postgres else ""
    if name.removeprefix("Etc/") in ("UTC", "GMT"):
        return []
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        return ["The database's time zone has no name. Without --timezone, days are those of UTC."]
    for column in zoned:
        frame[column] = frame[column].dt.tz_convert(zone)
    return []
