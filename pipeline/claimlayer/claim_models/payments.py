"""The base of the claim-level methods that project payments from each claim's standing, on either basis."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.claim_method import ClaimMethod, PastCells
from claimlayer.claim_models.revisions import revision_moments
from claimlayer.layers.variance import CellHistory
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.ladder import Ladder, usable_pairs
from claimlayer.triangles.process import Moments
from claimlayer.triangles.tail import tail_warnings
from claimlayer.triangles.triangle import Projection, Triangle


class PaymentModel(ClaimMethod):
    """A method whose future is payments by age, and then any case reserves that are left after the last age.

    Those are its tail, unless the study gives one. A study's tail is a factor on the study's basis: on paid losses it
    takes the place of the case reserves that are left, and on incurred losses it comes on top of them.
    """

    basis = "paid"
    takes_tail_of_study = True

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        super().__init__(segment, model)
        self.triangle = Triangle(segment)
        self.usable = usable_pairs(self.triangle, model)

    @abstractmethod
    def increments_from(self, block: ClaimBlock, age: int) -> Floats:
        """Claims x (ages + 1): each later payment as expected at `age`, and last the case reserve that is left."""

    def expected_at(self, block: ClaimBlock, age: int) -> Floats:
        """Claims x (ages + 1): paid losses by each later age, and the ultimate, as expected at `age`."""
        return self._paths(block.paid[:, age], self.increments_from(block, age))

    def latest_increments(self, block: ClaimBlock) -> Floats:
        """The increments that each claim is given now. A method may share out its origins' totals in another way."""
        return self.increments_from(block, block.paid.shape[1] - 1)

    def _paths(self, paid: Floats, increments: Floats) -> Floats:
        return np.asarray(paid[:, None] + self.with_tail(paid, increments).cumsum(axis=1))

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
        for block in self.segment.blocks or ():
            ultimates = np.column_stack([self.expected_at(block, age)[:, -1] for age in range(block.paid.shape[1])])
            cells = block.origin, slice(block.paid.shape[1] - 1)
            is_counted = block.is_reported[:, :-1] & self.usable[cells]
            revisions = np.diff(ultimates, axis=1) * is_counted
            outstanding[cells] += (np.abs(ultimates - block.paid)[:, :-1] * is_counted).sum(axis=0)
            revision[cells] += revisions.sum(axis=0)
            squares[cells] += (revisions**2).sum(axis=0)
        usual = outstanding * ratio(squares.sum(axis=0), outstanding.sum(axis=0))
        history = CellHistory(outstanding, revision, (squares + usual) / 2, np.zeros(self.usable.shape[1]))
        return PastCells(history, is_of_outstanding=True)

    @cached_property
    def _ladder(self) -> Ladder:
        """The chain ladder on the study's basis, to whose links a tail is fitted."""
        segment = self.segment.on_basis(self.segment.study_basis or self.segment.basis)
        return Ladder(Triangle(segment), self.honoured_part(self.model))

    @cached_property
    def tail(self) -> float:
        """The study's tail factor. A fitted one is the same in every replicate."""
        return float(self._ladder.factors[-1]) if isinstance(self.model.tail, str) else self.model.tail

    @property
    def keeps_case_reserves(self) -> bool:
        """Whether the case reserves that are left after the last age are part of the reserve."""
        return self.tail == 1 or self.segment.study_basis == "incurred"

    def with_tail(self, paid: Floats | float, increments: Floats) -> Floats:
        """Put the study's tail in the last place of the second axis, where the case reserves that are left stand."""
        if self.tail == 1:
            return increments
        left = increments[:, -1] * self.keeps_case_reserves
        tail = left + (paid + increments[:, :-1].sum(axis=1) + left) * (self.tail - 1)
        return np.concatenate([increments[:, :-1], tail[:, None]], axis=1)

    def projection(self, paid: Floats, reported: Floats, unreported: Floats, fallbacks: Mask) -> Projection:
        """From paid to date, origins x replicates, and increments that have yet to be given their tail."""
        unreported = self.with_tail(0.0, unreported)
        return Projection(paid, self.with_tail(paid, reported) + unreported, fallbacks, unreported)

    def tail_warnings(self, name: str, left: float = 0.0) -> list[str]:
        """`left` is the amount of the case reserves that the method leaves open at the last age."""
        warnings = tail_warnings(self.model.tail, self._ladder.factors[:-1])
        if left and not self.keeps_case_reserves:
            warnings.append(
                f"{name}: model.tail adds {self.point.future[:, -1].sum():,.0f} after the last age. That takes the "
                f"place of {left:,.0f} in case reserves which would be open then, and would count without it."
            )
        return warnings
