"""Read a table or a query from a database, and replace rows in a table. SQLAlchemy is an extra."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from lcrjax.data import stamps
from lcrjax.data.columns import Column
from lcrjax.data.options import TableError
from lcrjax.data.sheets import Sheet
from lcrjax.data.writing import distinct, texts

# The cells that go to the driver at once.
_BATCH = 2**18
_KEYS = ("series", "time")


def _parsed(address: str) -> sa.URL:
    try:
        url = sa.make_url(address)
    except (sa.exc.ArgumentError, ValueError):  # their messages quote the password
        url = None
    if url is None or "@" in (url.host or ""):
        raise TableError("It is no database URL. In a password, write @ as %40 and / as %2F.")
    return url


def file_of(address: str) -> str | None:
    """Return the path of a SQLite database, or None for a server."""
    url = _parsed(address)
    return (
        (url.database or "").removeprefix("file:") if url.get_backend_name() == "sqlite" else None
    )


@contextlib.contextmanager
def plain_errors(address: str) -> Iterator[None]:
    """Pass on what the database says, without the statement, its values or the password."""
    try:
        yield
    except ImportError as error:
        raise OSError(f"Its driver is not installed ({error})") from None
    except (sa.exc.SQLAlchemyError, pd.errors.DatabaseError) as error:
        cause = error.__cause__ if isinstance(error, pd.errors.DatabaseError) else error
        said = " ".join(str(getattr(cause, "orig", None) or cause).split()).rstrip(".")
        said = said.replace(password, "***") if (password := _parsed(address).password) else said
        raise OSError(f"The database says: {said}") from None


@contextlib.contextmanager
def connected(address: str, write: bool) -> Iterator[sa.Connection]:
    """Yield a connection in one transaction, which is committed only if it may ``write``."""
    url, path = _parsed(address), file_of(address)
    new = path is not None and not os.path.exists(path)
    if new and not (write and path and path != ":memory:"):
        raise TableError("There is no such file. sqlite:///a.db is relative, sqlite:////a.db not.")
    try:
        with (
            plain_errors(address),
            sa.create_engine(url, poolclass=sa.NullPool).connect() as connection,
        ):
            if path:  # its driver would begin no transaction for a new table
                connection.exec_driver_sql("BEGIN IMMEDIATE" if write else "PRAGMA query_only = 1")
            elif not write:
                connection.execution_options(postgresql_readonly=True)
            yield connection
            if write:
                connection.commit()
    finally:
        if new and path and os.path.isfile(path) and not os.path.getsize(path):
            os.remove(path)


def _table(connection: sa.Connection, name: str, *columns: Any, **options: Any) -> sa.Table:
    """A name with a dot begins with its schema, if there is such a one."""
    schema, _, own = name.partition(".")
    known = own and schema in sa.inspect(connection).get_schema_names()
    options["schema"] = schema if known else None
    return sa.Table(own if known else name, sa.MetaData(), *columns, quote=True, **options)


def _exists(connection: sa.Connection, table: sa.Table) -> bool:
    return sa.inspect(connection).has_table(table.name, table.schema)


def read_database(address: str, name: str | None, query: str | None) -> Sheet:
    """Return the rows of a table, or those of a query. Neither can change the database."""
    with connected(address, write=False) as connection:
        if query is not None:  # it goes as it is, with any colons and percent signs
            frame = pd.read_sql_query(
                query,
                connection.execution_options(no_parameters=True),
                dtype_backend="numpy_nullable",
            )
        elif name and _exists(connection, table := _table(connection, name)):
            rows = sa.select(sa.text("*")).select_from(table)
            frame = pd.read_sql_query(rows, connection, dtype_backend="numpy_nullable")
        else:
            inspector = sa.inspect(connection)
            names = [*inspector.get_table_names(), *inspector.get_view_names()]
            raise TableError(
                f"Name one of its tables with --table, or give --query. It has {names[:20]}."
            )
    return Sheet(frame, range(1, len(frame) + 1))


def feeds(target: str, name: str, source: str, table: str | None, query: str | None) -> bool:
    """Say whether the table ``name`` may be one that is read, also through a query or views.

    A server may go by several names, so two hosts are not taken to differ.
    """
    files, urls = [file_of(a) for a in (target, source)], [_parsed(a) for a in (target, source)]
    if files[0] and files[1]:
        same = all(map(os.path.exists, files)) and os.path.samefile(files[0], files[1])  # type: ignore[arg-type]
    else:
        same = len({url.get_backend_name() for url in urls}) == 1
        same = same and len({url.database for url in urls} - {None}) <= 1
    if not same:
        return False

    def mentions(word: str) -> bool:
        found = re.search(rf"(?<!\w){re.escape(word)}(?!\w)", text.replace('""', '"'), re.I)
        return bool(found) or word.casefold() == (read or "").casefold()

    with connected(source, write=False) as connection:
        inspector, own = sa.inspect(connection), _table(connection, name).name
        read, text = table and _table(connection, table).name, query or ""
        views = [
            (view, schema)
            for schema in inspector.get_schema_names()
            for view in inspector.get_view_names(schema)
        ]
        while used := [view for view in views if mentions(view[0])]:
            views = [view for view in views if view not in used]
            text = " ".join([text, *(inspector.get_view_definition(*view) for view in used)])
    return mentions(own)


def write_rows(
    frame: pd.DataFrame, name: str, roles: Mapping[Any, str], connection: sa.Connection
) -> None:
    """Put rows into a table in place of those with their series and time, and make or widen it.

    ``roles`` names the columns that hold the ``series`` and the one ``time``, and any ``id``.
    """
    sqlite, columns, cells = connection.dialect.name == "sqlite", [], {}
    for i, (title, (label, own)) in enumerate(
        zip(distinct(frame.columns), frame.items(), strict=True)
    ):
        role = roles.get(label)
        role = None if role == "id" and own.nunique(dropna=False) > 1 else role
        kind, cells[f"c{i}"] = _typed(
            own.reset_index(drop=True), None if role == "id" else role, sqlite
        )
        columns.append(
            sa.Column(title or "unnamed", kind, key=f"c{i}", quote=True, info={"role": role})
        )
    table, rows = _table(connection, name, *columns), pd.DataFrame(cells)
    if not _exists(connection, table):
        table.create(connection)
    elif table.name in sa.inspect(connection).get_view_names(table.schema):
        raise TableError("It is a view. Name a table with --into.")
    else:
        if connection.dialect.name == "postgresql":  # or two runs at once could both add a row
            quoted = connection.dialect.identifier_preparer.format_table(table)
            connection.exec_driver_sql(f"LOCK TABLE {quoted} IN SHARE ROW EXCLUSIVE MODE")
        absent = _widen(connection, table, rows)
        _delete(connection, table, rows, [] if "series" in roles.values() else absent)
    _insert(connection, table, rows)


def _typed(cells: pd.Series, role: str | None, sqlite: bool) -> tuple[Any, pd.Series]:
    """Return a type that will also hold the next night's values, and the cells for it."""
    kind = cells.dtype.kind
    if kind == "M" or (role == "time" and kind == "O"):  # text, if it has offsets and no zone
        moments = Column(None, cells, ()).moments if kind == "M" else cells.astype(str)
        codes, times = pd.factorize(moments)
        times = list(map(pd.Timestamp, times))
        own = np.array([*(str(t) if sqlite else t.to_pydatetime() for t in times), None], object)
        zoned = any(time.tz is not None for time in times[:1])
        return sa.Text() if sqlite else sa.DateTime(zoned), pd.Series(own[codes], dtype=object)
    if kind == "b":
        return sa.Boolean(), cells
    # A file's ids are text, even where tonight's all look like numbers.
    if kind in "iu" and role and not isinstance(cells.dtype, pd.ArrowDtype):
        return sa.BigInteger(), cells
    if not role and (kind == "f" or (kind in "iu" and not (cells.abs() >= 2**53).any())):
        return sa.Double(), cells.astype("Float64")
    return sa.Text(), pd.Series(texts(cells).to_pylist(), dtype=object)


def _widen(connection: sa.Connection, table: sa.Table, rows: pd.DataFrame) -> list[str]:
    """Add the columns that a stored table lacks. Return its own that hold other measurements."""
    fold = str.lower if (sqlite := connection.dialect.name == "sqlite") else str
    found = sa.inspect(connection).get_columns(table.name, table.schema)
    stored = {fold(column["name"]): column["type"] for column in found}
    for column in table.c:
        kind, own = stored.pop(fold(column.name), None), rows[column.key].dropna()
        if kind is None and column.info["role"] in _KEYS:
            raise TableError(f"It has no column {column.name!r}, by which to replace its rows.")
        if kind is None:
            added = str(sa.schema.CreateColumn(column).compile(connection))
            name = connection.dialect.identifier_preparer.format_table(table)
            connection.exec_driver_sql(f"ALTER TABLE {name} ADD COLUMN {added}")
        elif _would_change(kind, column.type, own, sqlite):
            raise TableError(
                f"Its column {column.name!r} is {kind}, which would change the values."
            )
        elif not sqlite:
            column.type = kind
    return [
        name
        for name, kind in stored.items()
        if isinstance(kind, sa.Float) and not name.endswith(("_lower", "_upper"))
    ]


def _would_change(stored: Any, wanted: Any, cells: pd.Series, sqlite: bool) -> bool:
    if isinstance(wanted, sa.DateTime):
        if isinstance(stored, sa.Date):
            return any(cell.hour or cell.minute for cell in cells.unique())
        return getattr(stored, "timezone", None) != wanted.timezone
    if isinstance(stored, sa.Integer) and isinstance(wanted, sa.Text):  # such as 007
        return any(re.fullmatch(r"0\d+", cell) for cell in cells.unique())
    whole = isinstance(stored, sa.Integer) and isinstance(wanted, sa.Double) and not sqlite
    return whole and bool((cells != cells.round()).any())


def _delete(
    connection: sa.Connection, table: sa.Table, rows: pd.DataFrame, absent: list[str]
) -> None:
    """Delete the rows with these keys, unless they seem to be those of other series."""
    keys = [column for column in table.c if column.info["role"] in _KEYS]
    new = (sa.Column(key.key, key.type) for key in keys)
    staged = sa.Table("lcrjax_keys", sa.MetaData(), *new, prefixes=["TEMPORARY"])
    staged.create(connection)
    _insert(connection, staged, rows[staged.c.keys()])

    def comparable(column: Any, key: sa.Column) -> Any:
        """SQLite holds a time as text, which has several spellings."""
        text = connection.dialect.name == "sqlite" and isinstance(key.type, sa.Text)
        return sa.func.julianday(column) if text and key.info["role"] == "time" else column

    same = sa.tuple_(*map(comparable, keys, keys)).in_(sa.select(*map(comparable, staged.c, keys)))

    def found(condition: Any) -> bool:
        return bool(
            connection.scalar(sa.select(1).select_from(table).where(same, condition).limit(1))
        )

    for name in absent:
        if found(sa.column(sa.quoted_name(name, True)).is_not(None)):
            raise TableError(
                f"Its rows at these times hold {name!r}, which the result lacks. "
                "Replacing them would lose it. Name another table with --into."
            )
    for column in (column for column in table.c if column.info["role"] == "id"):
        own = rows[column.key].dropna()[:1].tolist()
        if own and not stamps.parse(str(own[0])) and found(column != own[0]):
            raise TableError(
                f"Its rows at these times have another {column.name!r}. Replacing them would lose "
                "them. If that column tells series apart, add it to --series."
            )
    connection.execute(table.delete().where(same))
    staged.drop(connection)


def _insert(connection: sa.Connection, table: sa.Table, rows: pd.DataFrame) -> None:
    size = max(_BATCH // rows.shape[1], 1)
    for first in range(0, len(rows), size):
        cells = rows[first : first + size].to_numpy(object, na_value=None).tolist()
        keys = list(rows.columns)
        connection.execute(table.insert(), [dict(zip(keys, row, strict=True)) for row in cells])
