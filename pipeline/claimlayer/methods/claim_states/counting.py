"""How far each claim counts, at each age, so that what moves no money moves no reserve.

A model that counts claims is misled by those that cost nothing, and by files that are closed long after their last
payment. It also jumps when an amount leaves zero. Three rules prevent that:

- A claim counts once it has money: a payment, or a case reserve. A tiny amount makes it count in part.
- Where open claims hold case reserves, one that holds none is not counted among them.
- A clean-up is a period with far more closures that move no money than is usual in the book. Those claims are taken to
  have closed at their last payment. Closures at the usual rate stay where they are, since today's open claims include
  the same share of finished ones. Claims with and without a case reserve are judged apart.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.methods.trends.paths import Timeline
from claimlayer.numerics.arrays import Floats, ramp, ratio
from claimlayer.periods import Grid
from claimlayer.runtime.threads import Additions, add_up

SMALL_SHARE = 0.02  # of a typical claim; a smaller amount makes a claim count only in proportion
RESERVED_SHARE = 0.2  # of the open claims; where fewer hold a case reserve, the status takes over by degrees
CLEAN_UP_ERRORS = 2.0  # standard errors above the usual; a clean-up counts from here, and in full at twice this
USUAL_SWING = 0.15  # the coefficient of variation, beyond chance, of a period's closures without a payment
CHANCE_CLOSURES = 2.0  # the least standard error, so that a handful of closures is no clean-up
_NEGLIGIBLE = 1e-8  # of the largest claim
_ROUNDING = 1e-9


class ClaimShares(NamedTuple):
    """Claims x ages, each from 0 to 1.

    has_paid: the claim has had a payment, at this age or before.
    has_money: it has payments to date, or holds a case reserve.
    in_hand: its file is open, by its status or else by its case reserve, and no later clean-up showed it finished.
    held: claims x ages of amounts, the case reserves that are in hand.
    is_open: it is in hand and, in a book with case reserves, holds one.
    """

    has_paid: Floats
    has_money: Floats
    in_hand: Floats
    held: Floats
    is_open: Floats


@dataclass(frozen=True)
class Counting:
    """The rules above, for one segment.

    typical_claim: a size that claims with no payments cannot change, and one vast claim changes little.
    small_amount: a smaller amount makes a claim count only in proportion.
    reserve_share: how far the book goes by its case reserves, and not by its status alone.
    backdated: 2 x origins x ages, the share of a cell's closures without a payment that are a clean-up. The first is
        for claims that held no case reserve, and the second for those that did.
    n_backdated: how many claims that is, of those that had paid.
    """

    typical_claim: float
    small_amount: float
    reserve_share: float
    backdated: Floats
    n_backdated: float = 0.0

    @classmethod
    def of(cls, segment: Segment) -> Counting:
        """Measure a segment's claims. Every model asks, so it is done once."""
        return segment.remembered(cls, lambda: cls._measured(segment))

    @classmethod
    def _measured(cls, segment: Segment) -> Counting:
        typical_claim = typical_paid_claim(segment)
        counting = cls(typical_claim, SMALL_SHARE * typical_claim, 0.0, np.zeros((2, *segment.paid.shape)))
        if not has_status(segment):
            return counting
        counting = replace(counting, reserve_share=counting._measure_reserve_share(segment))
        return counting._with_clean_ups(segment)

    def in_whole_claims(self) -> Counting:
        """The same rules with no amount too small to count in full, for a fit that is to have plain ratios."""
        return replace(self, small_amount=_ROUNDING * self.typical_claim)

    def share_for(self, amounts: Floats) -> Floats:
        """How far each amount makes its claim count."""
        return np.minimum(np.abs(amounts) / self.small_amount, 1.0)

    def shares(self, block: ClaimBlock) -> ClaimShares:
        """A block's claims at every age."""
        has_money = self.share_for(block.paid)
        has_paid = np.maximum.accumulate(has_money, axis=1)
        held = np.zeros(block.paid.shape)
        if block.incurred is not None:
            held = (block.incurred - block.paid) * (True if block.is_open is None else block.is_open)
        is_reserved = self.share_for(held)
        in_hand = is_reserved if block.is_open is None else block.is_open.astype(float)
        has_money = np.maximum(has_money, self.reserve_share * is_reserved)
        is_open = self.reserve_share * is_reserved + (1 - self.reserve_share) * in_hand
        if not self.backdated[:, block.origin].any():
            return ClaimShares(has_paid, has_money, in_hand, held, is_open)
        unfinished = 1 - self._finished(block, in_hand, is_reserved)
        return ClaimShares(has_paid, has_money, in_hand * unfinished, held * unfinished, is_open * unfinished)

    def _is_idle(self, block: ClaimBlock) -> Floats:
        """Claims x ages: nothing was paid out in the period. A recovery is no sign that a claim is still alive."""
        return 1 - self.share_for(np.diff(block.paid, axis=1, prepend=0.0).clip(min=0))

    def _finished(self, block: ClaimBlock, is_open: Floats, is_reserved: Floats) -> Floats:
        """Claims x ages: the claim paid nothing from then until it was closed in a clean-up."""
        is_idle, finished = self._is_idle(block), np.zeros(block.paid.shape)
        for age in range(block.paid.shape[1] - 1, 0, -1):
            unreserved, reserved = self.backdated[:, block.origin, age]
            backdated = unreserved + (reserved - unreserved) * is_reserved[:, age - 1]
            closed_in_clean_up = (1 - is_open[:, age]) * backdated
            finished[:, age - 1] = is_idle[:, age] * (closed_in_clean_up + is_open[:, age] * finished[:, age])
        return finished

    def _measure_reserve_share(self, segment: Segment) -> float:
        """Case reserves are of use only if both the latest evaluation and the earlier ones have them."""
        if segment.incurred is None:
            return 0.0
        n_open, n_reserved = np.zeros((2, *segment.paid.shape))
        for block in segment.blocks or ():
            if block.is_open is None:  # the case reserves are all that there is to go by
                return 1.0
            is_reserved = self.share_for(np.asarray(block.case_reserve))
            cells = block.origin, slice(block.paid.shape[1])
            n_open[cells] += (block.is_open * np.maximum(self.share_for(block.paid), is_reserved)).sum(axis=0)
            n_reserved[cells] += (block.is_open * is_reserved).sum(axis=0)
        grid, shares = segment.grid, []
        for evaluations in (grid.periods_ahead == 0, grid.periods_ahead < 0):
            # One more claim, with a case reserve, decides an evaluation at which hardly any were open.
            chosen = evaluations & grid.observed
            unreserved = (n_open - n_reserved)[chosen].sum()
            shares.append(1 - unreserved / max(n_open[chosen].sum(), 1.0))
        return float(ramp(min(shares), 0.0, RESERVED_SHARE))

    def _with_clean_ups(self, segment: Segment) -> Counting:
        """Count the closures without a payment, of claims that had paid, and find the clean-ups among them."""
        was_open, closed_idle = np.zeros((2, *self.backdated.shape))

        def additions(block: ClaimBlock) -> Additions:
            shares = self.shares(block)
            steps = slice(None), block.origin, slice(1, block.paid.shape[1])
            is_reserved = self.share_for(shares.held)
            open_before = (shares.has_paid * shares.in_hand * np.array([1 - is_reserved, is_reserved]))[..., :-1]
            yield was_open[steps], open_before.sum(axis=1)
            yield (
                closed_idle[steps],
                (open_before * (1 - shares.in_hand[:, 1:]) * self._is_idle(block)[:, 1:]).sum(axis=1),
            )

        add_up(additions, segment.blocks or ())
        backdated = np.array(
            [_clean_up_shares(segment.grid, *cells) for cells in zip(was_open, closed_idle, strict=True)]
        )
        return replace(self, backdated=backdated, n_backdated=float((backdated * closed_idle).sum()))

    def warnings(self, segment: Segment) -> list[str]:
        """Say which of the rules has changed what the data says."""
        warnings = []
        if self.n_backdated >= 1:
            ahead = np.unique(segment.grid.periods_ahead[self.backdated.any(axis=0)]).tolist()
            ends = " and ".join(str(segment.grid.period_end(periods)) for periods in ahead[-3:])
            warnings.append(
                f"About {self.n_backdated:,.0f} more claims than usual were closed without a payment, in the periods "
                f"to {ends}. That is taken as a clean-up, and those claims as having closed at their last payment."
            )
        if segment.incurred is not None and self.reserve_share < 1:
            warnings.append(
                "Most open claims hold no case reserves at the latest evaluation, or held none before it. So the "
                f"models go by the status for {1 - self.reserve_share:.0%}, and by the case reserves for the rest."
            )
        return warnings


def _clean_up_shares(grid: Grid, was_open: Floats, closed_idle: Floats) -> Floats:
    """Origins x ages: set each period's closures without a payment against those of the median period."""
    shares, period = np.zeros(was_open.shape), Timeline(grid).period_of[:, :-1]
    is_step = grid.observed & np.pad(grid.observed[:, :-1], ((0, 0), (1, 0)))
    if not is_step.any():
        return shares
    at_risk, closed = (np.bincount(period[is_step], cells[is_step]) for cells in (was_open, closed_idle))
    rates = (closed / np.maximum(at_risk, 1.0))[np.unique(period[is_step])]
    usual = at_risk * np.quantile(rates, 0.5, method="lower")
    # The usual rate is itself that of one period, so its error counts too.
    standard_error = np.sqrt(2 * usual + (USUAL_SWING * usual) ** 2 + CHANCE_CLOSURES**2)
    certainty = ramp((closed - usual) / standard_error, CLEAN_UP_ERRORS, 2 * CLEAN_UP_ERRORS)
    shares[is_step] = (certainty * ratio(closed - usual, closed))[period[is_step]]
    return shares


def has_status(segment: Segment) -> bool:
    """Whether a segment has claims, and a status or case reserves by which to tell those that are open."""
    return segment.counts is not None and segment.counts.open is not None


def typical_paid_claim(segment: Segment) -> float:
    """(Sum of x / sum of sqrt x) squared, where x is the most that a claim has paid. It is a little above the mean.

    A root rises infinitely fast from zero, so that a cent would move the reserve by many. Below a negligible amount it
    is replaced by a straight line.
    """
    by_block = [most for _, most in segment.blocks_with(lambda block: np.abs(block.paid).max(axis=1))]
    most_paid = np.concatenate([np.zeros(1), *by_block])
    roots = ratio(most_paid, np.sqrt(np.maximum(most_paid, _NEGLIGIBLE * most_paid.max())))
    return float(ratio(most_paid.sum(), roots.sum()) ** 2) or segment.typical_claim or 1.0


class Waiting:
    """The reported claims that have no money yet.

    What they will cost is projected together with the unreported claims, from the claims that do have money, so that a
    flood of empty notices adds nothing. This says how much of that projection is theirs: the share that such claims
    have had in the past.
    """

    def __init__(self, segment: Segment) -> None:
        self._observed = segment.grid.observed
        self._by_block: dict[int, tuple[int, Floats]] = {}

    def add(self, block: ClaimBlock, has_started: Floats) -> None:
        """Count a block's claims. `has_started` is claims x ages, by the model's own meaning of having money.

        Blocks may be added in any order and from any thread, as each one's sums are kept apart until they are wanted.
        """
        is_observed = self._observed[block.origin, : block.paid.shape[1]]
        later = np.abs(block.paid[:, -1:] - block.paid) * (1 - has_started) * is_observed
        by_claim = self.among(block, has_started), later, later * block.is_reported
        self._by_block[block.start] = block.origin, np.array([values.sum(axis=0) for values in by_claim])

    @cached_property
    def _sums(self) -> tuple[Floats, Floats, Floats]:
        """The count; and by age what claims without money went on to pay, in all and if they had been reported."""
        count, later = np.zeros(self._observed.shape), np.zeros((2, self._observed.shape[1]))
        for _, (origin, sums) in sorted(self._by_block.items()):
            count[origin, : sums.shape[1]] += sums[0]
            later[:, : sums.shape[1]] += sums[1:]
        return count, later[0], later[1]

    @staticmethod
    def among(block: ClaimBlock, has_started: Floats) -> Floats:
        """Claims x ages: how far each is waiting. Without a status, a reported claim with no money may be."""
        return np.asarray((1 - has_started) * (block.is_reported if block.is_open is None else block.is_open))

    @property
    def count(self) -> Floats:
        """Origins x ages: their number."""
        return self._sums[0]

    @property
    def share_of_each(self) -> Floats:
        """Origins x ages: one waiting claim's share of what is expected of all the claims without money."""
        count, later, later_if_reported = self._sums
        return np.asarray(ratio(later_if_reported, later) / np.maximum(count, 1.0))

    @property
    def share(self) -> Floats:
        """Origins x ages: the share of them all."""
        return np.asarray(self.share_of_each * self.count)
