"""The distinct covariate rows of a segment, and which of them each claim and policy has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from claimlayer.book.segment import Exposure, Segment
from claimlayer.numerics.arrays import Floats, Ints
from claimlayer.numerics.levels import distinct_rows

_MANY_ROWS = 5_000  # the sums of fewer stay in the processor's cache
_MONTHS = "\0months"  # from the last origin back to the row's; no user's column can have this name


@dataclass(frozen=True)
class ClaimFreePolicies:
    """The policies that have no reported claim, in groups of one origin and row. A claim uses up one policy.

    origin, row, count: of each group. A count is negative if the group has more claims than policies.
    policy_row: for each row, that of the policy behind a claim with it: the same, with claim covariates neutralised.
    covariates: those of the formula that the policy table has.
    """

    origin: Ints
    row: Ints
    count: Floats
    policy_row: Ints
    covariates: list[str]


@dataclass(frozen=True)
class CovariateRows:
    """`frame` holds the distinct rows, and `of_claim` each claim's place among them."""

    frame: pl.DataFrame
    of_claim: Ints
    policies: ClaimFreePolicies | None = None

    @property
    def count(self) -> int:
        return len(self.frame)

    @property
    def years(self) -> Floats:
        """From the last origin back to each row's, so zero or less. All are zero unless rows are split by origin."""
        return np.asarray(self.frame[_MONTHS].to_numpy() / 12)

    def in_order_of_claims(self) -> CovariateRows:
        """Number the rows as the claims first meet them, where there are many.

        A replicate adds each claim to its row's sums. In this order it goes through memory from end to end, which is
        several times faster than leaping about in it.
        """
        if self.policies or self.count < _MANY_ROWS:
            return self
        order = np.argsort(np.unique(self.of_claim, return_index=True)[1])
        return CovariateRows(self.frame[order], np.argsort(order).astype(np.int32)[self.of_claim])


def covariate_rows(segment: Segment, columns: Sequence[str], *, with_policies: bool, by_origin: bool) -> CovariateRows:
    """Find the distinct rows of some covariates. `by_origin` splits them by origin too, for a trend in amounts."""
    grid = segment.grid
    months = np.zeros(grid.n_origins, np.int16)
    if by_origin:
        months[:] = (np.arange(grid.n_origins) + 1 - grid.n_origins) * grid.calendar.origin_months
    covariates = segment.covariates.select(columns)
    of_claim, frame = distinct_rows(pl.DataFrame([*covariates, pl.Series(_MONTHS, months[segment.origin_of_claims])]))
    rows = CovariateRows(frame, of_claim)
    if with_policies and segment.exposure:
        return _with_policies(rows, segment, segment.exposure, covariates, months)
    return rows


def _with_policies(
    rows: CovariateRows, segment: Segment, exposure: Exposure, covariates: pl.DataFrame, months: Ints
) -> CovariateRows:
    """Add the rows of the policies, and count in each origin and row those that no reported claim has used up."""
    neutral = _neutral_values(covariates, exposure)
    behind_claims = rows.frame.with_columns(neutral)
    in_table = pl.DataFrame([*exposure.covariates, pl.Series(_MONTHS, months[exposure.origin])]).with_columns(neutral)
    place, frame = distinct_rows(pl.concat([rows.frame, behind_claims, in_table.select(rows.frame.columns)]))
    claim_rows, rows_behind_claims, table_rows = np.split(place, [rows.count, 2 * rows.count])

    of_claim = claim_rows[rows.of_claim]
    policy_row = np.arange(len(frame), dtype=np.int32)
    policy_row[claim_rows] = rows_behind_claims

    # Each line of the table adds its policies to a group, and each claim takes one away.
    shape = segment.grid.n_origins, len(frame)
    origin = np.concatenate([exposure.origin, segment.origin_of_claims])
    row = np.concatenate([table_rows, policy_row[of_claim]])
    groups, group = np.unique(np.ravel_multi_index((origin, row), shape), return_inverse=True)
    count = np.bincount(group, np.concatenate([exposure.policies, -np.ones(len(of_claim))]))
    group_origin, group_row = np.unravel_index(groups, shape)
    shared = [name for name in covariates.columns if name in exposure.covariates.columns]
    return CovariateRows(frame, of_claim, ClaimFreePolicies(group_origin, group_row, count, policy_row, shared))


def _neutral_values(covariates: pl.DataFrame, exposure: Exposure) -> list[pl.Expr]:
    """A policy has no claim covariates, so as in the paper it gets the median of each, or the commonest level."""
    neutral = []
    for values in covariates:
        if values.name not in exposure.covariates.columns:
            value = values.mode().sort()[0] if isinstance(values.dtype, pl.Enum) else values.quantile(0.5, "lower")
            neutral.append(pl.lit(value, values.dtype).alias(values.name))
    return neutral
