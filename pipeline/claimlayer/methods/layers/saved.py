"""A fitted segment's layers as plain data, and new claims scored from that data alone.

The keys of the saved form are part of the stored format, and must keep their names.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from claimlayer.book.new_claims import NewClaims, Scores
from claimlayer.errors import InputError
from claimlayer.methods.layers.columns import DEVELOPED, NIL, Columns, CovariatesByKind, LayerRecords
from claimlayer.numerics.arrays import Floats, Mask
from claimlayer.numerics.encoding import Encoding, NewDesign
from claimlayer.numerics.solver import Solution

if TYPE_CHECKING:
    from claimlayer.methods.layers.layered import Layered


def save_layers(model: Layered) -> dict[str, Any]:
    """The encodings, each layer's two GLMs, and the tail.

    A layer's "kept_share" is the share of its link that is not a loading for newly reported claims.
    """
    if model.model.learner != "glm":
        raise InputError("Only the GLM can be saved or score new claims; a model with another learner cannot.")
    layers = [
        {
            "formula": model.model.formula_of(age),
            "amounts": _save_solution(layer.columns, fit.amounts),
            "leaving": _save_solution(layer.leaving_columns, fit.leaving) if fit.leaving else None,
            "kept_share": 1 - float(fit.new_share[0]) if model.cells.is_proportional else 1.0,
            "trend": float(fit.trend[0]),
        }
        for age, layer, fit in zip(model.segment.grid.ages[1:], model.layers, model.fits, strict=True)
    ]
    encodings = {formula: encoding.saved_form() for formula, encoding in model.collapsed.encodings.items()}
    return {"encodings": encodings, "layers": layers, "tail": model.tail}


def _save_solution(columns: Columns, solution: Solution) -> dict[str, Any]:
    """The rate is pooled[kind] x exp(coefficients . columns), with the columns in the user's own units."""
    groups, unscaling = np.array(columns.group_keys), columns.unscaling()
    return {
        "interacted": {str(kind): list(names) for kind, names in columns.interacted.items()},
        "grouped": {str(kind): list(names) for kind, names in columns.grouped.items()},
        "pooled": solution.pooled[:, 0].tolist(),
        "columns": columns.names,
        "coefficients": (unscaling @ solution.beta[:, 0]).tolist(),
        "aliasing": (unscaling @ solution.free_direction[:, 0]).tolist(),
        "unsound": groups[solution.is_unsound[:, 0]].tolist(),
        "barren": groups[solution.has_zero_rate[:, 0]].tolist(),
        "failed": bool(solution.has_failed[0]),
    }


def score_layers(saved: dict[str, Any], claims: NewClaims) -> Scores:
    """Roll each claim through the layers ahead of it, as `claimlayer.methods.layers.roll` does a cell."""
    n_claims = len(claims.age)
    designs = {
        formula: Encoding.from_saved(encoding).design_of_new(claims.covariates, n_claims)
        for formula, encoding in saved["encodings"].items()
    }
    losses, still_nil, is_pooled = claims.losses.copy(), (claims.losses == 0).astype(float), np.zeros(n_claims, bool)
    for number, layer in enumerate(saved["layers"]):
        is_moving, design = claims.age <= number, designs[layer["formula"]]
        link, link_is_pooled = _rates(layer["amounts"], DEVELOPED, design)
        amount, amount_is_pooled = _rates(layer["amounts"], NIL, design)
        is_pooled |= is_moving & ((link_is_pooled & (losses != 0)) | (amount_is_pooled & (still_nil != 0)))
        emerging = still_nil * amount * np.exp(layer["trend"] * claims.years)
        losses = np.where(is_moving, losses * link * layer["kept_share"] + emerging, losses)
        if layer["leaving"]:
            chance, _ = _rates(layer["leaving"], NIL, design)
            still_nil *= 1 - is_moving * np.minimum(chance, 1.0)
    return Scores(losses * saved["tail"], is_pooled)


def _rates(saved: dict[str, Any], kind: int, new: NewDesign) -> tuple[Floats, Mask]:
    """Each claim's rate as a record of one kind, and whether it is the pooled one, as it is for an unknown level."""
    n_claims = len(new.has_unknown_level)
    columns = Columns(new.design, new.covariates, _by_kind(saved["interacted"]), _by_kind(saved.get("grouped", {})))
    if kind not in columns.start:
        return np.zeros(n_claims), np.zeros(n_claims, bool)
    solution = Solution(
        pooled=np.array(saved["pooled"])[:, None],
        beta=np.linalg.solve(columns.unscaling(), saved["coefficients"])[:, None],
        is_unsound=np.isin(columns.group_keys, saved["unsound"])[:, None],
        has_zero_rate=np.isin(columns.group_keys, saved["barren"])[:, None],
        free_direction=np.linalg.solve(columns.unscaling(), saved["aliasing"])[:, None],
        has_failed=np.array([saved["failed"]]),
    )
    rates = solution.rates(columns.observations(LayerRecords.of_kind(kind, np.arange(n_claims))))
    is_pooled = new.has_unknown_level
    if rates.uses_pooled_rate is not None:
        is_pooled = is_pooled | rates.uses_pooled_rate[:, 0]
    return np.where(new.has_unknown_level, saved["pooled"][kind], rates.rate[:, 0]), is_pooled


def _by_kind(saved: dict[str, list[str]]) -> CovariatesByKind:
    return {int(kind): names for kind, names in saved.items()}
