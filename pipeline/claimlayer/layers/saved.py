"""A fitted segment as plain data, and new claims scored from that data alone."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints, Mask
from claimlayer.book.levels import MISSING, as_levels
from claimlayer.claim_models.direct import Direct
from claimlayer.claim_models.features import Recipe
from claimlayer.errors import InputError
from claimlayer.formula import parse_formula
from claimlayer.glm.encoding import Design, Encoding
from claimlayer.glm.solver import Solution
from claimlayer.layers.columns import DEVELOPED, NIL, Columns
from claimlayer.layers.layered import REPORTED_LATER, Layered


@dataclass(frozen=True)
class NewClaims:
    """`age` counts from 0, and `years` from the fitted Book's last origin back to the claim's."""

    covariates: pl.DataFrame
    age: Ints
    years: Floats
    paid: Floats
    losses: Floats
    case_reserve: Floats | None
    is_open: Mask | None


def describe_layered(model: Layered) -> dict[str, Any]:
    if model.model.learner != "glm":
        raise InputError("Only the GLM can be saved or score new claims; a model with another learner cannot.")
    layers = [
        {
            "formula": model.model.formula_of(age),
            "amounts": _describe_solution(layer.columns, fit.amounts),
            "leaving": fit.leaving and _describe_solution(layer.leave_columns, fit.leaving),
            "kept_share": 1 - float(fit.new_share[0]) * model.cells.proportional,
            "trend": float(fit.trend[0]),
        }
        for age, layer, fit in zip(model.segment.grid.ages[1:], model.layers, model.fits, strict=True)
    ]
    return {
        "encodings": {text: _plain(asdict(own)) for text, own in model.encodings.items()},
        "layers": layers,
        "tail": float(model.tail),
    }


def _describe_solution(columns: Columns, solution: Solution) -> dict[str, Any]:
    """The rate is pooled[kind] x exp(coefficients . columns), with the columns in the user's own units."""
    names, unscale = np.array(columns.group_keys), columns.unscaling()
    return {
        "interacted": {str(kind): list(own) for kind, own in columns.interacted.items()},
        "grouped": {str(kind): list(names) for kind, names in columns.grouped.items()},
        "pooled": solution.pooled[:, 0].tolist(),
        "columns": columns.names,
        "coefficients": (unscale @ solution.beta[:, 0]).tolist(),
        "aliasing": (unscale @ solution.aliasing[:, 0]).tolist(),
        "unsound": names[solution.unsound[:, 0]].tolist(),
        "barren": names[solution.barren[:, 0]].tolist(),
        "failed": bool(solution.failed[0]),
    }


def score_layered(saved: dict[str, Any], claims: NewClaims) -> tuple[Floats, Mask]:
    """Ultimates, and the claims that took a pooled rate in some layer."""
    covariates = claims.covariates.with_columns(pl.lit(0.0).alias(REPORTED_LATER))  # as is every claim of a part origin
    designs = {text: _design(own, covariates, len(claims.age)) for text, own in saved["encodings"].items()}
    amount, nil, is_pooled = claims.losses.copy(), (claims.losses == 0) * 1.0, np.zeros(len(claims.age), bool)
    for number, layer in enumerate(saved["layers"]):
        moving, own = claims.age <= number, designs[layer["formula"]]
        (link, link_pooled), (emerging, nil_pooled) = (
            _rates(layer["amounts"], kind, *own) for kind in (DEVELOPED, NIL)
        )
        is_pooled |= moving & ((link_pooled & (amount != 0)) | (nil_pooled & (nil != 0)))
        amount = np.where(
            moving, amount * link * layer["kept_share"] + nil * emerging * np.exp(layer["trend"] * claims.years), amount
        )
        if layer["leaving"]:
            nil *= 1 - moving * np.minimum(_rates(layer["leaving"], NIL, *own)[0], 1.0)
    return amount * saved["tail"], is_pooled


def _rates(
    saved: dict[str, Any], kind: int, design: Design, rows: pl.DataFrame, is_unknown: Mask
) -> tuple[Floats, Mask]:
    interacted, grouped = (
        {int(kind): names for kind, names in saved.get(key, {}).items()} for key in ("interacted", "grouped")
    )
    columns = Columns(design, rows, interacted, grouped)
    if kind not in columns.start:
        return np.zeros(len(is_unknown)), np.zeros(len(is_unknown), bool)
    beta, aliasing = (
        np.linalg.solve(columns.unscaling(), saved[name])[:, None] for name in ("coefficients", "aliasing")
    )
    unsound, barren = (np.isin(columns.group_keys, saved[name])[:, None] for name in ("unsound", "barren"))
    solution = Solution(
        np.array(saved["pooled"])[:, None], np.ones(1), beta, unsound, barren, aliasing, np.array([saved["failed"]])
    )
    rate, stand_in = solution.rates(columns.records(kind * columns.n_rows + np.arange(columns.n_rows)))
    return np.where(is_unknown, saved["pooled"][kind], rate[:, 0]), is_unknown | (
        False if stand_in is None else stand_in[:, 0]
    )


def describe_direct(model: Direct) -> dict[str, Any]:
    features = model.features
    slopes = model.slopes[:, 0].sum(axis=2).tolist()
    return {
        "encoding": _plain(asdict(features.encoding)),
        "recipe": asdict(features.recipe),
        "slopes": slopes,
        "tail": float(model.tail),
    }


def score_direct(saved: dict[str, Any], claims: NewClaims) -> tuple[Floats, Mask]:
    design, _, is_unknown = _design(saved["encoding"], claims.covariates, len(claims.age))
    if is_unknown.any():
        raise InputError(
            f"The direct model cannot score a level that it never saw (first: row {is_unknown.argmax() + 1})."
        )
    features = Recipe(**saved["recipe"]).matrix(
        claims.paid, claims.case_reserve, claims.is_open, claims.years, design.matrix[:, 1:]
    )
    slopes = np.array(saved["slopes"]).take(claims.age, axis=0, mode="clip")  # a young segment has fewer ages
    return (claims.losses + (features * slopes).sum(axis=1)) * saved["tail"], is_unknown


def _design(saved: dict[str, Any], covariates: pl.DataFrame, count: int) -> tuple[Design, pl.DataFrame, Mask]:
    """The design, the covariates spelled as in the fit, and the claims with a level that the fit never saw."""
    encoding, is_unknown = Encoding(**_restored(saved)), np.zeros(count, bool)
    rows = {}
    for alias, variable in parse_formula(encoding.text).variables.items():
        if variable.column not in covariates.columns:
            raise InputError(f"The claims have no column {variable.column!r}, which the model uses.")
        values = covariates[variable.column]
        if values.dtype.is_numeric():
            rows[variable.column] = values = values.cast(pl.Float64).fill_nan(None)
        elif alias not in encoding.levels:
            raise InputError(f"The column {variable.column!r} must hold numbers.")
        if levels := encoding.levels.get(alias):
            text = (as_levels(values) if values.dtype.is_numeric() else values).cast(pl.String).fill_null(MISSING)
            known = (
                text.str.strip_chars()
                .str.to_lowercase()
                .replace_strict({own.lower(): own for own in levels}, default=None, return_dtype=pl.String)
            )
            is_unknown |= known.is_null().to_numpy()
            rows[variable.column] = known.fill_null(levels[0]).cast(pl.Enum(levels))
    frame = pl.DataFrame(rows)
    return encoding.design(frame, count), frame, is_unknown


def _plain(value: Any) -> Any:
    """Spline and polynomial state holds arrays and dictionaries keyed by number, which JSON lacks."""
    if isinstance(value, dict):
        pairs = [[key, _plain(own)] for key, own in value.items()]
        return dict(pairs) if all(isinstance(key, str) for key in value) else {"$pairs": pairs}
    if isinstance(value, np.ndarray):
        return {"$array": value.tolist()}
    return (
        [_plain(own) for own in value]
        if isinstance(value, list | tuple)
        else value.item()
        if isinstance(value, np.generic)
        else value
    )


def _restored(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.array(value["$array"])
    return {key: _restored(own) for key, own in value.get("$pairs", value.items())}
