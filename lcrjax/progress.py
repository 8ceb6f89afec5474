"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(label: str, show: bool | None) -> Iterator[Callable[[float], object]]:
    """Yield a function that adds a share of the work. None shows it on a terminal, after 1 s."""
    with tqdm(
        total=1,
        desc=label,
        disable=None if show is None else not show,
        delay=1 if show is None else 0,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    ) as bar:
        yield lambda share: bar.update(min(share, 1 - bar.n))
