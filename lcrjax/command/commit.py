"""A run's one commit: every output appears, and then the model moves on, or nothing changes."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

from lcrjax.atomic import Staged, Staging, is_stream, replacing, writing
from lcrjax.command import paths
from lcrjax.command.ending import Unfinished, cleaning_up, unwinding
from lcrjax.command.urls import Url
from lcrjax.data.replacement import Rows

Writer = Callable[[IO[bytes]], object]
#: A file and what writes it, or a database's table and its new rows.
Output = tuple[str, Writer | Rows]


class Commit:
    """Takes outputs as they are worked out. None of them shows before ``finish``."""

    def __init__(self, staging: Staging) -> None:
        self._staging = staging
        self._files: list[tuple[str, Staged]] = []
        self._models: list[tuple[str, Staged]] = []
        self._streams: list[tuple[str, Writer]] = []
        self._tables: list[tuple[Url, Rows]] = []

    def reserve(self, path: str) -> None:
        """Fail now if no file can be made beside this one."""
        if not (isinstance(path, Url) or path == "-" or is_stream(path)):
            with paths.about(path):
                self._staging.place(path)

    def add(self, outputs: Iterable[Output]) -> None:
        """Write each file beside its place. Rows and streams wait in memory."""
        for path, content in outputs:
            if isinstance(content, Rows):
                assert isinstance(path, Url)
                self._tables.append((path, content))
            elif path == "-" or is_stream(path):
                self._streams.append((path, content))
            else:
                self._files.append(self._stage(path, content))

    def add_model(self, path: str, after: bytes, before: bytes) -> None:
        """Replace a model's file last of all, and keep the one before it as private as it is."""
        self._models = [
            self._stage(paths.previous(path), lambda file: file.write(before), like=path),
            self._stage(path, lambda file: file.write(after)),
        ]

    def finish(self) -> None:
        """Publish it all.

        The files move while the database's transaction is open, so either can take the other back.
        The model moves after both: as long as it is the old one, the same run can be repeated.
        """
        with unwinding() as point_of_no_return, contextlib.ExitStack() as undo:
            with self._transaction():
                for path, write in self._streams:
                    with paths.about(path), _opened(path) as stream:
                        write(stream)
                        stream.flush()
                point_of_no_return()
                _move(self._files, undo)
            if self._tables:  # they cannot be taken back any more, so the files stay with them
                undo.pop_all()
            try:
                _move(self._models, undo)
            except OSError as error:
                if not self._tables:
                    raise
                raise Unfinished(
                    f"{error} The outputs are written, but the model is still the old one. "
                    "Run the same line again."
                ) from error
            undo.pop_all()

    def _stage(self, path: str, write: Writer, like: str | None = None) -> tuple[str, Staged]:
        with paths.about(path), writing(staged := self._staging.place(path), like) as file:
            write(file)
        return path, staged

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        if not self._tables:
            yield
            return
        first = self._tables[0][0]
        databases = paths.databases()
        with paths.about(first), databases.connected(first.address, "write") as connection:
            for url, rows in self._tables:
                with paths.about(url), databases.plain_errors(url.address):
                    databases.write_rows(connection, url.table, rows)
            yield


@contextlib.contextmanager
def committing(folder: str | None = None) -> Iterator[Commit]:
    """Yield a commit, and finish it if the block succeeds. It may need a new ``folder``."""
    staging = Staging()
    new = Path(folder) if folder and not os.path.isdir(folder) else None

    def clean_up() -> None:
        staging.close()
        if new:
            with contextlib.suppress(OSError):  # it stays if it has got its files
                new.rmdir()

    with cleaning_up(clean_up):
        if new:
            with paths.about(str(new)):
                new.mkdir()
        yield (commit := Commit(staging))
        commit.finish()


def _opened(stream: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    return contextlib.nullcontext(sys.stdout.buffer) if stream == "-" else replacing(stream)


def _move(files: list[tuple[str, Staged]], undo: contextlib.ExitStack) -> None:
    for path, staged in files:
        undo.callback(staged.undo)
        with paths.about(path):
            staged.move()
