"""Read the command's files, and check before the work that its outputs can be written."""

import contextlib
import importlib
import os
import shlex
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType

import click
import filelock

from lcrjax.atomic import is_stream
from lcrjax.command.urls import Url
from lcrjax.data.options import Blank
from lcrjax.data.reading import Content
from lcrjax.extras import require

# The bytes in a file's name.
_LONGEST = 255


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


def content(source: str, outputs: Iterable[str] = ()) -> Content:
    """Return what an input holds. Refuse one whose rows come from a table among the ``outputs``."""
    if isinstance(source, Url):
        written = [(url.address, url.table) for url in outputs if isinstance(url, Url)]
        return databases().read_database(source.address, source.table, source.query, written)
    if source != "-" and os.path.isdir(source):
        return Path(source)
    if (data := read(source)).startswith(b"SQLite format 3\0"):
        url = shlex.quote(f"sqlite:///{source}")
        raise ValueError(f"It is a SQLite database. Give it as {url}, with --table or --query.")
    return data


def previous(path: str) -> str:
    """Return where an update keeps the model from before it."""
    return str(_sibling(Path(path), "", ".previous"))


@contextlib.contextmanager
def locked(path: str) -> Iterator[None]:
    """Let one run at a time change a file. The system frees the lock of one that dies."""
    if is_stream(path) or path == "-":
        yield
        return
    # The lock is empty, and whoever may replace the file must be able to take it.
    lock = filelock.FileLock(_sibling(Path(os.path.realpath(path)), ".", ".lock"), mode=0o666)
    with about(path):
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            click.echo("Waiting for another run that is updating the same files.", err=True)
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _sibling(path: Path, prefix: str, suffix: str) -> Path:
    """Return a name that is made from this one. If it would be too long, its end is a checksum."""
    name = os.fsencode(path.name)
    if len(name) > (room := _LONGEST - len(prefix + suffix)):
        name = name[: room - 8].decode(errors="ignore").encode() + b"%08x" % zlib.crc32(name)
    return path.with_name(prefix + os.fsdecode(name) + suffix)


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
    if len({_database(path) for path in outputs.values() if isinstance(path, Url)}) > 1:
        raise ValueError(
            "The outputs name two databases, and one could fail after the other has committed. "
            "Give them all the same URL."
        )


def _database(url: Url) -> str:
    return os.path.realpath(file) if (file := databases().file_of(url.address)) else url.address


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
        else:  # the tables behind an input show only when it is read
            clash = other != "the input" and path.table.lower() == used.table.lower()  # type: ignore[union-attr]
        if clash:
            raise ValueError(f"{option} would write to {other}. Choose another name.")


def _same(a: str, b: str) -> bool:
    if "-" in (a, b):
        return a == b
    if Path(a).exists() and Path(b).exists():
        return Path(a).is_file() and Path(a).samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)
