"""Decides whether a source lists the claims that are reported and have nothing paid.

A file of payments alone lacks them. Its report dates then mislead: old origins show every claim that was reported,
since all have been paid by now, and new origins show only the quick ones. Each claim of such a file is therefore
taken as reported at its first record, which is true of every origin alike. Rows of zero must not hide that: where
the claims with no amount yet are missing, a claim waits for its first amount.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from claimlayer.errors import counted
from claimlayer.ingest.layouts.records import StagedRecords
from claimlayer.ingest.stages import Stages
from claimlayer.study.study import Study

_SIGNIFICANT_COUNT = 10  # claims that should be listed, below which their absence may be chance
_CLEARLY_LISTED = 0.75  # of those expected; between a half and this, the user is asked to confirm
_NEXT_TO_NONE = 0.05  # of those expected
_NOISE_MARGIN = 2  # standard deviations, which chance exceeds about once in 40 times


@dataclass(frozen=True)
class UnpaidClaims:
    """How many claims should be waiting for their first record on the valuation date, and how many are listed so.

    `noise` is the standard deviation that chance alone gives to `listed`.
    """

    expected: float
    listed: float
    noise: float

    @property
    def are_listed(self) -> bool:
        """Whether nearer all than none of the expected claims are listed, and more than chance would explain."""
        return bool(self.listed > _NOISE_MARGIN * self.noise and self.listed >= self.expected / 2)

    @property
    def are_many_missing(self) -> bool:
        """Whether clearly fewer are listed than expected, among enough claims to tell."""
        most_listed = self.listed + _NOISE_MARGIN * self.noise
        return bool(self.expected >= _SIGNIFICANT_COUNT and most_listed < _CLEARLY_LISTED * self.expected)

    @property
    def are_all_missing(self) -> bool:
        """Whether next to none are listed. A small book that lists them all may still have only a quarter as many."""
        return self.are_many_missing and self.listed <= _NEXT_TO_NONE * self.expected


def count_unpaid(waits: pl.DataFrame) -> UnpaidClaims:
    """Compare the claims reported in each period with those reported before them, after the same wait.

    `waits` is the mart `unpaid_claims`. Of the older claims, some had no record yet after that wait and have one now:
    that share is expected again. Others were listed without an amount, as a claim that closes without payment may be
    even in a file of payments: that share is no evidence, and is taken off those listed.
    """
    since_report, claims = waits["since_report"].to_numpy(), waits["claims"].to_numpy()
    until_record = waits["until_record"].cast(pl.Float64).to_numpy()  # NaN where the wait has not ended
    until_amount = waits["until_amount"].cast(pl.Float64).to_numpy()
    expected = listed = listed_anyway = 0.0
    for periods in np.unique(since_report):
        cohort, older = since_report == periods, since_report > periods
        if older.any():
            scale = claims[cohort].sum() / claims[older].sum()
            was_absent = until_record > periods
            expected += scale * claims[older & was_absent].sum()
            listed_anyway += scale * claims[older & ~was_absent & ~(until_amount <= periods)].sum()
            listed += claims[cohort & np.isnan(until_amount)].sum()
    if not expected:  # no claim has ever waited, so the choice only decides whether those with no record are kept
        return UnpaidClaims(0.0, float(claims[np.isnan(until_record)].sum()), 0.0)
    return UnpaidClaims(expected, max(listed - listed_anyway, 0.0), float(np.sqrt(listed_anyway)))


def decide_unpaid_claims(stages: Stages, study: Study, records: StagedRecords, first_record: date) -> None:
    """Bind `lists_unpaid_claims` for the stages, as the study states it or as the known records show."""
    losses, stated = records.losses, records.losses.lists_unpaid_claims
    # The first loss run, or an opening balance, holds claims reported long before it. They did not wait for it.
    has_opening = losses.layout == "snapshots" or losses.opening_balances
    stages.set(opening_date=first_record if has_opening else date.min, has_claims_table=study.claims is not None)
    stages.set(waits_for_amount=False)
    if losses.layout == "wide" or not records.has_report:
        if stated is not None:
            stages.warnings.append(
                "losses.lists_unpaid_claims was not used: with no report date, a claim is reported at its first record."
            )
        stages.set(lists_unpaid_claims=True)
        return
    waits = stages.select_frame("marts/unpaid_claims")
    are_bare_payments = losses.layout == "transactions" and study.claims is None and stated is None
    if are_bare_payments and not losses.claim_id:  # a dated zero is then a payment of nothing, and no claim
        waits = waits.remove(pl.col("until_record").is_not_null(), pl.col("until_amount").is_null())
    unpaid = count_unpaid(waits)
    are_listed = stated
    if are_listed is None:
        are_listed = study.claims is not None or unpaid.are_listed
    if are_bare_payments:
        by_amounts = count_unpaid(waits.with_columns(until_record="until_amount"))
        if by_amounts.are_all_missing or not (are_listed or losses.claim_id):
            unpaid, are_listed = by_amounts, False
            stages.set(waits_for_amount=True)
    stages.set(lists_unpaid_claims=are_listed)
    _warn_of_doubt(stages, records, unpaid, are_listed)


def _warn_of_doubt(stages: Stages, records: StagedRecords, unpaid: UnpaidClaims, are_listed: bool) -> None:
    """Warn where the records contradict the choice, or where they alone decided that unpaid claims are missing."""
    evidence = (
        f"earlier periods suggest that about {counted(round(unpaid.expected), 'reported claim')} had no amount yet on "
        f"the valuation date, and {round(unpaid.listed):,} such are listed"
    )
    if are_listed and unpaid.are_many_missing:
        stages.warnings.append(
            f"{records.label} is taken to list its unpaid claims, but {evidence}. If some are missing, the claim-level "
            "reserves are too low: set losses.lists_unpaid_claims = false."
        )
    elif records.losses.lists_unpaid_claims is None and not are_listed and unpaid.expected >= 1:
        stages.warnings.append(
            f"{records.label} lists a claim only once it has a payment or another amount: {evidence}. Each claim "
            "therefore counts as reported at its first record, and the reserve for the missing ones is under "
            "unreported. To split it, add a [claims] table; to say so yourself, set losses.lists_unpaid_claims."
        )
