"""How an origin's reserve is shared among its open claims.

A case reserve is an estimate. Among claims of one age, those with the largest prove on the whole too high against the
rest, and those with the smallest too low. So a claim keeps only a share of its own projection, and for the rest takes
its origin's average, in proportion to its scale. The share is that which would have fitted the past claims best. No
origin's total changes, at any age.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.methods.joint.base_amounts import OPEN, BaseAmounts
from claimlayer.methods.joint.rates import ClaimRates
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio
from claimlayer.runtime.threads import Additions, add_up

_MOST_AGES = 12  # from which past claims are projected; more would add time and no evidence
_SCALE, _EXPECTED, _ACTUAL = _COLUMNS = range(3)  # of the regression on past claims


@dataclass(frozen=True)
class Levelling:
    """What levelling needs.

    kept_share: of a claim's own projection.
    most_paid: on any claim so far. The part of a base amount beyond it is outside all experience, and is not levelled.
    averages: origins x (ages + 1), the increments of the OPEN claims for each unit of their scales.
    """

    kept_share: float
    most_paid: float
    averages: Floats

    def levelled(self, increments: Floats, base_amount: Floats, open_scale: Floats, origin: Ints | int) -> Floats:
        """Claims x (ages + 1), from the projections of their OPEN base amounts. `open_scale` is 0 if closed."""
        shared = increments * _shared_part(base_amount, self.most_paid)[:, None]
        average = open_scale[:, None] * self.averages[origin]
        return np.asarray(increments + (1 - self.kept_share) * (average - shared))

    def saved_form(self) -> dict[str, Any]:
        return {"kept_share": self.kept_share, "most_paid": self.most_paid, "averages": self.averages.tolist()}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Levelling:
        return cls(saved["kept_share"], saved["most_paid"], np.array(saved["averages"]))


def _shared_part(base_amount: Floats, most_paid: float) -> Floats:
    """By claim: the share of its base amount that is within all experience, and so may be levelled."""
    return np.asarray(np.minimum(ratio(most_paid, np.abs(base_amount)), 1.0))


def fit_levelling(segment: Segment, base_amounts: BaseAmounts, rates: ClaimRates, usable: Mask) -> Levelling:
    """Find each origin's average increments, and the share of its own projection that a claim is to keep."""
    n_origins, n_ages = segment.paid.shape
    most_paid = float(max(block.paid.max() for block in segment.blocks or ()))
    totals, scales = np.zeros((n_origins, n_ages + 1)), np.zeros((n_origins, 1))
    sums = np.zeros((n_origins, n_ages, len(_COLUMNS)))
    products = np.zeros((n_origins, n_ages, len(_COLUMNS), len(_COLUMNS)))
    stride = math.ceil(n_ages / _MOST_AGES)

    def additions(block: ClaimBlock) -> Additions:
        claim_state = base_amounts.claim_state(block)
        n_reached, design, scale = block.paid.shape[1], base_amounts.design_of(block), base_amounts.scale_of(block)

        # Today's open claims give the averages.
        latest = claim_state.at(n_reached - 1)
        increments = rates.of_open_claims(latest.base_amounts[OPEN], design, n_reached - 1)
        yield totals[block.origin], _shared_part(latest.base_amounts[OPEN], most_paid) @ increments
        yield scales[block.origin], scale @ latest.shares[OPEN]

        # The claims that were open at earlier ages show how far their own projections could be trusted.
        is_scored = np.append(False, usable[block.origin, : n_reached - 1])
        paid = np.diff(block.paid, axis=1, prepend=0.0) * is_scored
        for age in np.flatnonzero(is_scored[1:])[::stride].tolist():
            then = claim_state.at(age)
            expected = rates.of_open_claims(then.base_amounts[OPEN], design, age)[:, :n_reached] @ is_scored
            actual = paid[:, age + 1 :].sum(axis=1)
            columns = np.column_stack([scale, expected, actual])
            # The fourth power keeps one vast claim from deciding.
            weights = then.shares[OPEN] * _shared_part(then.base_amounts[OPEN], most_paid) ** 4
            yield sums[block.origin, age], weights @ columns
            yield products[block.origin, age], (columns.T * weights) @ columns

    add_up(additions, segment.blocks or ())
    return Levelling(_kept_share(sums, products), most_paid, ratio(totals, scales))


def _kept_share(sums: Floats, products: Floats) -> float:
    """Regress what past claims went on to pay on what they were expected to, each less its cell's average.

        x = expected - average * scale
        y = actual - average * scale
        kept_share = clip(x @ y / (x @ x), 0, 1)

    The average is known only once every claim has been seen. So x @ x and x @ y are multiplied out, and taken from
    each cell's `sums` of the three columns, and of their `products`.
    """
    average = ratio(sums[..., _EXPECTED], sums[..., _SCALE])
    scale_squared = products[..., _SCALE, _SCALE]
    scale_expected = products[..., _SCALE, _EXPECTED]
    scale_actual = products[..., _SCALE, _ACTUAL]
    expected_squared = products[..., _EXPECTED, _EXPECTED]
    expected_actual = products[..., _EXPECTED, _ACTUAL]

    x_x = expected_squared - 2 * average * scale_expected + average**2 * scale_squared
    x_y = expected_actual - average * (scale_expected + scale_actual) + average**2 * scale_squared
    rounding = 1e-9 * expected_squared.sum()
    return float(np.clip(ratio(x_y.sum() + rounding, x_x.sum() + rounding, 1.0), 0, 1))
