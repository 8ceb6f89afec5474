"""Check the command's files and tables before the work, and write them all or none after it."""

import contextlib
import functools
import importlib
import os
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from lcrjax.atomic import beside, is_stream, replacing, restoring
from lcrjax.command.ending import unwinding
from lcrjax.command.urls import Url
from lcrjax.data.options import Blank
from lcrjax.data.reading import Content
from lcrjax.extras import require

#: It takes an open file, or for a ``Url`` a connection.
Writer = Callable[[Any], object]


class _Named(OSError):
    """An error that already names its file."""


@contextlib.contextmanager
def about(path: str) -> Iterator[None]:
    """Put a file's name before any complaint about it."""
    name = "standard input or output" if path == "-" else path
    try:
        yield
    except (BrokenPipeError, _Named):
        raise
    except OSError as error:
        raise _Named(f"{name}: {error.strerror or error}.") from error
    except (ValueError, TypeError) as error:
        raise (Blank if isinstance(error, Blank) else ValueError)(f"{name}: {error}") from error


def read(path: str) -> bytes:
    """Return a file's content, or that of standard input for ``-``."""
    return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()


def databases() -> ModuleType:
    """Return the module that reads and writes them."""
    require("sqlalchemy", "A database")
    return importlib.import_module("lcrjax.data.databases")


def content(source: str) -> Content:
    """Return what an input holds."""
    if isinstance(source, Url):
        return databases().read_database(source.address, source.table, source.query)
    if source != "-" and os.path.isdir(source):
        return Path(source)
    if (data := read(source)).startswith(b"SQLite format 3\0"):
        url = shlex.quote(f"sqlite:///{source}")
        raise ValueError(f"It is a SQLite database. Give it as {url}, with --table or --query.")
    return data


def check_outputs(
    inputs: list[tuple[str, str]], outputs: Mapping[str, str], overwrite: bool
) -> None:
    """Fail now if an output could not be written, or would replace an input or another output."""
    taken = [(name, path) for name, path in inputs if path != "-"]
    for option, path in outputs.items():
        for other, used in taken:
            allowed = (other, option) == ("--params", "--save-params") or (
                overwrite and (other, option) == ("the input", "--output")
            )
            if isinstance(path, Url) or isinstance(used, Url):
                _check_apart(option, path, other, used)
            elif _same(path, used) and not allowed:
                remedy = (
                    ", or pass --overwrite" if (other, option) == ("the input", "--output") else ""
                )
                raise ValueError(
                    f"{path}: {option} would replace {other}. Choose another name{remedy}."
                )
        taken.append((option, path))
        with about(path):
            if not isinstance(path, Url):
                _check_writable(path)
            elif file := databases().file_of(path.address):
                _check_writable(file)
            else:
                with databases().connected(path.address, write=False):
                    pass


def _check_writable(path: str) -> None:
    if path == "-":
        return
    target = Path(os.path.realpath(path))
    with contextlib.suppress(FileNotFoundError):
        os.stat(path)  # a loop of links fails here
    if target.is_dir() or path.endswith(os.sep):
        raise OSError("It is a folder. Name a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("It is read-only")
    if is_stream(path):
        return
    if not target.parent.is_dir():
        raise OSError(f"The folder {target.parent} does not exist")
    (probe := beside(target)).touch(exist_ok=False)  # on Windows, tempfile would try for hours
    probe.unlink()
    if target.exists():
        try:
            open(target, "r+b").close()
        except PermissionError:
            raise OSError("Another program has it open. Close it there") from None


def _check_apart(option: str, path: str, other: str, used: str) -> None:
    """Refuse an output that would write to what is read, or to another output's table."""
    with about(path):
        if not (isinstance(path, Url) and isinstance(used, Url)):
            files = [
                databases().file_of(a.address) if isinstance(a, Url) else a for a in (path, used)
            ]
            clash = all(files) and _same(*files)
        elif other == "the input":
            clash = databases().feeds(
                path.address, path.table, used.address, used.table, used.query
            )
        else:
            clash = path.lower() == used.lower()
        if clash:
            raise ValueError(f"{option} would write to {other}. Choose another name.")


def _same(a: str, b: str) -> bool:
    if "-" in (a, b):
        return a == b
    if Path(a).exists() and Path(b).exists():
        return Path(a).is_file() and Path(a).samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)


def write_all(writers: list[tuple[str, Writer]]) -> None:
    """Write every file beside its place, and every table in its database's one transaction.

    If all succeed, the files are moved and the transactions end. If that fails, files move back.
    """
    stack, connections = contextlib.ExitStack, {}
    with unwinding() as commit, stack() as undone, stack() as committed, stack() as moved:
        for path, write in sorted(writers, key=lambda pair: pair[0] == "-"):
            with about(path):
                if isinstance(path, Url):
                    if (key := _database(path)) not in connections:
                        committed.push(functools.partial(_name_failure, path))
                        opened = databases().connected(path.address, write=True)
                        connections[key] = committed.enter_context(opened)
                    with databases().plain_errors(path.address):
                        write(connections[key])
                elif path == "-":
                    write(sys.stdout.buffer)
                    sys.stdout.buffer.flush()
                else:
                    moved.push(functools.partial(_name_failure, path))
                    write(file := moved.enter_context(replacing(path)))
                    file.flush()
                    if not is_stream(path):
                        os.fsync(file.fileno())  # a full disk may show only now
                        undone.enter_context(restoring(path))
        commit()


def _database(url: Url) -> str:
    return os.path.realpath(file) if (file := databases().file_of(url.address)) else url.address


def _name_failure(path: str, kind: object, error: BaseException | None, trace: object) -> None:
    """Closing a file or a transaction may fail after ``about`` has ended."""
    if isinstance(error, OSError):
        with about(path):
            raise error
