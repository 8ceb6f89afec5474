"""Replace files whole or not at all."""

import contextlib
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple, Self

Location = str | os.PathLike[str]


def is_stream(path: Location) -> bool:
    """Say whether a path is a device, a pipe, or an open file such as ``/dev/stdout``."""
    opened = re.fullmatch(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+", os.path.abspath(path))
    return bool(opened) or (os.path.exists(path) and not os.path.isfile(path))


class Staged(NamedTuple):
    """A file that waits to replace ``target``, and where the old one is kept meanwhile."""

    target: Path
    new: Path
    old: Path

    def move(self) -> None:
        """Put the new file in its place."""
        if self.target.exists():
            try:
                os.link(self.target, self.old)
            except OSError:  # not every file system has hard links
                with _created(self.old, self.target) as copy, open(self.target, "rb") as file:
                    shutil.copyfileobj(file, copy)
        os.replace(self.new, self.target)

    def undo(self) -> None:
        """Put back what was there, if it has been replaced."""
        if self.new.exists():
            return
        if self.old.exists():
            os.replace(self.old, self.target)
        else:
            self.target.unlink()


class Staging:
    """Hidden folders beside the targets, in which new files wait.

    A folder is locked while its process lives. So a later one can remove what a kill has left.
    """

    def __init__(self) -> None:
        self._folders: dict[Path, Path] = {}
        self._locks = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove all that is staged, and the old files that were kept."""
        self._locks.close()
        for folder in self._folders.values():
            shutil.rmtree(folder, ignore_errors=True)

    def place(self, path: Location) -> Staged:
        """Make room for a file that is to replace this one."""
        target = Path(os.path.realpath(path))
        if target.parent not in self._folders:
            _remove_leftovers(target.parent)
            (folder := target.parent / f".lcrjax-{secrets.token_hex(4)}").mkdir()
            self._folders[target.parent] = folder
            lock = self._locks.enter_context(open(folder / "lock", "xb", 0))  # noqa: SIM115
            with contextlib.suppress(OSError):  # a file system may have no locks
                _claim(lock)
                lock.write(b"claimed")
        name = self._folders[target.parent] / secrets.token_hex(8)
        return Staged(target, name.with_suffix(".new"), name.with_suffix(".old"))


def writing(
    staged: Staged, like: Location | None = None
) -> contextlib.AbstractContextManager[IO[bytes]]:
    """Open the new file. It gets the mode, owner and group of its target, or of ``like``."""
    return _created(staged.new, like or staged.target)


@contextlib.contextmanager
def replacing(path: Location) -> Iterator[IO[bytes]]:
    """Yield a temporary file, and move it onto ``path`` if the block succeeds."""
    if is_stream(path):  # it cannot be replaced, and what it leads to may hold a log
        with open(path, "ab") as file:
            yield file
        return
    with Staging() as staging:
        with writing(staged := staging.place(path)) as file:
            yield file
        os.replace(staged.new, staged.target)


@contextlib.contextmanager
def _created(path: Path, like: Location) -> Iterator[IO[bytes]]:
    """Until it is whole, a file that replaces another is private."""
    old = os.stat(like) if os.path.exists(like) else None
    mode = 0o600 if old else 0o666
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())  # a full disk may show only now
    if old:
        _give_access(path, old)


def _give_access(path: Path, old: os.stat_result) -> None:
    """Only root may keep another's ownership. A group that cannot be kept passes on no rights."""
    mode = stat.S_IMODE(old.st_mode)
    if sys.platform != "win32":
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
        if path.stat().st_gid != old.st_gid:
            mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    path.chmod(mode)


def _claim(file: IO[bytes]) -> None:
    """Lock a file until it is closed, or its process dies. Windows does so unasked."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_leftovers(parent: Path) -> None:
    for lock in parent.glob(".lcrjax-" + "[0-9a-f]" * 8 + "/lock"):
        with contextlib.suppress(OSError):
            if lock.parent.is_symlink() or not lock.stat().st_size:  # it may be about to be claimed
                continue
            with open(lock, "rb") as file:
                _claim(file)
            lock.unlink()
            shutil.rmtree(lock.parent)
