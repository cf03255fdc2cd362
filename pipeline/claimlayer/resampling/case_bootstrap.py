"""The case bootstrap: any method, refitted on resampled claims."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from claimlayer.arrays import Floats, Mask
from claimlayer.book.segment import Segment
from claimlayer.book.weighting import OfEarlyAccidents, Resample, Weights
from claimlayer.claim_models.estimate import ClaimEstimate, ClaimModel
from claimlayer.resampling.runner import Runner
from claimlayer.resampling.streams import Stream
from claimlayer.resampling.weights import MultinomialWeights, PoissonWeights
from claimlayer.study.ranges_section import RangesSection
from claimlayer.triangles.triangle import AssumptionShocks, Projection
from claimlayer.triangles.unpaid import Unpaid

_BATCHES = (128, 64, 32, 16, 8, 4, 2)
_IN_CACHE = 64_000_000  # bytes; past this a larger batch is no faster


@dataclass(frozen=True)
class SummedFit:
    """A triangle method as a Fit: each resample of the claims is summed to a triangle."""

    segment: Segment
    unpaid: Unpaid

    @property
    def point(self) -> Projection:
        return self.unpaid.point

    @property
    def replicate_bytes(self) -> int:
        return 8 * (6 * self.segment.paid.size + max(self.segment.block_sizes))

    def resample(self, weights: Resample) -> tuple[Projection, Projection]:
        """A triangle method has no claims to keep fixed, so both projections are of the resample."""
        early = self.segment.early
        projection = self.unpaid.project(
            _summed(self.segment, weights),
            AssumptionShocks(*weights.of_opinions()),
            _summed(early.segment, OfEarlyAccidents(weights, early)) if early else None,
        )
        return projection, projection


def _summed(segment: Segment, weights: Weights) -> Floats:
    """Origins x ages x replicates: the weighted claims' losses to date."""
    cumulative = np.zeros((*segment.paid.shape, weights.count))
    for number, block in enumerate(segment.blocks or ()):
        losses = block.losses(segment.basis)
        cumulative[block.origin, : losses.shape[1]] += losses.T @ weights.of_claims(number, len(block)).astype(float)
    return cumulative


ClaimFit: TypeAlias = ClaimEstimate[ClaimModel]
Fit: TypeAlias = ClaimFit | SummedFit


def case_reserves(segment: Segment, weights: Weights) -> Floats:
    """Origins x replicates: losses on the study's basis less paid, which is part of the reserve."""
    sums = np.zeros((segment.grid.n_origins, weights.count))
    for number, block in enumerate((segment.blocks or ()) if segment.basis == "incurred" else ()):
        sums[block.origin] += (block.losses("incurred")[:, -1] - block.paid[:, -1]) @ weights.of_claims(
            number, len(block)
        )
    return sums


def within(future: Floats, horizon: Mask) -> Floats:
    """Origins x replicates: the increments in the cells that count."""
    return np.asarray(np.einsum("oa,oar->or", horizon.astype(float), future))


@dataclass(frozen=True)
class CaseTask:
    """One batch of replicates. `horizon` is origins x (ages + 1), the future cells that count."""

    segment: Segment
    fit: Fit
    ranges: RangesSection
    horizon: Mask

    def weights(self, replicates: range) -> Resample:
        stream = Stream(self.ranges.seed).split(self.segment.name, "case")
        if self.ranges.weights == "multinomial":
            return MultinomialWeights(stream, replicates, self.segment.block_sizes)
        return PoissonWeights(stream, replicates)

    def __call__(self, replicates: range) -> tuple[Floats, Mask]:
        weights = self.weights(replicates)
        resampled, actual = self.fit.resample(weights)
        developments = [within(projection.future, self.horizon) for projection in (resampled, actual)]
        return np.array(
            [*developments, case_reserves(self.segment, weights) * self.horizon[:, :1]]
        ), resampled.fallbacks


@dataclass(frozen=True)
class CaseDraws:
    """Origins x replicates: the development of the resampled and the actual claims, and the resampled case reserves."""

    development: Floats
    actual: Floats
    case_reserves: Floats
    fallbacks: int


def case_draws(task: CaseTask, runner: Runner, label: str, memory: int) -> CaseDraws:
    """A batch takes up to an eighth of `memory`, and all those under way up to half."""
    each = task.fit.replicate_bytes
    batch = next((size for size in _BATCHES if size * each <= min(memory // 8, _IN_CACHE if size > 32 else memory)), 1)
    count = task.ranges.replicates
    draws, fallbacks = np.empty((3, task.segment.grid.n_origins, count)), 0
    for own, (figures, fell_back) in runner.map(
        label, task, count, batch, most_jobs=max(1, memory // 2 // (batch * each))
    ):
        draws[:, :, own.start : own.stop] = figures
        fallbacks += int(fell_back.sum())
    return CaseDraws(draws[0], draws[1], draws[2], fallbacks)
