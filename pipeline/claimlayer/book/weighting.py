"""A resample is a weight on each claim. A point estimate is the resample whose weights are all 1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from claimlayer.arrays import Floats, Ints
from claimlayer.book.segment import EarlyAccidents


class Weights(Protocol):
    """The weights of `count` replicates, handed out a block at a time."""

    @property
    def count(self) -> int: ...

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        """Claims x replicates, for the segment's block of that number."""

    def of_policies(self, counts: Floats) -> Floats:
        """Groups x replicates: how many claim-free policies each group has."""


class Resample(Weights, Protocol):
    def of_opinions(self) -> Floats:
        """2 x replicates of standard normals."""


class Ones:
    count = 1

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        return np.ones((n_claims, 1), np.uint8)

    def of_policies(self, counts: Floats) -> Floats:
        return counts[:, None]


class Folds:
    """For cross-validation: replicate k leaves out every fifth claim, from the k-th on."""

    count = 5

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        return np.asarray((block + np.arange(n_claims)[:, None]) % self.count != np.arange(self.count), np.uint8)

    def of_policies(self, counts: Floats) -> Floats:
        return np.outer(counts, np.full(self.count, 1 - 1 / self.count))


class Without:
    """Each replicate leaves out one of these claims, which are numbered through the segment's blocks."""

    def __init__(self, claims: Ints, block_sizes: Sequence[int]) -> None:
        self.count, self._claims, self._starts = len(claims), claims, np.cumsum([0, *block_sizes])

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        return np.asarray(self._starts[block] + np.arange(n_claims)[:, None] != self._claims, np.uint8)

    def of_policies(self, counts: Floats) -> Floats:
        return np.outer(counts, np.ones(self.count))


class OfEarlyAccidents:
    """The weights that a resample of the whole segment gives to its early accidents."""

    def __init__(self, weights: Weights, early: EarlyAccidents) -> None:
        self.count, self._weights, self._sources = weights.count, weights, early.sources

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        source, chosen = self._sources[block]
        return np.ascontiguousarray(self._weights.of_claims(source, len(chosen))[chosen])

    def of_policies(self, counts: Floats) -> Floats:
        return self._weights.of_policies(counts)
