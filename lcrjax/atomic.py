"""Write a file whole or not at all."""

import contextlib
import os
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Say whether a path is a device, a pipe, or an open file such as ``/dev/stdout``."""
    opened = re.fullmatch(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+", os.path.abspath(path))
    return bool(opened) or (os.path.exists(path) and not os.path.isfile(path))


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a temporary file, and move it onto ``path`` if the block succeeds."""
    if is_stream(path):  # it cannot be replaced, and what it leads to may hold a log
        with open(path, "ab") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{secrets.token_hex(4)}.{target.name[-200:]}")
    try:
        mode: int | None = stat.S_IMODE(target.stat().st_mode)
    except FileNotFoundError:
        mode = None
    try:
        first = 0o666 if mode is None else 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, first)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            partial.chmod(mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
