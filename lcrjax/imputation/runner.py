"""Where a bank's groups run, and whether a bar shows it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax.sharding import Mesh

from lcrjax.backends.groups import on_cores, on_devices
from lcrjax.progress import progress_bar


class Runner(NamedTuple):
    """The keywords of a call that say so."""

    mesh: Mesh | None = None
    progress: bool | None = None

    def map(
        self,
        work: Callable[..., Any],
        arguments: Callable[[int], tuple],
        shape: tuple[int, int],
        label: str,
        stages: int = 1,
    ) -> Iterator[Any]:
        """Yield ``work(run, *arguments(i))`` for each group, as NumPy arrays.

        ``shape`` is the number of groups and the cells in each. ``work`` calls ``run`` for each of
        its ``stages``. After each one the bar moves, and Ctrl-C ends the work.
        """
        with progress_bar(label, self.progress) as bar:

            def tick(share: float) -> None:
                bar(share / stages)

            if self.mesh is None:
                yield from on_cores(work, arguments, *shape, tick)
            else:
                yield from on_devices(work, arguments, shape[0], self.mesh, tick)
