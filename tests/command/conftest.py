import pytest
from click.testing import CliRunner

from lcrjax.command.interface import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Return a function that runs a command line in an empty folder, and returns what it said."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert done.exit_code == status, done.stderr
        return done.stderr

    return run
