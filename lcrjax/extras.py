"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType

_EXTRAS = {"matplotlib": "plot", "openpyxl": "excel", "pyarrow": "parquet", "pooch": "data"}


def require(module: str, purpose: str) -> ModuleType:
    """Return the module, which ``purpose`` needs."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}. Run `pip install {package}`, or "
            f'`pip install ".[{_EXTRAS[package]}]"` in a clone of lcrjax.'
        ) from error
