"""The study's tail, for a method that projects payments and has a tail of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.book.stacks import remarks
from claimlayer.methods.projection import Projection
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.tail import tail_warnings
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.typed_links import within_ages
from claimlayer.numerics.arrays import Floats, Mask, ramp
from claimlayer.study.model_section import ModelSection

LEAST_FITTED_TAIL = 0.01  # of the losses; a smaller fitted tail takes the place of only a part of the method's own


class StudyTail:
    """A factor on the study's basis. A fitted one, or a benchmark's, is the chain ladder's in every replicate.

    On paid losses it takes the place of the method's own tail, and on incurred losses it comes on top of that.
    `own_share` is how much of its own the method keeps.
    """

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        self.factor: Any  # this and `own_share` are numbers, or by segment where a stack's tails are fitted
        self.own_share: Any
        self._names = segment.names
        self._warnings: list[str] = []
        has_benchmark_tail = model.benchmark != within_ages(model.benchmark, segment.grid.ages)
        self._name = "the benchmark" if has_benchmark_tail and model.tail == 1 else "model.tail"
        self.factor = model.tail
        if isinstance(model.tail, str) or has_benchmark_tail:
            factors = Ladder(Triangle(segment.on_basis(segment.study_basis or segment.basis)), model).factors
            self.factor, self._warnings = factors[-1], tail_warnings(model.tail, factors[:-1], segment.names)
        if segment.study_basis == "incurred" or (model.tail == 1 and not has_benchmark_tail):
            self.own_share = 1.0
        elif model.tail in (1, "fitted"):  # a curve that fails, or a benchmark that is used up, is no ground for none
            self.own_share = 1 - ramp(self.factor, 1.0, 1 + LEAST_FITTED_TAIL)
        else:
            self.own_share = 0.0

    def applied(self, paid: Floats | float, increments: Floats) -> Floats:
        """Put the tail in the last place of the second axis, where the method's own stands."""
        if np.all(self.factor == 1):
            return increments
        own = increments[:, -1] * self.own_share
        tail = own + (paid + increments[:, :-1].sum(axis=1) + own) * (self.factor - 1)
        return np.concatenate([increments[:, :-1], tail[:, None]], axis=1)

    def projection(self, paid: Floats, reported: Floats, unreported: Floats, fallbacks: Mask) -> Projection:
        """From paid to date, origins x replicates, and increments that have only the method's own tail."""
        unreported = self.applied(0.0, unreported)
        return Projection(paid, self.applied(paid, reported) + unreported, fallbacks, unreported)

    def warnings(self, name: str, point: Projection, own_tail: Floats | float) -> list[str]:
        """`point` is the estimate of the method of that name, and `own_tail` what it has without this tail."""
        replaced = np.asarray(own_tail * (1 - self.own_share))
        added = np.asarray(point.future[:, -1, ..., 0].sum(axis=0) - (own_tail - replaced))
        return self._warnings + remarks(
            self._names,
            replaced != 0,
            lambda at: (
                f"{name}: {self._name} adds {added[at]:,.0f} after the last age. That takes the place of "
                f"{replaced[at]:,.0f} on claims which would be open then, and would count without it."
            ),
        )
