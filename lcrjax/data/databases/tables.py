"""Put a run's rows into a table of SQLite or PostgreSQL, and leave all else in it as it is."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from lcrjax.data.databases.cells import Cells
from lcrjax.data.databases.connection import exists, quoted, table_named
from lcrjax.data.options import TableError, words
from lcrjax.data.replacement import Rows
from lcrjax.data.series import names_series
from lcrjax.data.stamps import DAY

# The cells that go to the driver at once.
_BATCH = 2**18
_KIND = "SELECT relkind FROM pg_class WHERE oid = CAST(:name AS regclass)"
_FOLLOWERS = """SELECT CAST(CAST(conrelid AS regclass) AS text) FROM pg_constraint
WHERE confrelid = CAST(:name AS regclass) AND confdeltype IN ('c', 'n', 'd')"""


def rehearse(connection: sa.Connection, name: str, rows: Rows) -> None:
    """Refuse now what ``write_rows`` would refuse of such rows. The caller rolls back."""
    table = _Table(connection, name, rows)
    rows.compare(table.stored())
    with table.staged(table.cells):
        pass


def write_rows(connection: sa.Connection, name: str, rows: Rows) -> None:
    """Make or widen a table, and replace rows in it.

    A row that stays is updated in place. So its other columns, and rows that refer to it, survive.
    """
    table = _Table(connection, name, rows)
    stored = table.stored()
    match, written, stale = rows.compare(stored)
    if stale.any():
        table.remove(stored[stale])
    if (known := written & (match >= 0)).any():
        table.update(known, stored.iloc[match[known]])
    if (new := written & (match < 0)).any():
        table.insert(new)


class _Table:
    """A stored table that has all the columns of some rows."""

    def __init__(self, connection: sa.Connection, name: str, rows: Rows) -> None:
        self._connection, self._rows = connection, rows
        self._sqlite = connection.dialect.name == "sqlite"
        self.cells = {title: Cells.of(rows, title, self._sqlite) for title in rows.frame}
        columns = [
            sa.Column(title, cells.kind, key=f"c{i}", quote=True)
            for i, (title, cells) in enumerate(self.cells.items())
        ]
        wanted = table_named(connection, name, *columns)
        self._name = quoted(connection, wanted)
        self._check_names([wanted.name, *self.cells])
        self._foreign: list[str] = []  # the columns that have another type than they would be given
        self._others: list[str] = []
        if exists(connection, wanted):
            self._lock(wanted)
            self._widen(wanted)
        else:
            wanted.create(connection)
        # Without types, the values go as they are, and the database converts them.
        titles = [*self.cells, *self._others]
        plain = [sa.Column(title, key=f"c{i}", quote=True) for i, title in enumerate(titles)]
        self._table = table_named(connection, name, *plain)
        self._column = dict(zip(titles, plain, strict=True))

    def stored(self) -> pd.DataFrame:
        """Return what tells whose the stored rows are, for all that the run's may bear on."""
        rows, select = self._rows, sa.select(*(self._column[t] for t in self._rows.evidence))
        if rows.time:
            time = self._column[rows.time]
            first = min(rows.span.first, rows.moments.instants.min(initial=rows.span.first))
            ends: list[Any] = [
                pd.Timestamp(end, unit="us").to_pydatetime()
                for end in (first - 2 * DAY, rows.span.last + 2 * DAY)
            ]
            if self._sqlite:
                self._check_times_are_text(time)
                time, *ends = map(sa.func.julianday, (time, *map(str, ends)))
            select = select.where(time <= ends[1])
            if "revise_until" not in rows.evidence:  # a change is told long after its start
                select = select.where(time >= ends[0])
        found = self._connection.execute(select).fetchall()
        return pd.DataFrame(found, columns=rows.evidence, dtype=object)

    def insert(self, which: np.ndarray) -> None:
        """Add these of the rows."""
        with self.staged(self._some(which)) as staged:
            select = sa.select(*staged.values()).order_by(sa.column("n"))
            columns = [self._column[title] for title in staged]
            self._connection.execute(self._table.insert().from_select(columns, select))

    def update(self, which: np.ndarray, stored: pd.DataFrame) -> None:
        """Write these of the rows over stored ones. An interval goes with its old value."""
        keys = self._rows.keys
        with self.staged(self._some(which) | self._keys_of(stored)) as staged:
            values: dict[Any, Any] = {self._column[t]: staged[t] for t in staged if t not in keys}
            values |= {self._column[title]: None for title in self._intervals()}
            same = [self._column[title] == staged[title] for title in keys]
            self._connection.execute(self._table.update().where(*same).values(values))

    def remove(self, stored: pd.DataFrame) -> None:
        """Delete stored rows. One that also holds other series only loses the run's values."""
        if not self._sqlite and (follower := self._catalogue(_FOLLOWERS)):
            raise TableError(
                f"Some of its rows must go, and that would change the table {follower} too. "
                "Take ON DELETE off its foreign key, or write elsewhere."
            )
        keys, intervals = self._rows.keys, self._intervals()
        shared = [t for t in self._others if t not in intervals and self._rows.names is None]
        with self.staged(self._keys_of(stored)) as staged:
            same = sa.tuple_(*(self._column[t] for t in keys)).in_(sa.select(*staged.values()))
            empty = [self._column[title].is_(None) for title in shared]
            self._connection.execute(self._table.delete().where(same, *empty))
            own = {self._column[t]: None for t in (*self.cells, *intervals) if t not in keys}
            self._connection.execute(self._table.update().where(same).values(own))

    @contextlib.contextmanager
    def staged(self, cells: Mapping[str, Cells]) -> Iterator[dict[str, sa.Column]]:
        """Yield the columns of a temporary table that holds these cells, in this table's types."""
        columns: dict[str, Any] = {title: sa.Column(f"c{i}") for i, title in enumerate(cells)}
        staged = sa.Table("lcrjax_staged", sa.MetaData(), sa.Column("n"), *columns.values())
        pattern = sa.select(
            sa.literal_column("0").label("n"),
            *(self._column[title].label(own.name) for title, own in columns.items()),
        ).where(sa.false())
        self._run(f"CREATE TEMPORARY TABLE lcrjax_staged AS {pattern.compile(self._connection)}")
        values = np.column_stack([own.values for own in cells.values()])
        size, names = max(_BATCH // len(cells), 1), staged.c.keys()
        for first in range(0, len(values), size):
            batch = enumerate(values[first : first + size].tolist(), first)
            records = [dict(zip(names, (n, *row), strict=True)) for n, row in batch]
            self._connection.execute(staged.insert(), records)
        for title in (title for title in self._foreign if title in cells):
            kept = self._connection.scalars(sa.select(columns[title]).order_by(staged.c.n)).all()
            if (i := cells[title].first_changed(kept)) is not None:
                raise TableError(
                    f"The type of its column {title!r} would change {cells[title].values[i]} "
                    f"into {kept[i]}."
                )
        yield columns
        staged.drop(self._connection)

    def _some(self, which: np.ndarray) -> dict[str, Cells]:
        return {title: own._replace(values=own.values[which]) for title, own in self.cells.items()}

    def _keys_of(self, stored: pd.DataFrame) -> dict[str, Cells]:
        """Return the keys as they are stored, since a time has several spellings."""
        return {t: self.cells[t]._replace(values=stored[t].to_numpy()) for t in self._rows.keys}

    def _intervals(self) -> list[str]:
        ends = {self._fold(f"{title}_{end}") for title in self.cells for end in ("lower", "upper")}
        return [title for title in self._others if self._fold(title) in ends]

    def _fold(self, title: str) -> str:
        """SQLite ignores the case of ASCII letters."""
        return title.encode().lower().decode() if self._sqlite else title

    def _run(self, statement: str) -> None:
        self._connection.exec_driver_sql(statement)

    def _catalogue(self, query: str) -> Any:
        return self._connection.scalar(sa.text(query), {"name": self._name.replace("%%", "%")})

    def _check_names(self, names: list[str]) -> None:
        most = self._connection.dialect.max_identifier_length
        if long := [name for name in names if len(name.encode()) > most]:
            raise TableError(f"The name {long[0]!r} has over {most} bytes, and would be cut.")
        if len(set(map(self._fold, self.cells))) < len(self.cells):
            raise TableError("Two columns differ only in their case, which SQLite ignores.")

    def _lock(self, table: sa.Table) -> None:
        """Refuse what is no table of its own. Two runs at once could both add the same row."""
        if self._sqlite:
            views = sa.inspect(self._connection).get_view_names(table.schema)
            is_table = self._fold(table.name) not in map(self._fold, views)
        else:
            is_table = self._catalogue(_KIND) in ("r", "p")
        if not is_table:
            raise TableError("It is a view or a foreign table. Name a table of the database's own.")
        if not self._sqlite:
            self._run(f"LOCK TABLE {self._name} IN SHARE ROW EXCLUSIVE MODE")

    def _widen(self, wanted: sa.Table) -> None:
        found = sa.inspect(self._connection).get_columns(wanted.name, wanted.schema)
        stored, dialect = {self._fold(c["name"]): c for c in found}, self._connection.dialect
        for column in wanted.c:
            if own := stored.pop(self._fold(column.name), None):
                kind = own["type"]
                if isinstance(kind, sa.types.NullType) or (
                    kind.compile(dialect) != column.type.compile(dialect)
                ):
                    self._foreign.append(column.name)
            elif column.name in self._rows.keys:
                raise TableError(f"It has no column {column.name!r}, by which to replace its rows.")
            else:
                added = sa.schema.CreateColumn(column).compile(self._connection)
                self._run(f"ALTER TABLE {self._name} ADD COLUMN {added}")
        self._others = [column["name"] for column in stored.values()]
        for other in stored.values() if not self._rows.series else ():
            if names_series(words(other["name"])) and not isinstance(other["type"], sa.Float):
                raise TableError(
                    f"Its rows are told apart by {other['name']!r}, which the input lacks. "
                    "Writing them would lose those of other series."
                )

    def _check_times_are_text(self, time: sa.Column) -> None:
        other = (sa.func.typeof(time) != "text") | sa.func.julianday(time).is_(None)
        found = self._connection.scalar(sa.select(time).where(time.is_not(None), other).limit(1))
        if found is not None:
            raise TableError(
                f"Its column {time.name!r} holds {found!r}. Times are written as text, such as "
                "2024-01-01 08:00:00, and would not match. Write to another table."
            )
