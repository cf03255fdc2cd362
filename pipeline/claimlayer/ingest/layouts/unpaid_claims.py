"""Whether a source lists the claims that are reported and have nothing paid.

A file of payments alone lacks them. Its report dates then mislead: old origins show every claim that was reported,
since all have been paid by now, and new origins show only the quick ones. Each claim of such a file is therefore
taken as reported at its first record, which is true of every origin alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from claimlayer.errors import counted
from claimlayer.ingest.layouts.records import Records
from claimlayer.ingest.stages import Stages, sql_of
from claimlayer.study.study import Study

_TELLING = 10  # claims that should be listed, below which their absence may be chance
_CLEARLY_LISTED = 0.75  # of those expected; between a half and this, the user is asked to confirm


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
        """Nearer all than none. One claim more or less cannot decide it, unless there are too few to matter."""
        return bool(self.listed > 2 * self.noise and self.listed >= self.expected / 2)


def count_unpaid(waits: pl.DataFrame) -> UnpaidClaims:
    """Compare the claims reported in each period with those reported before them, after the same wait.

    `waits` is the mart `unpaid_claims`. Of the older claims, some had no record yet after that wait and have one now:
    that share is expected again. Others were listed without an amount, as a claim that closes without payment may be
    even in a file of payments: that share is no evidence, and is taken off those listed.
    """
    since_report, claims = waits["since_report"].to_numpy(), waits["claims"].to_numpy()
    until_record, until_amount = (waits[name].cast(pl.Float64).to_numpy() for name in ("until_record", "until_amount"))
    expected = listed = usual = 0.0
    for periods in np.unique(since_report):
        cohort, older = since_report == periods, since_report > periods
        if older.any():
            scale = claims[cohort].sum() / claims[older].sum()
            was_absent = until_record > periods
            expected += scale * claims[older & was_absent].sum()
            usual += scale * claims[older & ~was_absent & ~(until_amount <= periods)].sum()
            listed += claims[cohort & np.isnan(until_amount)].sum()
    if not expected:  # no claim has ever waited, so the choice only decides whether those with no record are kept
        return UnpaidClaims(0.0, float(claims[np.isnan(until_record)].sum()), 0.0)
    return UnpaidClaims(expected, max(listed - usual, 0.0), float(np.sqrt(usual)))


def decide_unpaid_claims(stages: Stages, study: Study, records: Records, first_record: date) -> None:
    """Bind `lists_unpaid_claims` for the stages, as the study states it or as the known records show."""
    losses, stated = records.losses, records.losses.lists_unpaid_claims
    # The first loss run, or an opening balance, holds claims reported long before it. They did not wait for it.
    has_opening = losses.layout == "snapshots" or losses.opening_balances
    stages.set(opening_date=first_record if has_opening else date.min, has_claims_table=study.claims is not None)
    if losses.layout == "wide" or not records.has_report:
        if stated is not None:
            stages.warnings.append(
                "losses.lists_unpaid_claims was not used: with no report date, a claim is reported at its first record."
            )
        stages.set(lists_unpaid_claims=True)
        return
    unpaid = count_unpaid(stages.frame(sql_of("marts/unpaid_claims")))
    are_listed = stated
    if are_listed is None:
        are_listed = study.claims is not None or unpaid.are_listed
    stages.set(lists_unpaid_claims=are_listed)

    evidence = (
        f"earlier periods suggest that about {counted(round(unpaid.expected), 'reported claim')} had no amount yet on "
        f"the valuation date, and {round(unpaid.listed):,} such are listed"
    )
    if (
        are_listed
        and unpaid.expected >= _TELLING
        and unpaid.listed + 2 * unpaid.noise < _CLEARLY_LISTED * unpaid.expected
    ):
        stages.warnings.append(
            f"{records.label} is taken to list its unpaid claims, but {evidence}. If some are missing, the claim-level "
            "reserves are too low: set losses.lists_unpaid_claims = false."
        )
    elif stated is None and not are_listed and unpaid.expected >= 1:
        stages.warnings.append(
            f"{records.label} lists a claim only once it has a payment or another amount: {evidence}. Each claim "
            "therefore counts as reported at its first record, and the reserve for the missing ones is under "
            "unreported. To split it, add a [claims] table; to say so yourself, set losses.lists_unpaid_claims."
        )
