"""Carries a pool or a benchmark over to a method on claims, whose thin ages are the chain ladder's too.

Each step of the method's projection is multiplied by the chain ladder's link with its prior, over the link without. At
ages with many losses that is 1. What the prior says of ages that the segment has not reached goes into its tail.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from claimlayer.methods.projection import Projection
from claimlayer.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Leaning:
    """`factors` is origins x (ages + 1): what an origin's projected losses to date at each age are multiplied by."""

    factors: Floats

    def of_projection(self, projection: Projection) -> Projection:
        def leaned(latest: Floats | float, increments: Floats) -> Floats:
            added = (latest + increments.cumsum(axis=1)) * (self.factors[..., None] - 1)
            return np.asarray(increments + np.diff(added, axis=1, prepend=0.0))

        unreported = None if projection.unreported is None else leaned(0.0, projection.unreported)
        return replace(projection, future=leaned(projection.latest[:, None], projection.future), unreported=unreported)

    def of_paths(self, paths: Floats, origin: int, ages: Ints) -> Floats:
        """From claims x ages of expected losses."""
        return np.asarray(paths * self.factors[origin, ages])
