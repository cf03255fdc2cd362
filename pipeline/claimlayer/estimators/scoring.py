"""A fitted model apart from its Book: saved as JSON, opened again, and applied to new claims."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.claim_models.direct import Direct
from claimlayer.claim_models.estimate import ClaimModel
from claimlayer.errors import InputError, listing
from claimlayer.layers import saved
from claimlayer.layers.layered import Layered
from claimlayer.resampling.case_bootstrap import SummedFit

MODEL_FORMAT = 1


def describe(works: Sequence[SegmentAnalysis], method: str) -> dict[str, Any]:
    """The saved form. A segment whose last origin is a part one also holds `part_origin`, the fit for that origin."""
    grid = works[0].book.grid
    return {
        "format": MODEL_FORMAT,
        "method": method,
        "valuation_date": str(grid.valuation_date),
        "basis": works[0].segment.basis,
        "origin_months": grid.calendar.origin_months,
        "ages": grid.ages,
        "last_origin_age": grid.ages[grid.reached[-1] - 1],
        "segments": {work.segment.name: _describe_segment(work, method) for work in works},
    }


def _describe_segment(work: SegmentAnalysis, method: str) -> dict[str, Any]:
    fit = work.fit(method)
    if isinstance(fit, SummedFit):
        links = work.ladder.factors
        if work.segment.earned == 1:
            return {"links": links.tolist()}
        shares = fit.unpaid.shares[:, 0]
        return {
            "links": links.tolist(),
            "part_origin": {"links": (links * ratio(shares[1:], shares[:-1], 1.0)).tolist()},
        }
    description = _describe_claim_model(fit.whole)
    return description | {"part_origin": _describe_claim_model(fit.early)} if fit.early else description


def _describe_claim_model(model: ClaimModel) -> dict[str, Any]:
    if isinstance(model, Layered):
        return saved.describe_layered(model)
    assert isinstance(model, Direct)
    return saved.describe_direct(model)


def _score_chain_ladder(model: dict[str, Any], claims: saved.NewClaims) -> tuple[Floats, Mask]:
    to_ultimate = np.cumprod(model["links"][::-1])[::-1]
    return claims.losses * to_ultimate.take(claims.age, mode="clip"), np.zeros(len(claims.age), bool)


_SCORERS = {"layered": saved.score_layered, "direct": saved.score_direct, "chain_ladder": _score_chain_ladder}


class SavedModel:
    """What `load_model` returns."""

    def __init__(self, description: dict[str, Any]) -> None:
        self._description = description

    def predict(
        self,
        claims: Any,
        *,
        age: str = "development_age",
        paid: str = "paid",
        case_reserve: str = "case_reserve",
        is_open: str = "is_open",
        segment: str = "segment",
    ) -> pl.DataFrame:
        """The claims, with `reserve`, `ultimate`, and `pooled` where a level could not be used.

        `claims` is a data frame with the covariates, the age in months and paid to date. The case reserve, status and
        segment are needed only if the model uses them. The other arguments name those columns.
        """
        frame, model = pl.DataFrame(claims), self._description
        names = frame.get_column(segment, default=pl.Series([next(iter(model["segments"]))] * len(frame))).cast(
            pl.String
        )
        if (segment not in frame.columns and len(model["segments"]) > 1) or not set(names) <= set(model["segments"]):
            raise InputError(
                f"The column {segment!r} must name one of the model's segments: {listing(list(model['segments']))}."
            )
        ultimate, is_pooled = np.zeros(len(frame)), np.zeros(len(frame), bool)
        self._claims(frame, age, paid, case_reserve, is_open)  # so that a fault names its row in the whole frame
        is_in_last_origin = _numbers(frame, age) <= model["last_origin_age"]
        for name in set(names):
            whole, in_segment = model["segments"][name], (names == name).to_numpy()
            for fit, in_origins in ((whole, ~is_in_last_origin), (whole.get("part_origin", whole), is_in_last_origin)):
                if (chosen := in_segment & in_origins).any():
                    new = self._claims(frame.filter(chosen), age, paid, case_reserve, is_open)
                    ultimate[chosen], is_pooled[chosen] = _SCORERS[model["method"]](fit, new)
        return frame.with_columns(reserve=ultimate - _numbers(frame, paid), ultimate=ultimate, pooled=is_pooled)

    def _claims(self, frame: pl.DataFrame, age: str, paid: str, case_reserve: str, is_open: str) -> saved.NewClaims:
        model, months, amounts = self._description, _numbers(frame, age), _numbers(frame, paid)
        if odd := sorted(set(months.tolist()) - set(model["ages"])):
            raise InputError(f"The model has no age {odd[0]:g}. Its ages are {listing(model['ages'])} months.")
        is_incurred = model["basis"] == "incurred"
        case = _numbers(frame, case_reserve) if is_incurred or case_reserve in frame.columns else None
        years = (model["last_origin_age"] - months) // model["origin_months"] * model["origin_months"] / 12
        losses = amounts + case if is_incurred and case is not None else amounts
        status = _numbers(frame, is_open) != 0 if is_open in frame.columns else None
        return saved.NewClaims(frame, np.searchsorted(model["ages"], months), years, amounts, losses, case, status)

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(json.dumps(self._description, indent=1) + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        return f"<SavedModel {self._description['method']}, fitted at {self._description['valuation_date']}>"


def _numbers(frame: pl.DataFrame, name: str) -> Floats:
    if name not in frame.columns:
        raise InputError(f"The claims have no column {name!r}.")
    values = frame[name].cast(pl.Float64, strict=False).to_numpy()
    if not np.isfinite(values).all():
        raise InputError(
            f"The column {name!r} must hold a number for every claim (first fault: row "
            f"{np.isfinite(values).argmin() + 1})."
        )
    return values


def load_model(path: str | os.PathLike[str]) -> SavedModel:
    """Open a model that `FittedModel.save` wrote. The file holds only numbers and names, so opening it runs nothing."""
    try:
        description = json.loads(Path(path).read_text(encoding="utf-8"))
        found, method = description["format"], description["method"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a saved claimlayer model: {error}") from None
    if found != MODEL_FORMAT or method not in _SCORERS:
        raise InputError(
            f"{path} holds a {method} model in format {found}, and this release reads format {MODEL_FORMAT}. Upgrade "
            "claimlayer."
        )
    return SavedModel(description)
