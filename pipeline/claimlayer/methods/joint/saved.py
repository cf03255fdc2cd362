"""New claims scored from a saved joint model."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from claimlayer.book.new_claims import NewClaims, Scores
from claimlayer.book.segment import ClaimBlock
from claimlayer.errors import InputError
from claimlayer.methods.claim_states.counting import Counting, Waiting
from claimlayer.methods.joint.base_amounts import LATE, OPEN, UNRESERVED, ClaimState, claim_state_of
from claimlayer.methods.joint.levelling import Levelling
from claimlayer.methods.joint.rates import ClaimRates
from claimlayer.numerics.arrays import Floats, Mask
from claimlayer.numerics.encoding import Encoding


def score_joint(saved: dict[str, Any], claims: NewClaims) -> Scores:
    """A claim with a level that the fit never saw takes the pooled rates, and the scale of the base level."""
    case_reserve = claims.case_reserve if saved["has_case_reserves"] else None
    if saved["has_case_reserves"] and case_reserve is None:
        raise InputError("The claims have no column of case reserves, which this joint model uses.")
    if saved["has_status"] and claims.is_open is None:
        raise InputError("The claims have no status column, which this joint model uses.")
    is_open = claims.is_open if saved["has_status"] else None

    new = Encoding.from_saved(saved["encoding"]).design_of_new(claims.covariates, len(claims.age))
    origin = len(saved["scales"]) - 1 + np.rint(claims.years * 12 / saved["origin_months"]).astype(int)
    origin = origin.clip(0, len(saved["scales"]) - 1)
    scale = np.take(saved["scales"], origin) * np.exp(new.design.matrix @ saved["scale_effects"])
    block = _as_block(claims.paid, case_reserve, is_open)
    if "reserve_share" in saved:
        counting = Counting(0.0, saved["small_amount"], saved["reserve_share"], backdated=np.zeros((2, 1, 1)))
        claim_state = claim_state_of(block, counting, scale).at(0)
    else:
        claim_state = _state_in_whole_claims(block, scale)
    waiting = Waiting.among(block, claim_state.has_money[:, None])[:, 0]
    rates = ClaimRates.from_saved(saved["rates"], len(new.design.names))
    levelling = Levelling.from_saved(saved["levelling"])
    tail_share = saved.get("tail_per_stake", 1.0) * saved["keeps_case_reserves"]

    ultimate, ages = claims.paid.copy(), np.minimum(claims.age, len(rates.pooled))
    for age in np.unique(ages).tolist():
        here = ages == age
        known_design = new.design.matrix[here] * ~new.has_unknown_level[here, None]
        increments = rates.of_open_claims(claim_state.base_amounts[OPEN, here], known_design, age)
        # An origin's average is that of its claims at its own latest age, and says nothing of any other.
        is_like_origin = np.take(saved["latest_ages"], origin[here]) == age
        is_like_origin &= levelling.averages[origin[here]].any(axis=1)
        open_scale = (scale * claim_state.shares[OPEN])[here]
        levelled = levelling.levelled(increments, claim_state.base_amounts[OPEN, here], open_scale, origin[here])
        increments[is_like_origin] = levelled[is_like_origin]
        increments += claim_state.base_amounts[UNRESERVED:, here].T @ rates.unit_paths[age, UNRESERVED:LATE]
        if "waiting_stakes" in saved:
            late_base = waiting[here] * np.array(saved["waiting_stakes"])[origin[here], age]
            increments += np.outer(late_base, rates.unit_paths[age, LATE])
        ultimate[here] += increments[:, :-1].sum(axis=1) + increments[:, -1] * tail_share
    return Scores(ultimate * saved["tail"], new.has_unknown_level)


def _as_block(paid: Floats, case_reserve: Floats | None, is_open: Mask | None) -> ClaimBlock:
    """The claims as a block with one age, since their past is not known."""
    zeros = np.zeros(len(paid), int)
    incurred = None if case_reserve is None else (paid + case_reserve)[:, None]
    status = None if is_open is None else np.asarray(is_open, bool)[:, None]
    return ClaimBlock(0, 0, pl.Series(zeros), zeros, zeros, paid[:, None], incurred, status)


def _state_in_whole_claims(block: ClaimBlock, scale: Floats) -> ClaimState:
    """In a model of release 1.1.0 every claim is wholly in one state, whether it has money or not."""
    is_open, case_reserve = np.asarray(block.status)[:, 0], block.case_reserve
    is_reserved = is_open if case_reserve is None else is_open & (case_reserve[:, 0] != 0)
    shares = np.array([is_reserved, is_open & ~is_reserved, ~is_open], float)
    base_amounts = shares * (np.abs(block.paid[:, 0]) + scale)
    if case_reserve is not None:
        base_amounts[OPEN] = is_reserved * case_reserve[:, 0]
    return ClaimState(shares, base_amounts)
