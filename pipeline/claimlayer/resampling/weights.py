"""The resampling weights: how many times each claim counts in each replicate of the case bootstrap.

The paper draws claims with replacement. Counting how often each was drawn gives the same fit with no copying, and
`claimlayer.book.weighting` has the protocol through which the models take those counts.

A claim's weight in a replicate depends only on the seed and on the numbers of both. So every method sees the same
resamples, however the replicates are divided among tasks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy

from claimlayer.arrays import Floats, Ints, compiled
from claimlayer.book.weighting import Counts
from claimlayer.resampling.streams import Stream

_TABLE_SIZE = 2**16
_LARGEST_WEIGHT = 8  # a larger one has a chance of less than one in the table
_DRAWS_IN_WORD = 4  # 16-bit numbers in each 64 random bits
_WORDS_AT_ONCE = 16_384  # this many stay in a core's own cache
_CACHE_LINE = 64  # bytes added to a row, as rows whose length is a power of two evict each other from the cache


@cache
def poisson_table() -> Counts:
    """A Poisson(1) draw for each 16-bit number, which is much faster to find than to draw.

    Rounding would move the moments, so the counts of 2, 1 and 0 are chosen to make the mean and variance exactly 1.
    """
    weights = range(_LARGEST_WEIGHT + 1)
    counts = [round(_TABLE_SIZE * math.exp(-1) / math.factorial(weight)) for weight in weights]
    counts[2] = (_TABLE_SIZE - sum(weight * (weight - 1) * counts[weight] for weight in weights[3:])) // 2
    counts[1] = _TABLE_SIZE - sum(weight * counts[weight] for weight in weights[2:])
    counts[0] = _TABLE_SIZE - sum(counts[1:])
    return np.repeat(np.array(weights, np.uint8), counts)


@cache
def _poisson_steps() -> Ints:
    """The table rises by 1 at each of these numbers, so a draw is also how many of them its number reaches."""
    return np.searchsorted(poisson_table(), range(1, _LARGEST_WEIGHT + 1)).astype(np.uint16)


@compiled(nogil=True)
def _as_poisson(numbers: Ints, steps: Ints, weights: Counts) -> None:
    """weights[r, i] = how many steps numbers[r, i] reaches. A processor compares many at once, but looks up one."""
    for replicate in range(len(numbers)):
        drawn, row = numbers[replicate], weights[replicate]
        for claim in range(len(drawn)):
            weight = 0
            for step in range(_LARGEST_WEIGHT):
                weight += drawn[claim] >= steps[step]
            row[claim] = weight


@compiled(nogil=True)
def _transposed(words: Ints, n_claims: int) -> Counts:
    """Turn replicates x words, each of which packs eight claims' weights, into claims x replicates."""
    n_replicates = len(words)
    weights = np.empty((n_claims, n_replicates), np.uint8)
    column = np.empty(n_replicates, np.uint64)
    for claim in range(n_claims):
        if claim % 8 == 0:
            for replicate in range(n_replicates):
                column[replicate] = words[replicate, claim // 8]
        row, shift = weights[claim], np.uint64(8 * (claim % 8))
        for replicate in range(n_replicates):
            row[replicate] = column[replicate] >> shift
    return weights


@dataclass(frozen=True)
class PoissonWeights:
    """Independent Poisson(1) weights, as in Larsen. The number of claims then varies too, as it does between books."""

    stream: Stream
    replicates: range

    @property
    def count(self) -> int:
        return len(self.replicates)

    def of_claims(self, block: int, n_claims: int) -> Counts:
        """Each replicate takes the same number of words from the block's stream, so a batch can jump to its own."""
        n_words = math.ceil(n_claims / _DRAWS_IN_WORD)
        bits = self.stream.split("claims", block).bits().advance(self.replicates.start * n_words)
        by_replicate = np.empty((self.count, math.ceil(n_claims / 8) * 8 + _CACHE_LINE), np.uint8)
        at_once = max(1, _WORDS_AT_ONCE // n_words)
        for first in range(0, self.count, at_once):
            rows = by_replicate[first : first + at_once]
            _as_poisson(bits.random_raw((len(rows), n_words)).view("<u2"), _poisson_steps(), rows)
        return _transposed(by_replicate.view("<u8"), n_claims)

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
