"""The members' weights. They start equal, but for a method that alone sees case reserves, and move on evidence.

The first evidence is each member's error on past claims: from every earlier age, what it would have expected a claim
to pay up to the valuation date, against what the claim did pay. Ten diagonals of totals say little, but thousands of
claims do, and the error of a total is made of theirs. A weight is in inverse proportion to the sum of their squares.

The second is a change in how fast claims close. Payments to date then say less about those to come, which misleads the
layers, and the joint model too where it has no case reserves to go by.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from claimlayer.analysis.assumptions.detection import Changes
from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.changes.weighing import Kind

# The layers and operational time both go by payments, and share their errors; only the joint model sees case reserves.
# Operational time must also carry a price trend into the future, which no error on past claims shows.
_CASE_RESERVES_COUNT = 3.0
# A change in closure rates puts the layers out by about as much, and their usual error is a tenth.
_HALVING_SPEED = 0.1
_MOST_AGES = 12  # from which past claims are projected; more would add time and no evidence
_ROUNDING = 1e-9  # of a typical claim

_TITLES = {"layered": "the layers", "joint": "the joint model", "operational_time": "operational time"}
_RESTATED_FOR = {
    Kind.SPEED: "settlement speed",
    Kind.ADEQUACY: "case adequacy",
    Kind.INFLATION: "inflation",
}


class _Member(Protocol):
    segment: Segment

    def increments_from(self, block: ClaimBlock, age: int) -> Floats: ...


@dataclass(frozen=True)
class Weighing:
    """By member: its weight, its root mean square error on past claims over the least of them, and the reason.

    `grounds` are the kinds of evidence that moved the weights, in words.
    """

    weights: dict[str, float]
    errors: dict[str, float]
    reasons: dict[str, str]
    grounds: list[str]


def weigh_members(members: Mapping[str, _Member], usable: Mask, changes: Changes) -> Weighing:
    names = list(members)
    if len(names) == 1:
        return Weighing({names[0]: 1.0}, {}, {names[0]: "The only method that the data supports."}, [])
    segment = members[names[0]].segment
    squares = _past_squares(members, usable) + (_ROUNDING * segment.typical_claim) ** 2
    relative = ratio(squares, squares.min(), 1.0)

    speed_change = 0.0
    if Kind.SPEED not in changes.restated_kinds:
        speed_change = float(np.ptp(changes.path(Kind.SPEED)[: changes.timeline.latest + 1]))
    is_misled = np.array([name == "layered" or (name == "joint" and segment.incurred is None) for name in names])
    kept = np.where(is_misled, 1 / (1 + (speed_change / _HALVING_SPEED) ** 2), 1.0)
    sees_case_reserves = np.array([name == "joint" and segment.incurred is not None for name in names])
    weights = np.where(sees_case_reserves, _CASE_RESERVES_COUNT, 1.0) * kept / relative

    reasons = {}
    for name, error, share in zip(names, np.sqrt(relative), kept, strict=True):
        reasons[name] = (
            "The least error on past claims."
            if error == 1
            else f"Its error on past claims is {error:.2f} times the least."
        )
        if name == "joint" and segment.incurred is not None:
            reasons[name] += f" It counts {_CASE_RESERVES_COUNT:g} times, as it alone sees the case reserves."
        if share < 0.9:
            reasons[name] += f" The change in settlement speed misleads it, which takes {1 - share:.0%} of its weight."
    grounds = ["their errors on past claims"]
    if sees_case_reserves.any():
        grounds.append("which of them sees the case reserves")
    if kept.min() < 0.9:
        grounds.append("a change in settlement speed")
    return Weighing(
        dict(zip(names, (weights / weights.sum()).tolist(), strict=True)),
        dict(zip(names, np.sqrt(relative).tolist(), strict=True)),
        reasons,
        grounds,
    )


def _past_squares(members: Mapping[str, _Member], usable: Mask) -> Floats:
    """By member: the sum of its squared errors, over the steps that the study lets them learn."""
    segment = next(iter(members.values())).segment
    squares = np.zeros(len(members))
    stride = -(-usable.shape[1] // _MOST_AGES) or 1
    for block in segment.blocks or ():
        n_ages = block.paid.shape[1]
        is_scored = np.append(False, usable[block.origin, : n_ages - 1])
        paid = np.diff(block.paid, axis=1, prepend=0.0) * is_scored
        for age in np.flatnonzero(usable[block.origin, : n_ages - 1])[::stride].tolist():
            expected = [member.increments_from(block, age)[:, :n_ages] @ is_scored for member in members.values()]
            errors = (np.array(expected) - paid[:, age + 1 :].sum(axis=1)) * (block.report_age <= age)
            squares += (errors**2).sum(axis=1)
    return squares


def explained(weights: Mapping[str, float], weighing: Weighing, changes: Changes) -> str:
    """The weights and their reason, in one sentence."""
    if len(weights) == 1:
        sentence = f"All the weight is on {_TITLES[next(iter(weights))]}, as the data supports no other method"
    else:
        shares = [f"{weights[name]:.0%} on {_TITLES[name]}" for name in sorted(weights, key=weights.__getitem__)[::-1]]
        sentence = f"The weight is {_in_words(shares)}, going by {_in_words(weighing.grounds)}"
    restated = [
        f"{_RESTATED_FOR[kind]} ({changes.found[kind].probability:.0%} likely)"
        for kind in changes.restated_kinds
        if changes.path(kind).any()
    ]
    if restated:
        return f"{sentence}; the history is restated for a change in {_in_words(restated)}, as far as that is likely."
    return f"{sentence}; no test finds a change for which to restate the history."


def _in_words(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
