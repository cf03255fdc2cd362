"""One layer as a statsmodels GLM, with a row for each claim. Nothing else imports statsmodels.

A row's score is (target - offset x rate) x its columns, and the robust errors are made of those scores. statsmodels
takes the offset as a logarithm, so two kinds of row are written in another way that has the same score:

- A negative offset, as after a recovery, is a row with both amounts negated and a variance weight of -1.
- An offset of zero, under `ibnr = "proportional"`, is replaced by one too small to matter.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

from claimlayer.errors import InputError, nearest
from claimlayer.methods.layers.claim_residuals import claim_residuals
from claimlayer.methods.layers.layer import Layer
from claimlayer.methods.layers.layered import Layered
from claimlayer.numerics.arrays import Floats, dense

_NEGLIGIBLE = 1e-13  # of the mean offset


class LayerResults(GLMResults):  # type: ignore[misc]
    """statsmodels' own results, but for the null model, which it would fit by a route that takes no negative weight."""

    @property
    def null(self) -> Floats:
        """The fitted values under an intercept alone: each offset times one rate."""
        weights, offset = self.model.iweights, np.exp(self.model.offset)
        return np.asarray(offset * (weights @ self.model.endog) / (weights @ offset))


def as_statsmodels(model: Layered, name: str) -> Any:
    """Refit the layer of this name in statsmodels, starting from our own coefficients."""
    layers = {layer.name: layer for layer in model.layers}
    if name not in layers:
        raise InputError(f"There is no layer {name!r}. {nearest(name, layers)}")
    layer = layers[name]
    if layer.learner != "glm" or (model.model.shrinkage and model.model.modelled):
        raise InputError(
            "statsmodels has no such model as a shrunk or a learned layer. Fit one without those settings."
        )
    estimates = model.tables()["coefficients"].filter(layer=name)
    if estimates.is_empty():
        raise InputError(f"{name} has no coefficients, as it had no claims to learn from.")

    steps = _steps(model, layer)
    if (steps["count"] < 0).any():
        raise InputError(f"{name} has more claims than policies in some group, which statsmodels cannot weigh.")
    design = dense(layer.observations.matrix) @ np.linalg.inv(layer.columns.unscaling())  # in the user's units
    columns = pd.DataFrame(design[steps["record"]], columns=layer.columns.names)[estimates["term"].to_list()]

    sign = np.where(steps["offset"] < 0, -1.0, 1.0)
    size = np.abs(steps["offset"])
    log_offset = np.log(np.where(size > 0, size, _NEGLIGIBLE * size.mean()))
    log_offset += layer.years[steps["record"]] * model.fits[layer.number].trend[0]
    target = pd.Series(sign * steps["target"], name=f"losses at {name.removeprefix('M')} months")
    glm = GLM(target, columns, Poisson(), offset=log_offset, freq_weights=steps["count"], var_weights=sign)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a late layer fits perfectly, or that weights are unusual with HC0
        fit = glm.fit(estimates["estimate"].to_numpy(), method="newton")
        results = LayerResults(glm, fit.params.to_numpy(), np.asarray(fit.normalized_cov_params), 1.0, cov_type="HC0")
    results.method, results.fit_history = fit.method, fit.fit_history
    return GLMResultsWrapper(results)


def _steps(model: Layered, layer: Layer) -> dict[str, Any]:
    """The record, offset, target and count of each step that the layer's coefficients were fitted on.

    A group that takes a pooled rate, of which the fit warns, is not among them.
    """
    first_record = sum(len(earlier.records.kind) for earlier in model.layers[: layer.number])
    is_pooled = layer.observations.in_groups(model.fits[layer.number].amounts.is_unsound[:, 0])
    parts: dict[str, list[Any]] = {"record": [], "offset": [], "target": [], "count": []}
    for steps in claim_residuals(model):
        count = np.broadcast_to(steps.count, steps.layer.shape)
        chosen = np.flatnonzero((steps.layer == layer.number) & (count != 0))
        chosen = chosen[~is_pooled[steps.record[chosen] - first_record]]
        parts["record"].append(steps.record[chosen] - first_record)
        parts["offset"].append(steps.offset[chosen])
        parts["target"].append(steps.target[chosen])
        parts["count"].append(count[chosen])
    return {name: np.concatenate(arrays) for name, arrays in parts.items()}
