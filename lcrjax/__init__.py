"""Fill the gaps in sensor time series with Laplacian convolutional representation (LCR)."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from lcrjax import core as core
    from lcrjax.execution.spreading import parallel as parallel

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
__all__ = sorted(sum(_HOMES.values(), _MODULES))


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
