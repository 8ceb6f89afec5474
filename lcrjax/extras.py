"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType

_EXTRAS = {
    "holidays": "holidays",
    "matplotlib": "plot",
    "openpyxl": "excel",
    "python_calamine": "excel",
    "pooch": "data",
    "sklearn": "sklearn",
    "sqlalchemy": "sql",
}


def require(module: str, purpose: str) -> ModuleType:
    """Return the module, which ``purpose`` needs."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = {"sklearn": "scikit-learn"}.get(package, package.replace("_", "-"))
        raise ImportError(
            f"{purpose} needs {name}. Run `pip install {name}`, or "
            f'`pip install ".[{_EXTRAS[package]}]"` in a clone of lcrjax.'
        ) from error
