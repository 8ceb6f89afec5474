"""Read a table or a query from a database, and replace rows in a table. SQLAlchemy is an extra."""

from lcrjax.data.databases.connection import connected, file_of, plain_errors
from lcrjax.data.databases.queries import read_database
from lcrjax.data.databases.tables import rehearse, write_rows

__all__ = ["connected", "file_of", "plain_errors", "read_database", "rehearse", "write_rows"]
