"""Tune the default model's weights, and keep them only if they clearly win."""

import dataclasses
from typing import Any

import numpy as np

from lcrjax.core.robust import standardise
from lcrjax.evaluation.importance import importance
from lcrjax.evaluation.trials import Fit
from lcrjax.model.fitting import Spec
from lcrjax.model.inference import mean_rows
from lcrjax.model.process.group import padded_length
from lcrjax.model.solver import adaptive
from lcrjax.model.state.context import Window
from lcrjax.model.state.kinds import Constraints
from lcrjax.model.state.settings import read_weights
from lcrjax.tuning.search import tune

# The default weights are close, so few steps will do.
_STEPS = 12
# Tuned weights must lower the squared error on this many fresh hold-outs, each by this share.
# Weights that win less clearly are as likely to do harm.
_CHECKS, _MARGIN = 3, 0.003


def tune_weights(fit: Fit, params: dict[str, Any], progress: bool | None) -> dict[str, Any]:
    """Return the keywords of ``adaptive`` after learning on the group with the most gaps."""
    spec = fit.source
    assert isinstance(spec, Spec)
    y = spec.constraints.encode(fit.window.y)
    rows = max((own[own < len(y)] for own in spec.members), key=lambda r: np.isnan(y[r]).sum())
    # So that no series counts for more because of its unit.
    z, order = standardise(y[rows]).astype(spec.weights.eta.dtype), np.arange(len(rows))
    start = {k: value for k, value in params.items() if k != "tol"}
    tuned = params | tune(z, model=adaptive, start=start, steps=_STEPS, progress=progress).params
    weights = read_weights(tuned, padded_length(z.shape[1], spec.settings.period), (), z.dtype)

    spec = spec._replace(
        constraints=Constraints(), steps=None, status=None, members=order[None].astype(np.int32)
    )
    alone = Fit(spec, Window(z, fit.window.clock), fit.plan._replace(order=order), fit.executor)
    for index in range(1, _CHECKS + 1):
        hold, model = alone.trial("gaps", index)
        train, weight = alone.window.without(hold.hidden), importance(np.isnan(z), hold)
        before, after = (
            weight @ (mean_rows(m, train, fit.executor) - z)[hold.like] ** 2
            for m in (model, dataclasses.replace(model, weights=weights))
        )
        if not after < (1 - _MARGIN) * before:
            return params
    return tuned
