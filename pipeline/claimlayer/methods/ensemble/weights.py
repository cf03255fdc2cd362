"""The members' weights. Each is the product of four numbers, and they are then scaled to add up to 1.

    start       what the member is usually worth, with case reserves or with a status alone
    support     from 0 to 1, how far the data has enough for it
    suitability 1 / (1 + (e / HALVING)^2), where e is the largest change in the book that misleads the member
    agreement   1 / sqrt(1 + (d / FAR)^2), where d is its distance from the ensemble, as a share of the reserve

The last is Huber's rule, smoothed: however wild a member is, it pulls the ensemble no harder than one that is FAR away.
None of the four has a threshold, and none is an error on past claims.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy

from claimlayer.methods.ensemble.members import BY_TIME, INCURRED, JOINT, LAYERED, PROPORTIONAL, TITLES, Members
from claimlayer.numerics.arrays import Floats

PAID = "paid"  # whichever form of the layers is the member
WITH_CASE_RESERVES = {JOINT: 0.55, INCURRED: 0.15, BY_TIME: 0.25, PAID: 0.05}
WITH_STATUS_ALONE = {JOINT: 0.6, INCURRED: 0.0, BY_TIME: 0.35, PAID: 0.05}
HALVING = 0.15  # a change that puts a member out by its usual error halves its weight
FAR = 0.15  # of the reserve; sound members are seldom further than this from their mean
# A slower claim is less well known, and a larger one more often reserved too low. So this share of a change in speed,
# or of a shift in the claims, misleads the members that go by case reserves.
CASE_RESERVE_SHARE = 0.25
_WORTH_SAYING = 0.95


@dataclass(frozen=True)
class Hazards:
    """What may mislead some members, each as a rough share of the reserve.

    speed: a change in how fast claims close, which misleads those that go by the amounts paid.
    mix: a change in the mix of the covariates, which misleads those that have none.
    adequacy: a change in case reserves that may have been, and is not restated.
    shift: a shift in the number or size of claims. Those that go by the amounts paid take new claims to be like old.
    tail: the share of the reserve that comes after the last age, of which the layers have none.
    """

    speed: float = 0.0
    mix: float = 0.0
    adequacy: float = 0.0
    shift: float = 0.0
    tail: float = 0.0

    def of(self, name: str, reserve_share: float) -> dict[str, float]:
        """Those that a member is open to, under the words that describe them."""
        by_amounts_paid = {JOINT: 1 - reserve_share, INCURRED: 0.0, BY_TIME: 0.0}.get(name, 1.0)
        by_case_reserves = {JOINT: reserve_share, INCURRED: 1.0}.get(name, 0.0)
        exposure = by_amounts_paid + CASE_RESERVE_SHARE * by_case_reserves
        return {
            "a change in settlement speed": self.speed * exposure,
            "a shift in the claims": self.shift * exposure,
            "its lack of a tail": self.tail * (name in (LAYERED, PROPORTIONAL)),
            "a changing mix": self.mix * (name in (INCURRED, BY_TIME)),
            "doubt about case adequacy": self.adequacy * by_case_reserves,
        }


@dataclass(frozen=True)
class Weighing:
    """By member: its weight, and the reason for it. `grounds` says in a few words what set them all.

    factors: by member, the four numbers of which its weight is the product, if the data set it.
    """

    weights: dict[str, float]
    reasons: dict[str, str]
    grounds: str
    factors: dict[str, tuple[float, ...]] = field(default_factory=dict)

    @classmethod
    def given(cls, weights: Mapping[str, float], members: Members, grounds: str) -> Weighing:
        """Weights that the data did not set."""
        total = sum(weights.get(name, 0.0) for name in members.fits)
        shares = {name: weights.get(name, 0.0) / total for name in members.fits}
        return cls(shares, dict.fromkeys(shares, f"{grounds.capitalize()}."), grounds)

    @property
    def sentence(self) -> str:
        """The weights and their grounds, without a full stop."""
        heaviest_first = sorted(self.weights, key=lambda name: -self.weights[name])
        shares = [
            f"{self.weights[name]:.0%} on {TITLES[name]}" for name in heaviest_first if self.weights[name] > 0.005
        ]
        return f"The weight is {in_words(shares)}, {self.grounds}"


def weigh_members(
    members: Members, payments: Mapping[str, Floats], hazards: Hazards, reserve_share: float, small_amount: float
) -> Weighing:
    """`payments` has each member's future, origins x (ages + 1)."""
    names = list(members.fits)
    if len(names) == 1:
        return Weighing.given({names[0]: 1.0}, members, "as the data supports no other method")

    first_factors, reasons = [], []
    for name in names:
        key = name if name in WITH_CASE_RESERVES else PAID
        start = reserve_share * WITH_CASE_RESERVES[key] + (1 - reserve_share) * WITH_STATUS_ALONE[key]
        misleading = hazards.of(name, reserve_share)
        suitability = 1 / (1 + (max(misleading.values()) / HALVING) ** 2)
        first_factors.append((start, members.support(name), suitability))
        factors = {"thin data": members.support(name), max(misleading, key=misleading.__getitem__): suitability}
        reasons.append(f"It starts at {start:.0%}" + _times(factors))

    earned = np.prod(first_factors, axis=1)
    shares = earned / earned.sum()
    reserves = np.array([payments[name].sum() for name in names])
    # The scale is a geometric mean, which one wild member hardly moves. It is of payments without their signs.
    sizes = np.array([np.abs(payments[name]).sum() for name in names]) + small_amount
    agreement = _agreement(reserves, shares, FAR * np.exp(shares @ np.log(sizes)))
    weights = shares * agreement / (shares @ agreement)
    reasons = [
        reason + _times({"its distance from the others": kept}) + "."
        for reason, kept in zip(reasons, agreement.tolist(), strict=True)
    ]
    return Weighing(
        dict(zip(names, weights.tolist(), strict=True)),
        dict(zip(names, reasons, strict=True)),
        "going by what the data has, what has changed, and how far they agree",
        {name: (*first, kept) for name, first, kept in zip(names, first_factors, agreement.tolist(), strict=True)},
    )


def _agreement(reserves: Floats, shares: Floats, far: float) -> Floats:
    """Find the one figure that is the members' mean under the weights that their distances from it give."""

    def agreement_at(centre: float) -> Floats:
        return np.asarray(1 / np.hypot(1, (reserves - centre) / far))

    def pull_on(centre: float) -> float:
        return float((shares * agreement_at(centre)) @ (reserves - centre))

    return agreement_at(scipy.optimize.brentq(pull_on, reserves.min() - far, reserves.max() + far, xtol=1e-12 * far))


def _times(factors: Mapping[str, float]) -> str:
    return "".join(f", times {factor:.2f} for {cause}" for cause, factor in factors.items() if factor < _WORTH_SAYING)


def in_words(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
