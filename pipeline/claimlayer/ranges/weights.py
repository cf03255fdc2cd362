"""The resampling weights: how many times each claim counts in each replicate of the case bootstrap.

The paper draws claims with replacement. Counting how often each was drawn gives the same fit with no copying, and
`claimlayer.book.weighting` has the protocol through which the models take those counts.

A claim's weight in a replicate depends only on the seed and on the numbers of both. So every method sees the same
resamples, however the replicates are divided among tasks.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from claimlayer.book.weighting import Counts
from claimlayer.numerics.arrays import Floats, Ints
from claimlayer.ranges.poisson_draws import poisson_weights
from claimlayer.runtime.streams import Stream


@dataclass(frozen=True)
class PoissonWeights:
    """Independent Poisson(1) weights, as in Larsen. The number of claims then varies too, as it does between books."""

    stream: Stream
    replicates: range

    @property
    def count(self) -> int:
        return len(self.replicates)

    def of_claims(self, block: int, n_claims: int) -> Counts:
        return poisson_weights(self.stream.split("claims", block).bits(), self.replicates, n_claims)

    def of_policies(self, counts: Floats) -> Floats:
        """A sum of Poisson(1) weights is Poisson. A group with more claims than policies keeps its negative count."""
        draws = [
            self.stream.split("policies", replicate).generator().poisson(counts.clip(min=0))
            for replicate in self.replicates
        ]
        return np.asarray(np.column_stack(draws) + counts.clip(max=0)[:, None])

    def assumption_shocks(self) -> Floats:
        """Each normal is made from exactly one word, again so that a batch can jump."""
        # The name of a stream decides its numbers, so changing it would change every seed's figures.
        bits = self.stream.split("opinions").bits().advance(2 * self.replicates.start)
        uniform = ((bits.random_raw((self.count, 2)) >> 12) + 0.5) / 2**52
        return np.asarray(scipy.special.ndtri(uniform).T)


@dataclass(frozen=True)
class MultinomialWeights(PoissonWeights):
    """As many claims as the segment has, drawn with replacement, as in Guszcza and Lommele.

    The draws are first shared among the blocks, and then among each block's claims, which comes to the same.
    """

    block_sizes: tuple[int, ...] = ()

    @cached_property
    def _draws_by_block(self) -> Ints:
        """Replicates x blocks: how many of the draws fall in each block."""
        n_claims = sum(self.block_sizes)
        shares = np.array(self.block_sizes) / n_claims
        generators = (self.stream.split("blocks", replicate).generator() for replicate in self.replicates)
        return np.array([rng.multinomial(n_claims, shares) for rng in generators])

    def of_claims(self, block: int, n_claims: int) -> Counts:
        weights = np.empty((self.count, n_claims), np.uint8)
        stream = self.stream.split("claims", block)
        for place, replicate in enumerate(self.replicates):
            picks = stream.split(replicate).generator().integers(n_claims, size=self._draws_by_block[place, block])
            weights[place] = np.bincount(picks, minlength=n_claims)
        return np.ascontiguousarray(weights.T)
