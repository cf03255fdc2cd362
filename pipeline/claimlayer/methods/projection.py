"""What every method gives back: the development that it expects, by origin, age and replicate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimlayer.numerics.arrays import Floats, Mask


@dataclass(frozen=True)
class Projection:
    """Expected development, for some replicates. A point estimate has one replicate.

    latest: origins x replicates, on the study's basis.
    future: origins x (ages + 1) x replicates, the increments to come; the last age is the tail.
    unreported: the part of `future` that is on claims not yet reported, if the method can tell.
    fallbacks: the replicates in which some link could not be estimated and a stated rule stood in.
    expected_latest, expected_step: origins x replicates, for a method whose future does not grow out of an origin's
        own losses: what it expected the latest losses, and their last increment, to be.
    """

    latest: Floats
    future: Floats
    fallbacks: Mask
    unreported: Floats | None = None
    expected_latest: Floats | None = None
    expected_step: Floats | None = None


class Refit(NamedTuple):
    """What a method projects when it is fitted again on resampled claims.

    resampled: the projection of those resampled claims, which is the case bootstrap's.
    actual: the projection of the claims that the insurer really has, which shows the estimation error alone.
    """

    resampled: Projection
    actual: Projection


def within(future: Floats, horizon: Mask) -> Floats:
    """Sum origins x (ages + 1) x replicates of increments over the cells of `horizon`, to origins x replicates."""
    return np.asarray(np.einsum("oa,oa...->o...", horizon.astype(float), future))
