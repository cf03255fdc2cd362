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
from claimlayer.book.segment import ClaimBlock, Segment, latest_of
from claimlayer.changes.weighing import Kind

# The layers and operational time both go by payments, and share their errors; only the joint model sees case reserves.
# Operational time must also carry a price trend into the future, which no error on past claims shows.
_CASE_RESERVES_COUNT = 3.0
# A change in closure rates puts the layers out by about as much, and their usual error is a tenth.
_HALVING_SPEED = 0.1
_FAR = 3.0  # one reserve over another; sound methods are seldom a half apart
_CLAIMS_SET_ASIDE = 3  # those with the largest errors, so that no one claim decides the weights
_WORTH_SAYING = 0.9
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


def out_of_line(reserves: Mapping[str, float], segment: Segment) -> dict[str, str]:
    """The member, if any, whose reserve is several times both of the others' or a small part of them; with the cause.

    It is how a thin book goes wrong, and an average is no defence against it. Case reserves justify a high figure.
    """
    held = 0.0 if segment.incurred is None else float(latest_of(segment.incurred - segment.paid).sum())
    for name, reserve in reserves.items():
        others = [other for of_member, other in reserves.items() if of_member != name]
        if len(others) < 2 or min(others) <= 0 or max(others) > _FAR * min(others):
            continue
        if reserve > _FAR * max(*others, held) or reserve < min(others) / _FAR:
            return {name: f"its reserve of {reserve:,.0f} is out of line with both of the others'."}
    return {}


def weigh_members(members: Mapping[str, _Member], usable: Mask, changes: Changes, sees_case_reserves: bool) -> Weighing:
    """`sees_case_reserves` says whether the joint model is a member, and goes by case reserves."""
    names = list(members)
    if len(names) == 1:
        return Weighing({names[0]: 1.0}, {}, {names[0]: "The only method that the data supports."}, [])
    squares = _past_squares(members, usable) + (_ROUNDING * members[names[0]].segment.typical_claim) ** 2
    errors = np.sqrt(ratio(squares, squares.min(), 1.0))

    speed_change = 0.0
    if Kind.SPEED not in changes.restated_kinds:
        speed_change = float(np.ptp(changes.path(Kind.SPEED)[: changes.timeline.latest + 1]))
    kept_if_misled = 1 / (1 + (speed_change / _HALVING_SPEED) ** 2)

    weights, reasons = {}, {}
    grounds = ["their errors on past claims" if usable.any() else "no past errors, as there is no history"]
    for name, error in zip(names, errors.tolist(), strict=True):
        weights[name] = 1 / error**2
        reasons[name] = f"Its error on past claims is {error:.2f} times the least." if usable.any() else "No history."
        if name == "joint" and sees_case_reserves:
            weights[name] *= _CASE_RESERVES_COUNT
            reasons[name] += f" It counts {_CASE_RESERVES_COUNT:g} times, as it alone sees the case reserves."
            grounds.insert(1, "which of them sees the case reserves")
        elif name != "operational_time":
            weights[name] *= kept_if_misled
            if kept_if_misled < _WORTH_SAYING:
                reasons[name] += f" The change in settlement speed takes {1 - kept_if_misled:.0%} of its weight."
                grounds.append("a change in settlement speed")
    shares = {name: weight / sum(weights.values()) for name, weight in weights.items()}
    return Weighing(shares, dict(zip(names, errors.tolist(), strict=True)), reasons, list(dict.fromkeys(grounds)))


def _past_squares(members: Mapping[str, _Member], usable: Mask) -> Floats:
    """By member: the sum of its squared errors, over the steps that the study lets it learn from."""
    segment = next(iter(members.values())).segment
    stride = -(-usable.shape[1] // _MOST_AGES) or 1
    totals, worst = np.zeros(len(members)), np.zeros((len(members), 0))
    for block in segment.blocks or ():
        n_ages, squares = block.paid.shape[1], np.zeros((len(members), len(block)))
        is_scored = np.append(False, usable[block.origin, : n_ages - 1])
        paid = np.diff(block.paid, axis=1, prepend=0.0) * is_scored
        for age in np.flatnonzero(usable[block.origin, : n_ages - 1])[::stride].tolist():
            expected = [member.increments_from(block, age)[:, :n_ages] @ is_scored for member in members.values()]
            squares += (np.array(expected) - paid[:, age + 1 :].sum(axis=1)) ** 2 * (block.report_age <= age)
        candidates = np.hstack([worst, squares])
        by_size = candidates[:, np.argsort(-candidates.sum(axis=0), kind="stable")]
        worst = by_size[:, :_CLAIMS_SET_ASIDE]
        totals += by_size[:, _CLAIMS_SET_ASIDE:].sum(axis=1)
    return totals


def explained(weights: Mapping[str, float], weighing: Weighing, changes: Changes) -> str:
    """The weights and their reason, in one sentence."""
    if len(weights) == 1:
        sentence = f"All the weight is on {_TITLES[next(iter(weights))]}, as the data supports no other method"
    else:
        shares = [f"{weights[name]:.0%} on {_TITLES[name]}" for name in sorted(weights, key=weights.__getitem__)[::-1]]
        sentence = f"The weight is {_in_words(shares)}, going by {_in_words(weighing.grounds)}"
    kinds = [kind for kind in changes.restated_kinds if changes.path(kind).any()]
    restated = [f"{_RESTATED_FOR[kind]} ({changes.found[kind].probability:.0%} likely)" for kind in kinds]
    if restated:
        is_sure = all(changes.found[kind].probability > _WORTH_SAYING for kind in kinds)
        return (
            f"{sentence}; the history is {'' if is_sure else 'partly '}restated for a change in {_in_words(restated)}."
        )
    return f"{sentence}; no test finds a change for which to restate the history."


def _in_words(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
