"""How an origin's reserve is shared among its open claims.

A case reserve is an estimate. Among claims of one age, those with the largest prove on the whole too high against the
rest, and those with the smallest too low. So a claim keeps only a share of its own projection, and for the rest takes
its origin's average, in proportion to its scale. The share is that which would have fitted the past claims best. No
origin's total changes, at any age.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.claim_models.joint.stakes import LIVE, Stakes, Standing

_MOST_AGES = 12  # from which past claims are projected; more would add time and no evidence


@dataclass(frozen=True)
class Levelling:
    """What levelling needs.

    kept_share: of a claim's own projection.
    most_paid: on any claim so far. The part of a stake beyond it is outside all experience, and is not levelled.
    averages: origins x (ages + 1), the increments of the LIVE claims for each unit of their scales.
    """

    kept_share: float
    most_paid: float
    averages: Floats

    def levelled(self, increments: Floats, standing: Standing, scale: Floats, origin: Ints | int) -> Floats:
        """Claims x (ages + 1), from their own projections."""
        shared = increments * _shared_part(standing, self.most_paid)[:, None]
        average = (scale * (standing.state == LIVE))[:, None] * self.averages[origin]
        return np.asarray(increments + (1 - self.kept_share) * (average - shared))

    def saved_form(self) -> dict[str, Any]:
        return {"kept_share": self.kept_share, "most_paid": self.most_paid, "averages": self.averages.tolist()}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Levelling:
        return cls(saved["kept_share"], saved["most_paid"], np.array(saved["averages"]))


def _shared_part(standing: Standing, most_paid: float) -> Floats:
    return np.asarray(np.minimum(ratio(most_paid, np.abs(standing.stake)), 1.0) * (standing.state == LIVE))


def fit_levelling(
    segment: Segment, stakes: Stakes, usable: Mask, increments_from: Callable[[ClaimBlock, int], Floats]
) -> Levelling:
    """Regress what past claims went on to pay, beyond their cell's average, on what they were expected to."""
    n_origins, n_ages = segment.paid.shape
    most_paid = float(max(block.paid.max() for block in segment.blocks or ()))
    totals, scales = np.zeros((n_origins, n_ages + 1)), np.zeros((n_origins, 1))
    products = np.zeros((n_origins, n_ages, 4, 4))  # of 1, the scale, the expected payments and the actual
    stride = -(-n_ages // _MOST_AGES)
    for block in segment.blocks or ():
        reached, scale = block.paid.shape[1], stakes.scale_of(block)
        standing = stakes.standing_at(block, reached - 1)
        totals[block.origin] += _shared_part(standing, most_paid) @ increments_from(block, reached - 1)
        scales[block.origin] += scale[standing.state == LIVE].sum()
        is_scored = np.append(False, usable[block.origin, : reached - 1])
        paid = np.diff(block.paid, axis=1, prepend=0.0) * is_scored
        for age in np.flatnonzero(is_scored[1:])[::stride].tolist():
            expected = increments_from(block, age)[:, :reached] @ is_scored
            columns = np.column_stack([np.ones(len(block)), scale, expected, paid[:, age + 1 :].sum(axis=1)])
            columns = columns[_shared_part(stakes.standing_at(block, age), most_paid) == 1]
            products[block.origin, age] += columns.T @ columns

    # As combinations of those columns: the expected and the actual payments, each less its cell's average.
    average = ratio(products[..., 0, 2], products[..., 0, 1])[..., None]
    expected, actual = (np.eye(4)[column] - average * np.eye(4)[1] for column in (2, 3))
    crossed, squared = (np.einsum("oai,oaij,oaj->", expected, products, other) for other in (actual, expected))
    is_measured = squared > 1e-9 * products[..., 2, 2].sum()
    kept_share = float(np.clip(crossed / squared, 0, 1)) if is_measured else 1.0
    return Levelling(kept_share, most_paid, ratio(totals, scales))
