"""The study's tail, for a method that projects payments and has a tail of its own."""

from __future__ import annotations

import numpy as np

from claimlayer.arrays import Floats, Mask
from claimlayer.book.segment import Segment
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.ladder import Ladder
from claimlayer.triangles.tail import tail_warnings
from claimlayer.triangles.triangle import Projection, Triangle


class StudyTail:
    """A factor on the study's basis. A fitted one is the chain ladder's, and is the same in every replicate.

    On paid losses it takes the place of the method's own tail, and on incurred losses it comes on top of that.
    """

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        self._warnings: list[str] = []
        if isinstance(model.tail, str):
            factors = Ladder(Triangle(segment.on_basis(segment.study_basis or segment.basis)), model).factors
            self.factor, self._warnings = float(factors[-1]), tail_warnings(model.tail, factors[:-1])
        else:
            self.factor = model.tail
        # A fitted tail that fades to nothing must not bring the method's own back all at once.
        self.keeps_own_tail = model.tail == 1 or segment.study_basis == "incurred"
        self.for_part_origin = self.factor
        if self.factor == 1 and not self.keeps_own_tail:  # exactly 1 would mean that the study gives no tail
            self.for_part_origin = float(np.nextafter(1.0, 2.0))

    def applied(self, paid: Floats | float, increments: Floats) -> Floats:
        """Put the tail in the last place of the second axis, where the method's own stands."""
        if self.factor == 1 and self.keeps_own_tail:
            return increments
        own = increments[:, -1] * self.keeps_own_tail
        tail = own + (paid + increments[:, :-1].sum(axis=1) + own) * (self.factor - 1)
        return np.concatenate([increments[:, :-1], tail[:, None]], axis=1)

    def projection(self, paid: Floats, reported: Floats, unreported: Floats, fallbacks: Mask) -> Projection:
        """From paid to date, origins x replicates, and increments that have only the method's own tail."""
        unreported = self.applied(0.0, unreported)
        return Projection(paid, self.applied(paid, reported) + unreported, fallbacks, unreported)

    def warnings(self, name: str, point: Projection, own_tail: float) -> list[str]:
        """`point` is the estimate of the method of that name, and `own_tail` what it has without this tail."""
        warnings = list(self._warnings)
        if own_tail and not self.keeps_own_tail:
            warnings.append(
                f"{name}: model.tail adds {point.future[:, -1].sum():,.0f} after the last age. That takes the "
                f"place of {own_tail:,.0f} on claims which would be open then, and would count without it."
            )
        return warnings
