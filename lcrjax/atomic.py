"""Write a file whole or not at all."""

import contextlib
import glob
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Say whether a path is a device, a pipe, or an open file such as ``/dev/stdout``."""
    opened = re.fullmatch(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+", os.path.abspath(path))
    return bool(opened) or (os.path.exists(path) and not os.path.isfile(path))


def beside(target: Path) -> Path:
    """Return a name for a temporary file next to this one."""
    return target.with_name(f".{secrets.token_hex(4)}.{target.name[-200:]}")


@contextlib.contextmanager
def restoring(path: str) -> Iterator[None]:
    """Put a file back as it was if the block fails, where the file system has hard links."""
    target = Path(os.path.realpath(path))
    kept, existed = beside(target), target.exists()
    with contextlib.suppress(OSError):
        os.link(target, kept)
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            kept.replace(target) if existed else target.unlink()
        raise
    finally:
        with contextlib.suppress(OSError):
            kept.unlink()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a temporary file, and move it onto ``path`` if the block succeeds."""
    if is_stream(path):  # it cannot be replaced, and what it leads to may hold a log
        with open(path, "ab") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    _remove_leftovers(target)
    partial = beside(target)
    try:
        mode: int | None = stat.S_IMODE(target.stat().st_mode)
    except FileNotFoundError:
        mode = None
    try:
        first = 0o666 if mode is None else 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, first)) as file:
            with contextlib.suppress(OSError):  # a file system may have no locks
                _claim(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            partial.chmod(mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _claim(file: IO[bytes]) -> None:
    """Lock a file until it is closed, or its process dies. Windows does so unasked."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_leftovers(target: Path) -> None:
    """Delete the temporary files of runs that were killed while they wrote this one."""
    for path in target.parent.glob("." + "[0-9a-f]" * 8 + "." + glob.escape(target.name[-200:])):
        with contextlib.suppress(OSError):
            with open(path, "rb") as file:
                _claim(file)
            path.unlink()
