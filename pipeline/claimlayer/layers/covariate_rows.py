"""The distinct covariate rows of a segment, and which of them each claim and policy has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints
from claimlayer.book.levels import distinct_rows
from claimlayer.book.segment import Exposure, Segment

_MONTHS = "\0months"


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
    of_claim: Ints
    policies: Policies | None = None

    @property
    def count(self) -> int:
        return len(self.frame)

    @property
    def years(self) -> Floats:
        """From the last origin back to each row's; zero unless rows are split by origin."""
        return np.asarray(self.frame[_MONTHS].to_numpy() / 12)


def covariate_rows(segment: Segment, columns: Sequence[str], *, with_policies: bool, by_origin: bool) -> Rows:
    exposure, grid = segment.exposure if with_policies else None, segment.grid
    months = ((np.arange(grid.n_origins) + 1 - grid.n_origins) * grid.calendar.origin_months * by_origin).astype(
        np.int16
    )
    origin = segment.origin_of_claims
    claims = segment.covariates.select(columns)
    of_claim, frame = distinct_rows(pl.DataFrame([*claims, pl.Series(_MONTHS, months[origin])]))
    if not exposure:
        return Rows(frame, of_claim)

    neutral, own = _neutral_values(claims, exposure), len(frame)
    policies = pl.DataFrame([*exposure.covariates, pl.Series(_MONTHS, months[exposure.origin])])
    place, frame = distinct_rows(
        pl.concat([frame, *(rows.with_columns(neutral).select(frame.columns) for rows in (frame, policies))])
    )
    of_claim, of_policy, count = place[of_claim], place[2 * own :], len(frame)
    row_of = np.arange(count, dtype=np.int32)
    row_of[place[:own]] = place[own : 2 * own]
    keys, group = np.unique(
        np.concatenate([exposure.origin * count + of_policy, origin.astype(int) * count + row_of[of_claim]]),
        return_inverse=True,
    )
    claim_free = np.bincount(group, np.concatenate([exposure.policies, -np.ones(len(origin))]))
    shared = [name for name in columns if name in exposure.covariates.columns]
    return Rows(frame, of_claim, Policies(keys // count, keys % count, claim_free, row_of, shared))


def _neutral_values(claims: pl.DataFrame, exposure: Exposure) -> list[pl.Expr]:
    """A policy has no claim covariates, so it gets the median of each, or the commonest level."""
    return [
        pl.lit(_neutral(values), values.dtype).alias(values.name)
        for values in claims
        if values.name not in exposure.covariates.columns
    ]


def _neutral(values: pl.Series) -> object:
    return values.mode().sort()[0] if isinstance(values.dtype, pl.Enum) else values.quantile(0.5, "lower")
