"""Check the command's files before the work, and write them all or none after it."""

import contextlib
import functools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO

from lcrjax.atomic import is_stream, replacing
from lcrjax.command.ending import unwinding
from lcrjax.data.options import Blank

Writer = Callable[[IO[bytes]], object]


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
            if _same(path, used) and not allowed:
                remedy = (
                    ", or pass --overwrite" if (other, option) == ("the input", "--output") else ""
                )
                raise ValueError(
                    f"{path}: {option} would replace {other}. Choose another name{remedy}."
                )
        taken.append((option, path))
        if path == "-":
            continue
        with about(path):
            target = Path(os.path.realpath(path))
            with contextlib.suppress(FileNotFoundError):
                os.stat(path)  # a loop of links fails here
            if target.is_dir() or path.endswith(os.sep):
                raise OSError("It is a folder. Name a file")
            if target.exists() and not os.access(target, os.W_OK):
                raise OSError("It is read-only")
            if not is_stream(path):
                if not target.parent.is_dir():
                    raise OSError(f"The folder {target.parent} does not exist")
                tempfile.TemporaryFile(dir=target.parent).close()


def _same(a: str, b: str) -> bool:
    if "-" in (a, b):
        return a == b
    if Path(a).exists() and Path(b).exists():
        return Path(a).is_file() and Path(a).samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)


def write_all(writers: list[tuple[str, Writer]]) -> None:
    """Write every file beside its place, and move them there only if all succeed."""
    with unwinding() as commit, contextlib.ExitStack() as finished:
        for path, write in sorted(writers, key=lambda pair: pair[0] == "-"):
            with about(path):
                if path == "-":
                    write(sys.stdout.buffer)
                    sys.stdout.buffer.flush()
                else:
                    finished.push(functools.partial(_name_failure, path))
                    write(file := finished.enter_context(replacing(path)))
                    file.flush()
                    if not is_stream(path):  # a full disk may show only now
                        os.fsync(file.fileno())
        commit()


def _name_failure(path: str, kind: object, error: BaseException | None, trace: object) -> None:
    """Closing a file on a full disk fails once more, after ``about`` has ended."""
    if isinstance(error, OSError):
        with about(path):
            raise error
