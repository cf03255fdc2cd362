"""The base of the methods that need only a triangle."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import OfEarlyAccidents, Resample, triangle_replicate_bytes, weighted_triangles
from claimlayer.errors import InputError
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import Method
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.residuals import Residuals
from claimlayer.methods.triangles.triangle import AssumptionShocks, Triangle
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio
from claimlayer.numerics.frames import Table
from claimlayer.study.model_section import ModelSection
from claimlayer.study.ranges_section import OdpSection


class TriangleMethod(Method):
    """A method on a triangle, whose projections are of whole origins and whole periods.

    A subclass writes `project`. It gets a residual bootstrap, a case bootstrap, cash flows, backtests and the treatment
    of a part origin from that. `ladder` holds the chain ladder's links, under those settings that the subclass honours.
    """

    needs_claims = False

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        self.triangle = ladder.triangle
        self.model = ladder.model

    @abstractmethod
    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        """Develop losses to date, origins x ages x replicates. A point estimate has one replicate and no shocks."""

    def residuals(self, options: OdpSection) -> Residuals:
        """The residuals from which its bootstrap makes new triangles: by default, the chain ladder's."""
        return Residuals.of_ladder(self.ladder, options)

    @classmethod
    def fit(cls, segment: Segment, model: ModelSection) -> TriangleFit:
        return TriangleFit(segment, Unpaid(cls(Ladder(Triangle(segment), cls.honoured_part(model)))))


@dataclass(frozen=True)
class TriangleFit:
    """The `Fit` of a triangle method. Where the segment has claims, each resample of them is summed to a triangle."""

    segment: Segment
    unpaid: Unpaid
    loads_known_losses = False

    @property
    def point(self) -> Projection:
        return self.unpaid.point

    @property
    def replicate_bytes(self) -> int:
        return triangle_replicate_bytes(self.segment)

    def resample(self, weights: Resample) -> Refit:
        """A triangle method has no claims to keep fixed, so both projections are of the resample."""
        early_triangles = None
        if early := self.segment.early:
            early_triangles = weighted_triangles(early.segment, OfEarlyAccidents(weights, early))
        shocks = AssumptionShocks(*weights.assumption_shocks())
        projection = self.unpaid.project(weighted_triangles(self.segment, weights), shocks, early_triangles)
        return Refit(projection, projection)

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """Every claim grows as its origin does."""
        development = self.point.future[block.origin, :, 0].cumsum()[ages]
        growth = 1 + ratio(development, self.unpaid.triangle.latest[block.origin])
        return np.asarray(block.losses(self.segment.basis)[:, -1:] * growth)

    def reported_process(self, horizon: Mask) -> None:
        return None

    def tables(self) -> Mapping[str, Table]:
        return self.unpaid.method.tables()

    def warnings(self) -> list[str]:
        return [*self.unpaid.method.warnings(), *self.unpaid.warnings()]

    def unused_settings(self) -> list[str]:
        return self.unpaid.method.unused_settings()

    def saved_form(self) -> dict[str, Any]:
        saved = self.unpaid.method.saved_form()
        if self.segment.earned < 1 and "part_origin" not in saved:
            raise InputError("This method can be saved only where the valuation date is the end of an origin.")
        return saved
