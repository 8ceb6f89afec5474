"""Fill the gaps in sensor time series with Laplacian convolutional representation (LCR)."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from lcrjax import core, datasets
    from lcrjax.evaluation.scoring import Evaluation
    from lcrjax.imputation.calls import evaluate, fit, impute, update
    from lcrjax.imputation.files import load_model, save_model
    from lcrjax.imputation.results import Flag, Imputation
    from lcrjax.model.fitted import Model
    from lcrjax.model.functions import draw, fill, interval, log_prob, std, surprise
    from lcrjax.model.solver import adaptive
    from lcrjax.plots.pictures import plot
    from lcrjax.solvers.custom import make_solver
    from lcrjax.solvers.recipes import circnnm, ctnnm, lcr, lcr_2d, lcr_nd, lcr_vec, lkc, qvc
    from lcrjax.solvers.solution import Solution
    from lcrjax.solvers.storage import load_params, save_params
    from lcrjax.spreading import parallel
    from lcrjax.tuning.holdout import hold_out
    from lcrjax.tuning.metrics import mae, mape, rmse
    from lcrjax.tuning.search import Tuned, tune

# Names load on first use, so that the command's help does not wait for JAX.
_HOMES = {
    "solvers.recipes": ["circnnm", "ctnnm", "lcr", "lcr_2d", "lcr_nd", "lcr_vec", "lkc", "qvc"],
    "model.solver": ["adaptive"],
    "model.fitted": ["Model"],
    "model.functions": ["draw", "fill", "interval", "log_prob", "std", "surprise"],
    "imputation.files": ["load_model", "save_model"],
    "solvers.solution": ["Solution"],
    "solvers.custom": ["make_solver"],
    "spreading": ["parallel"],
    "tuning.holdout": ["hold_out"],
    "tuning.metrics": ["mae", "mape", "rmse"],
    "solvers.storage": ["load_params", "save_params"],
    "tuning.search": ["Tuned", "tune"],
    "imputation.results": ["Flag", "Imputation"],
    "evaluation.scoring": ["Evaluation"],
    "imputation.calls": ["evaluate", "fit", "impute", "update"],
    "plots.pictures": ["plot"],
}
_MODULES = ["core", "datasets"]
# Spelled out for type checkers, which run no code.
__all__ = [
    "Evaluation",
    "Flag",
    "Imputation",
    "Model",
    "Solution",
    "Tuned",
    "adaptive",
    "circnnm",
    "core",
    "ctnnm",
    "datasets",
    "draw",
    "evaluate",
    "fill",
    "fit",
    "hold_out",
    "impute",
    "interval",
    "lcr",
    "lcr_2d",
    "lcr_nd",
    "lcr_vec",
    "lkc",
    "load_model",
    "load_params",
    "log_prob",
    "mae",
    "make_solver",
    "mape",
    "parallel",
    "plot",
    "qvc",
    "rmse",
    "save_model",
    "save_params",
    "std",
    "surprise",
    "tune",
    "update",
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
