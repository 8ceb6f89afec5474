"""Where a bank's groups run, and whether a bar shows it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.sharding import Mesh

from lcrjax.backends.groups import Groups
from lcrjax.progress import progress_bar


class Runner(NamedTuple):
    """The keywords of a call that say so."""

    mesh: Mesh | None = None
    progress: bool | None = None

    def map(self, groups: Groups, label: str) -> Iterator[Any]:
        """Yield each group's result."""
        with progress_bar(label, self.progress) as tick:
            yield from groups.run(self.mesh, tick)
