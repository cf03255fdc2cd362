"""The distinct covariate rows of a segment, and which of them each claim and policy has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints
from claimlayer.ingest.book import Exposure, Segment
from claimlayer.ingest.covariates import distinct_rows


@dataclass(frozen=True)
class Policies:
    """Policies that have no reported claim, by origin and row. A claim is taken to use up one policy."""

    origin: Ints
    row: Ints
    count: Floats
    row_of: Ints  # for each row, that of the policy behind it
    covariates: list[str]


@dataclass(frozen=True)
class Rows:
    frame: pl.DataFrame
    count: int
    of_claim: Ints
    policies: Policies | None = None


def covariate_rows(segment: Segment, columns: Sequence[str], *, with_policies: bool) -> Rows:
    exposure = segment.exposure if with_policies else None
    if not columns:
        frame, of_claim = pl.DataFrame(), np.zeros(segment.n_claims, np.int32)
        row_of, of_policy = np.zeros(1, np.int32), np.zeros(len(exposure.origin) if exposure else 0, np.int32)
    else:
        of_claim, frame = distinct_rows(segment.covariates.select(columns))
        if exposure:
            neutral = _neutral_values(segment.covariates.select(columns), exposure)
            policies = (
                pl.DataFrame({"\0": exposure.origin}).hstack(exposure.covariates).with_columns(neutral).select(columns)
            )
            stacked, own = pl.concat([frame, frame.with_columns(neutral), policies]), len(frame)
            place, frame = distinct_rows(stacked)
            row_of = np.arange(len(frame), dtype=np.int32)
            row_of[place[:own]] = place[own : 2 * own]
            of_claim, of_policy = place[of_claim], place[2 * own :]
    count = max(len(frame), 1)
    if not exposure:
        return Rows(frame, count, of_claim)
    origin = np.concatenate([np.full(len(block), block.origin) for block in segment.blocks or ()])
    keys, place = np.unique(
        np.concatenate([exposure.origin * count + of_policy, origin * count + row_of[of_claim]]), return_inverse=True
    )
    claim_free = np.bincount(place, np.concatenate([exposure.policies, -np.ones(len(origin))]))
    own_columns = [name for name in columns if name in exposure.covariates.columns]
    return Rows(frame, count, of_claim, Policies(keys // count, keys % count, claim_free, row_of, own_columns))


def _neutral_values(claims: pl.DataFrame, exposure: Exposure) -> list[pl.Expr]:
    """A policy has no claim covariates, so it gets the median of each, or the commonest level."""
    return [
        pl.lit(_neutral(values), values.dtype).alias(values.name)
        for values in claims
        if values.name not in exposure.covariates.columns
    ]


def _neutral(values: pl.Series) -> object:
    return values.mode().sort()[0] if isinstance(values.dtype, pl.Enum) else values.quantile(0.5, "lower")
