"""A resample is a weight on each claim. A point estimate is the resample whose weights are all 1."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from claimlayer.arrays import Floats


class Weights(Protocol):
    """The weights of `count` replicates, handed out a block at a time."""

    @property
    def count(self) -> int: ...

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        """Claims x replicates, for the segment's block of that number."""

    def of_policies(self, counts: Floats) -> Floats:
        """Groups x replicates: how many claim-free policies each group has."""


class Ones:
    count = 1

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        return np.ones((n_claims, 1), np.uint8)

    def of_policies(self, counts: Floats) -> Floats:
        return counts[:, None]
