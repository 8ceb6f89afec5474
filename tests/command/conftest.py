import os
import secrets

import pandas as pd
import pytest
import sqlalchemy as sa
from click.testing import CliRunner

from lcrjax.command.interface import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Return a function that runs a command line in an empty folder, and returns what it said.

    Without a status to expect, it returns the whole result.
    """
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        if status is None:
            return done
        assert done.exit_code == status, done.stderr
        return done.stderr

    return run


class Database:
    def __init__(self, url):
        self.postgres = url.startswith("postgresql")
        self.url, self.engine = url, sa.create_engine(url, poolclass=sa.NullPool)

    def __getitem__(self, name):
        with self.engine.connect() as connection:
            rows = sa.select(sa.text("*")).select_from(sa.table(sa.quoted_name(name, True)))
            table = pd.read_sql_query(rows, connection)
        return table.sort_values(list(table)[:2], ignore_index=True)

    def run(self, statement):
        with self.engine.begin() as connection:
            connection.exec_driver_sql(statement)

    @property
    def tables(self):
        return sorted(sa.inspect(self.engine).get_table_names())


@pytest.fixture
def open_database(request, tmp_path):
    """Return a function that gives an empty database of a kind."""

    def new(kind):
        if kind == "sqlite":
            return Database(f"sqlite:///{tmp_path}/counts.db")
        if not (server := os.environ.get("LCRJAX_POSTGRES")):
            pytest.skip("LCRJAX_POSTGRES is not the URL of a PostgreSQL server")
        name, admin = f"lcrjax_{secrets.token_hex(4)}", Database(server)
        admin.engine.update_execution_options(isolation_level="AUTOCOMMIT")
        admin.run(f"CREATE DATABASE {name}")
        request.addfinalizer(lambda: admin.run(f'DROP USER IF EXISTS "me@{name}"'))
        request.addfinalizer(lambda: admin.run(f"DROP DATABASE {name}"))
        return Database(sa.make_url(server).set(database=name).render_as_string(False))

    return new


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, open_database):
    return open_database(request.param)
