"""A solver: a function from arguments to a problem, and a backend for that."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, get_args

from jax.sharding import Mesh

from lcrjax.backends import choice
from lcrjax.backends.batch import Batch, Tick
from lcrjax.solvers.solution import Solution

P = ParamSpec("P")


class Solver(Generic[P]):
    """Decorates a function that poses a problem. A call then returns the problem's solution."""

    __name__: str

    def __init__(self, recipe: Callable[P, Batch], more: tuple[str, ...] = ()) -> None:
        functools.update_wrapper(self, recipe)
        self._recipe, self._keywords = recipe, list(more)
        self.__signature__ = inspect.signature(recipe).replace(return_annotation=Solution)
        for name, p in self.__signature__.parameters.items():
            if p.kind != p.VAR_KEYWORD:
                self._keywords.append(name)
            elif options := get_args(p.annotation):
                self._keywords += options[0].__annotations__

    def __call__(self, *args: P.args, **keywords: P.kwargs) -> Solution:
        return self.run(self.pose(*args, **keywords))

    def __repr__(self) -> str:
        return f"<solver {self.__name__}>"

    def __reduce__(self) -> Any:
        return self.__name__  # by name, as a function is

    def pose(self, *args: Any, **keywords: Any) -> Batch:
        """Check the arguments, and return the problem."""
        if unknown := sorted(keywords.keys() - set(self._keywords)):
            known = ", ".join(name for name in self._keywords if name != "y")
            raise TypeError(f"{self.__name__} has no keyword {unknown[0]!r}. It takes {known}.")
        return self._recipe(*args, **keywords)

    def run(self, batch: Any, mesh: Mesh | None = None, tick: Tick = lambda _: None) -> Solution:
        """Solve the problem."""
        return choice.solve(batch, mesh, tick)
