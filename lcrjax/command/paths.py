"""Check the command's files before the work, and write them all or none after it."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO

from lcrjax.atomic import replacing

Writer = Callable[[IO[bytes]], object]


@contextlib.contextmanager
def about(path: str) -> Iterator[None]:
    """Put a file's name before any complaint about it."""
    name = "standard input or output" if path == "-" else path
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(f"{name}: {error.strerror or error}.") from error
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name}: {error}") from error


def read(path: str) -> bytes:
    """Return a file's content, or that of standard input for ``-``."""
    return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()


def check_outputs(inputs: Mapping[str, str], outputs: Mapping[str, str], overwrite: bool) -> None:
    """Fail now if an output could not be written, or would replace an input or another output."""
    taken = {name: path for name, path in inputs.items() if path != "-"}
    for option, path in outputs.items():
        for other, used in taken.items():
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
        taken[option] = path
        if path == "-":
            continue
        with about(path):
            target = Path(path).resolve()
            if target.is_dir() or path.endswith(os.sep):
                raise OSError("It is a folder. Name a file")
            if target.exists() and not os.access(target, os.W_OK):
                raise OSError("It is read-only")
            if Path(path).is_file() or not Path(path).exists():
                if not target.parent.is_dir():
                    raise OSError(f"The folder {target.parent} does not exist")
                tempfile.TemporaryFile(dir=target.parent).close()


def _same(a: str, b: str) -> bool:
    if "-" in (a, b):
        return a == b
    if Path(a).exists() and Path(b).exists():
        return Path(a).is_file() and Path(a).samefile(b)
    return Path(a).resolve() == Path(b).resolve()


def write_all(writers: list[tuple[str, Writer]]) -> None:
    """Write every file beside its place, and move them there only if all succeed."""
    with contextlib.ExitStack() as finished:
        for path, write in sorted(writers, key=lambda pair: pair[0] == "-"):
            with about(path):
                if path == "-":
                    write(sys.stdout.buffer)
                    sys.stdout.buffer.flush()
                else:
                    with finished.enter_context(replacing(path)).open("wb") as file:
                        write(file)
