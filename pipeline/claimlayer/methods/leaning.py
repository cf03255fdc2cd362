"""Carries a pool or a benchmark over to a method on claims, whose thin ages are the chain ladder's too.

Where the prior raises the chain ladder's link, the method's losses at that age are raised in the same proportion. Where
it lowers the link, the method keeps the same share of its own development as the chain ladder does, so a claim that
would not have moved is not made to fall. At ages with many losses nothing changes. What the prior says of ages that the
segment has not reached goes into its tail.

    leaned losses = (leaned losses at the age before + share x the method's increment) x factor
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from claimlayer.methods.projection import Projection
from claimlayer.numerics.arrays import Floats


@dataclass(frozen=True)
class Leaning:
    """Both are origins x (ages + 1), and 1 at the ages that an origin has passed.

    shares: what the method's increments are multiplied by. They allow for the leaning at earlier ages.
    factors: what the losses to date are then multiplied by.
    """

    shares: Floats
    factors: Floats

    def of_projection(self, projection: Projection) -> Projection:
        shares, factors = self.shares[..., None], self.factors[..., None]
        future = _leaned(projection.latest, projection.future, shares, factors)
        unreported = None if projection.unreported is None else _leaned(0.0, projection.unreported, shares, factors)
        return replace(projection, future=future, unreported=unreported)

    def of_paths(self, paths: Floats, origin: int) -> Floats:
        """From claims x (ages + 1) of expected losses, which are the latest losses at the ages that have passed."""
        increments = np.diff(paths, axis=1, prepend=paths[:, :1])
        leaned = _leaned(paths[:, 0], increments, self.shares[None, origin], self.factors[None, origin])
        return np.asarray(paths[:, :1] + leaned.cumsum(axis=1))


def _leaned(latest: Floats | float, increments: Floats, shares: Floats, factors: Floats) -> Floats:
    """Increments have their ages on the second axis."""
    leaned, losses = np.zeros_like(increments), latest
    for age in range(increments.shape[1]):
        kept = shares[:, age] * increments[:, age]
        leaned[:, age] = kept + (losses + kept) * (factors[:, age] - 1)
        losses = losses + leaned[:, age]
    return leaned
