"""Claim weights for a run of replicates.

A claim's weight in a replicate depends only on the seed and on the numbers of both. So every method sees
the same resamples, however the replicates are divided among tasks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from claimlayer.arrays import Floats, Ints
from claimlayer.resampling.streams import Stream


@cache
def poisson_table() -> NDArray[np.uint8]:
    """A Poisson(1) draw for each 16-bit number. The mean and the variance are exactly 1."""
    counts = [round(65536 * math.exp(-1) / math.factorial(weight)) for weight in range(9)]
    counts[2] = (65536 - sum(weight * (weight - 1) * count for weight, count in enumerate(counts) if weight > 2)) // 2
    counts[1] = 65536 - sum(weight * count for weight, count in enumerate(counts) if weight > 1)
    counts[0] = 65536 - sum(counts[1:])
    return np.repeat(np.arange(9, dtype=np.uint8), counts)


@dataclass(frozen=True)
class PoissonWeights:
    """Independent Poisson(1) weights, as in Larsen."""

    stream: Stream
    replicates: range

    @property
    def count(self) -> int:
        return len(self.replicates)

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        words = -(-n_claims // 4)
        bits = self.stream.split("claims", block).bits().advance(self.replicates.start * words)
        raw = bits.random_raw((self.count, words)).view("<u2")[:, :n_claims]
        return np.ascontiguousarray(poisson_table().take(raw).T)

    def of_policies(self, counts: Floats) -> Floats:
        """A sum of Poisson(1) weights is Poisson. A group with more claims than policies keeps its count."""
        draws = [
            self.stream.split("policies", replicate).generator().poisson(counts.clip(min=0))
            for replicate in self.replicates
        ]
        return np.asarray(np.column_stack(draws) + counts.clip(max=0)[:, None])

    def of_opinions(self) -> Floats:
        bits = self.stream.split("opinions").bits().advance(2 * self.replicates.start)
        return np.asarray(ndtri(((bits.random_raw((self.count, 2)) >> 12) + 0.5) / 2**52).T)


@dataclass(frozen=True)
class MultinomialWeights(PoissonWeights):
    """As many claims as the segment has, drawn with replacement, as in Guszcza and Lommele."""

    block_sizes: tuple[int, ...] = ()

    @cached_property
    def _draws(self) -> Ints:
        """Replicates x blocks: how many of the draws fall in each block."""
        total = sum(self.block_sizes)
        shares = np.array(self.block_sizes) / total
        return np.array(
            [
                self.stream.split("blocks", replicate).generator().multinomial(total, shares)
                for replicate in self.replicates
            ]
        )

    def of_claims(self, block: int, n_claims: int) -> NDArray[np.uint8]:
        weights = np.empty((self.count, n_claims), np.uint8)
        stream = self.stream.split("claims", block)
        for place, replicate in enumerate(self.replicates):
            picks = stream.split(replicate).generator().integers(n_claims, size=self._draws[place, block])
            weights[place] = np.bincount(picks, minlength=n_claims)
        return np.ascontiguousarray(weights.T)
