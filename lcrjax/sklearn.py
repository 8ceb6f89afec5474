"""The default model as a scikit-learn transformer."""

import hashlib
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from lcrjax.data.steps import duration, uneven
from lcrjax.extras import require
from lcrjax.imputation.calls import fit, impute

base = require("sklearn.base", "LCRImputer")
validation = require("sklearn.utils.validation", "LCRImputer")

__all__ = ["LCRImputer"]


class LCRImputer(base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator):  # type: ignore[name-defined]
    """Fill the gaps in ``X``, whose rows are steps in time and whose columns are series.

    With a ``DatetimeIndex``, rows are placed by their times. Otherwise they must be in order and
    evenly spaced, and any ``X`` but the one that was fitted is taken to follow that one. A column
    that has never had a value is filled with 0.

    Args:
        period: The steps in a day. By default, found from the times or the data.
        params: Keywords of ``adaptive``.
        bounds: As for ``impute``.

    Attributes:
        model_: The fitted ``Model``. It is for fills, and has not been calibrated.
    """

    def __init__(
        self, *, period: int | None = None, params: Any = None, bounds: Any = None
    ) -> None:
        self.period, self.params, self.bounds = period, params, bounds

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model."""
        cells, frame = self._read(X, reset=True)
        data = cells.T if frame is None else frame
        keywords: Any = {} if frame is None else {"values": list(frame.columns)}
        self.model_ = jax.device_get(
            fit(data, period=self.period, params=self.params, calibrate=False, **keywords)
        )
        self._history, self._dated = _digest(cells), frame is not None
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return ``X`` without gaps."""
        validation.check_is_fitted(self)
        cells, frame = self._read(X, reset=False)
        bounds = self.bounds
        if frame is not None and self._dated:
            # Rows may be absent, as in a fold. Finer steps are left for impute to refuse.
            step = self.model_.labels.step
            gaps = np.diff(np.unique(frame.index.as_unit("us").asi8))
            length = 0 if uneven(step) else duration(step, "The model's step")[0]
            fine = 10 * (2 * gaps < length).sum() > len(gaps)
            keywords: Any = {"values": list(frame.columns), "freq": None if fine else step}
            table = impute(frame, model=self.model_, bounds=bounds, **keywords).filled
            fills = table.reindex(frame.index, method="nearest").to_numpy()
        else:
            if isinstance(bounds, Mapping):
                places = {name: i for i, name in enumerate(getattr(self, "feature_names_in_", ()))}
                bounds = {places.get(name, name): pair for name, pair in bounds.items()}
            start = 0 if _digest(cells) == self._history else None
            fills = impute(cells.T, model=self.model_, bounds=bounds, start=start).filled.T
        return np.where(np.isnan(cells), np.nan_to_num(fills), cells).astype(cells.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _read(self, X: Any, reset: bool) -> tuple[np.ndarray, pd.DataFrame | None]:
        cells = validation.validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan"
        )
        if not isinstance(index := getattr(X, "index", None), pd.DatetimeIndex):
            return cells, None
        names = getattr(self, "feature_names_in_", None)
        return cells, pd.DataFrame(cells, index.rename(None), names)


def _digest(cells: np.ndarray) -> bytes:
    return hashlib.blake2b(np.nan_to_num(cells, nan=np.inf).astype(float, order="C").data).digest()
