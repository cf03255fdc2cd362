"""The base of the claim-level methods that project payments from each claim's standing, on either basis."""

from __future__ import annotations

from abc import abstractmethod
from typing import Self

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.methods.claim_method import ClaimMethod, PastCells
from claimlayer.methods.claim_states.revisions import past_ultimates, revision_moments
from claimlayer.methods.claim_states.study_tail import StudyTail
from claimlayer.methods.process import CellHistory, Moments
from claimlayer.methods.triangles.ladder import usable_pairs
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio
from claimlayer.study.model_section import ModelSection


class PaymentModel(ClaimMethod):
    """A method whose future is payments by age, and then a tail for the claims that are open after the last age."""

    basis = "paid"
    takes_tail_of_study = True

    def __init__(self, segment: Segment, model: ModelSection, *, study_tail: StudyTail | None = None) -> None:
        """A part origin's fit is given the `study_tail` of the whole segment."""
        super().__init__(segment, model)
        self.triangle = Triangle(segment)
        self.usable = usable_pairs(self.triangle, model)
        self.study_tail = study_tail or StudyTail(segment, self.honoured_part(model))

    @abstractmethod
    def increments_by_age(self, block: ClaimBlock, ages: range) -> list[Floats]:
        """For each of `ages`, claims x (ages + 1): each later payment as it was expected then, and last the tail."""

    def ultimates_at(self, block: ClaimBlock, ages: range) -> Floats:
        """Claims x `ages`: the ultimate that was expected of each claim at each of them."""
        by_age = zip(ages, self.increments_by_age(block, ages), strict=True)
        return np.column_stack([self._paths(block.paid[:, age], increments)[:, -1] for age, increments in by_age])

    def latest_increments(self, block: ClaimBlock) -> Floats:
        """The increments that each claim is given now. A method may share out its origins' totals in another way."""
        reached = block.paid.shape[1]
        return self.increments_by_age(block, range(reached - 1, reached))[0]

    def _paths(self, paid: Floats, increments: Floats) -> Floats:
        return np.asarray(paid[:, None] + self.study_tail.applied(paid, increments).cumsum(axis=1))

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        return self._paths(block.paid[:, -1], self.latest_increments(block))[:, ages]

    def reported_process(self, history: Self, horizon: Mask) -> Moments | None:
        return revision_moments(self, history, horizon)

    def past_cells(self) -> PastCells:
        """How the ultimates of each past cell's claims were revised in it, against what they had left to pay.

        Payments that merely come early are then no shock. A cell's noise is the mean of its claims' squared revisions
        and of what is usual at its age, which is steadier.
        """
        outstanding, revision, squares = np.zeros((3, *self.usable.shape))
        for block, ultimates in past_ultimates(self):
            cells = block.origin, slice(block.paid.shape[1] - 1)
            is_counted = block.is_reported[:, :-1] & self.usable[cells]
            revisions = np.diff(ultimates, axis=1) * is_counted
            outstanding[cells] += (np.abs(ultimates - block.paid)[:, :-1] * is_counted).sum(axis=0)
            revision[cells] += revisions.sum(axis=0)
            squares[cells] += (revisions**2).sum(axis=0)
        usual = outstanding * ratio(squares.sum(axis=0), outstanding.sum(axis=0))
        history = CellHistory(outstanding, revision, (squares + usual) / 2, np.zeros(self.usable.shape[1]), squares)
        return PastCells(history, is_of_outstanding=True)
