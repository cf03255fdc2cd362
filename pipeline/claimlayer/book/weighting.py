"""Weights on claims, through which every model is fitted.

A resample never copies a claim. It gives each one a whole-number weight, and a model sums claims by those weights. A
point estimate is the resample whose weights are all 1, so estimates and ranges share their code. The random weights
are in `claimlayer.ranges.weights`; this module has the protocol, and the weights that are not random.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from claimlayer.book.segment import ClaimBlock, EarlyAccidents, Segment
from claimlayer.numerics.arrays import Floats, Ints, compiled

Counts: TypeAlias = NDArray[np.uint8]

_MOST_KEPT_BYTES = 128_000_000  # a usual batch of replicates of a million claims


class Weights(Protocol):
    """The weights of `count` replicates. They are handed out a block at a time, so that few are in memory at once."""

    @property
    def count(self) -> int:
        """The number of replicates."""

    def of_claims(self, block: int, n_claims: int) -> Counts:
        """Claims x replicates: how many times each claim of the segment's block of that number counts."""

    def of_policies(self, counts: Floats) -> Floats:
        """Groups x replicates: how many claim-free policies each group has, given its actual `counts`."""


class Resample(Weights, Protocol):
    """Random weights, which come with the random errors in the user's own assumptions."""

    def assumption_shocks(self) -> Floats:
        """2 x replicates of standard normals: one for the tail factor, and one for the loss ratio."""


def weighted_blocks(segment: Segment, weights: Weights) -> Iterator[tuple[ClaimBlock, Floats]]:
    """Yield each block of a segment's claims with its weights, claims x replicates."""
    for number, block in enumerate(segment.blocks or ()):
        yield block, weights.of_claims(number, len(block)).astype(float)


def weighted_triangles(segment: Segment, weights: Weights) -> Floats:
    """Sum the weighted claims' losses to date into triangles, origins x ages x replicates."""
    sums = _TriangleSums(segment, weights.count)
    if isinstance(weights, SharedResample):
        sums = weights.begun(sums)
    while sums.n_added < len(segment.block_sizes):
        block = sums.n_added
        sums.add(block, weights.of_claims(block, segment.block_sizes[block]))
    return sums.cumulative.copy()


class _TriangleSums:
    """A segment's weighted triangles, of which the first `n_added` blocks have been added."""

    def __init__(self, segment: Segment, n_replicates: int) -> None:
        self.segment = segment
        self.cumulative = np.zeros((*segment.paid.shape, n_replicates))
        self.n_added = 0

    def add(self, number: int, counts: Counts) -> None:
        """Add a block if it is the next, so that the sums are always taken in one order."""
        if number == self.n_added and self.segment.blocks:
            block = self.segment.blocks[number]
            losses = np.ascontiguousarray(block.losses(self.segment.basis))
            _add_products(losses, counts, self.cumulative[block.origin, : losses.shape[1]])
            self.n_added += 1


@compiled(nogil=True, fastmath={"contract"})
def _add_products(values: Floats, weights: Counts, sums: Floats) -> None:
    """sums += values' x weights, where both are claims x columns.

    Four claims are added at once, as most of the time goes on reading and writing the sums.
    """
    n_claims, n_replicates = weights.shape
    n_in_fours = n_claims - n_claims % 4
    for age in range(values.shape[1]):
        for claim in range(n_in_fours, n_claims):
            for r in range(n_replicates):
                sums[age, r] += values[claim, age] * np.int32(weights[claim, r])
    for claim in range(0, n_in_fours, 4):
        for age in range(values.shape[1]):
            a, b, c, d = values[claim, age], values[claim + 1, age], values[claim + 2, age], values[claim + 3, age]
            for r in range(n_replicates):
                sums[age, r] += (
                    a * np.int32(weights[claim, r])
                    + b * np.int32(weights[claim + 1, r])
                    + c * np.int32(weights[claim + 2, r])
                    + d * np.int32(weights[claim + 3, r])
                )


def triangle_replicate_bytes(segment: Segment) -> int:
    """About how much memory a replicate needs for a few triangles, and for one block's weights."""
    return 8 * (6 * segment.paid.size + max(segment.block_sizes))


class UnitWeights:
    """One replicate in which every claim and policy counts once: the point estimate."""

    count = 1

    def of_claims(self, block: int, n_claims: int) -> Counts:
        return np.ones((n_claims, 1), np.uint8)

    def of_policies(self, counts: Floats) -> Floats:
        return counts[:, None]


class CrossValidationFolds:
    """Five replicates, of which the k-th leaves out every fifth claim from the k-th on, and a fifth of the policies."""

    count = 5

    def of_claims(self, block: int, n_claims: int) -> Counts:
        fold = (block + np.arange(n_claims)[:, None]) % self.count
        return np.asarray(fold != np.arange(self.count), np.uint8)

    def of_policies(self, counts: Floats) -> Floats:
        return np.outer(counts, np.full(self.count, 1 - 1 / self.count))


class LeaveOneOut:
    """Each replicate leaves out one of the given claims, which are numbered through the segment's blocks."""

    def __init__(self, claims: Ints, block_sizes: Sequence[int]) -> None:
        self.count = len(claims)
        self._left_out = claims
        self._block_starts = np.cumsum([0, *block_sizes])

    def of_claims(self, block: int, n_claims: int) -> Counts:
        claim = self._block_starts[block] + np.arange(n_claims)[:, None]
        return np.asarray(claim != self._left_out, np.uint8)

    def of_policies(self, counts: Floats) -> Floats:
        return np.outer(counts, np.ones(self.count))


class KeptWeights:
    """Weights that several models are fitted under, drawn once. Blocks past `_MOST_KEPT_BYTES` are drawn each time."""

    def __init__(self, weights: Weights) -> None:
        self.count = weights.count
        self._weights = weights
        self._kept: dict[int, Counts] = {}
        self._room = _MOST_KEPT_BYTES

    def of_claims(self, block: int, n_claims: int) -> Counts:
        if block in self._kept:
            return self._kept[block]
        counts = self._weights.of_claims(block, n_claims)
        if counts.nbytes <= self._room:
            self._kept[block] = counts
            self._room -= counts.nbytes
        return counts

    def of_policies(self, counts: Floats) -> Floats:
        return self._weights.of_policies(counts)


class SharedResample:
    """One resample for several methods, so that each weight is drawn once.

    While the first method goes through the claims, their triangles are summed too, for each segment in `of_triangles`.
    A triangle method then draws nothing, however large the book. With `is_kept` the weights stay for other passes.
    """

    def __init__(self, resample: Resample, of_triangles: Sequence[Segment], *, is_kept: bool) -> None:
        self.count = resample.count
        self._resample = resample
        self._weights = KeptWeights(resample) if is_kept else resample
        self._sums = {id(segment): _TriangleSums(segment, self.count) for segment in of_triangles}

    def begun(self, empty: _TriangleSums) -> _TriangleSums:
        """The sums that have been begun for the same segment, or else these."""
        return self._sums.get(id(empty.segment), empty)

    def of_claims(self, block: int, n_claims: int) -> Counts:
        counts = self._weights.of_claims(block, n_claims)
        for sums in self._sums.values():
            sums.add(block, counts)
        return counts

    def of_policies(self, counts: Floats) -> Floats:
        return self._resample.of_policies(counts)

    def assumption_shocks(self) -> Floats:
        return self._resample.assumption_shocks()


class OfEarlyAccidents:
    """The weights that a resample of the segment gives to its early accidents, so that both fits move together."""

    def __init__(self, weights: Weights, early: EarlyAccidents) -> None:
        self.count = weights.count
        self._weights = weights
        self._sources = early.sources

    def of_claims(self, block: int, n_claims: int) -> Counts:
        source_block, is_chosen = self._sources[block]
        return np.ascontiguousarray(self._weights.of_claims(source_block, len(is_chosen))[is_chosen])

    def of_policies(self, counts: Floats) -> Floats:
        return self._weights.of_policies(counts)
