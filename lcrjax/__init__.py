"""Fill the gaps in sensor time series with Laplacian convolutional representation (LCR)."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from lcrjax import core, datasets
    from lcrjax.execution.spreading import parallel
    from lcrjax.filling.calls import evaluate, impute
    from lcrjax.filling.results import Evaluation, Flag, Imputation
    from lcrjax.learning.metrics import mae, mape, rmse
    from lcrjax.learning.storage import load_params, save_params
    from lcrjax.learning.tuning import Tuned, tune
    from lcrjax.models.learned.solver import adaptive
    from lcrjax.models.recipes import circnnm, ctnnm, lcr, lcr_2d, lcr_nd, lcr_vec, lkc, qvc
    from lcrjax.models.solution import Solution
    from lcrjax.pictures import plot

# Names load on first use, so that the command's help does not wait for JAX.
_HOMES = {
    "models.recipes": ["circnnm", "ctnnm", "lcr", "lcr_2d", "lcr_nd", "lcr_vec", "lkc", "qvc"],
    "models.learned.solver": ["adaptive"],
    "models.solution": ["Solution"],
    "execution.spreading": ["parallel"],
    "learning.metrics": ["mae", "mape", "rmse"],
    "learning.storage": ["load_params", "save_params"],
    "learning.tuning": ["Tuned", "tune"],
    "filling.results": ["Evaluation", "Flag", "Imputation"],
    "filling.calls": ["evaluate", "impute"],
    "pictures": ["plot"],
}
_MODULES = ["core", "datasets"]
# Spelled out for type checkers, which run no code.
__all__ = [
    "Evaluation",
    "Flag",
    "Imputation",
    "Solution",
    "Tuned",
    "adaptive",
    "circnnm",
    "core",
    "ctnnm",
    "datasets",
    "evaluate",
    "impute",
    "lcr",
    "lcr_2d",
    "lcr_nd",
    "lcr_vec",
    "lkc",
    "load_params",
    "mae",
    "mape",
    "parallel",
    "plot",
    "qvc",
    "rmse",
    "save_params",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"lcrjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"lcrjax.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'lcrjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
