"""End the command with one plain message, whatever stops it."""

import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from typing import NoReturn

import click


class Unfinished(OSError):
    """A database has committed, and the rest of the commit has failed."""


class _UnfinishedError(click.ClickException):
    exit_code = 4


def printable(text: str) -> str:
    """Return text that cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


@contextlib.contextmanager
def plain_ending() -> Iterator[None]:
    """Turn errors into messages, and end at once on Ctrl-C.

    An exception would not do for that: one that arises while a library loads is often swallowed.
    """
    try:
        with _on_interrupt(_leave):
            yield
    except KeyboardInterrupt:
        _leave()
    except BrokenPipeError:
        raise  # click ends quietly, as a pipe expects
    except MemoryError as error:
        on_device = isinstance(error.__cause__, RuntimeError)
        advice = "Out of memory. Split the table by sensors or by time."
        raise click.ClickException(str(error) if on_device else advice) from None
    except Unfinished as error:
        raise _UnfinishedError(printable(str(error))) from None
    except (ValueError, TypeError, OSError, ImportError) as error:
        raise click.ClickException(printable(str(error))) from None


@contextlib.contextmanager
def cleaning_up(clean_up: Callable[[], None]) -> Iterator[None]:
    """Call a function at the block's end, also if Ctrl-C ends the process at once."""

    def leave() -> None:
        clean_up()
        _leave()

    with _on_interrupt(leave):
        try:
            yield
        finally:
            clean_up()


@contextlib.contextmanager
def unwinding() -> Iterator[Callable[[], None]]:
    """Let Ctrl-C raise, so that a transaction is rolled back.

    Yield a function to call before outputs appear. From then on, no signal can part them.
    """
    interrupted = committed = False

    def commit() -> None:
        nonlocal committed
        if interrupted:  # and the exception was swallowed
            raise KeyboardInterrupt
        committed = True

    def interrupt() -> None:
        nonlocal interrupted
        interrupted = True
        if not committed:
            raise KeyboardInterrupt

    with _on_interrupt(interrupt):
        yield commit


@contextlib.contextmanager
def _on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    # A signal that the parent has set to be ignored, as nohup and & do, stays so.
    heard = [s for s in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(s) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: action()) for number in heard}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _leave() -> NoReturn:
    os.write(2, b"\nInterrupted. No partial output was left.\n")
    os._exit(130)  # an ordinary exit would wait for the compiled program that is running
