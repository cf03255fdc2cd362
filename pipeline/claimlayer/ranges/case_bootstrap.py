"""The case bootstrap: any method, refitted on resampled claims.

Each replicate is a set of random weights on the claims (`claimlayer.ranges.weights`). The method is fitted under
them, and projects twice. Projecting the resampled claims shows how the estimate would vary over other books, which is
the paper's bootstrap. Projecting the actual claims shows only the error in the fit, which a predictive range needs.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.book.weighting import Resample, SharedResample, Weights, weighted_blocks
from claimlayer.errors import InputError
from claimlayer.methods.projection import within
from claimlayer.methods.protocol import Fit
from claimlayer.methods.registry import LAYERED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.triangle_method import TriangleFit
from claimlayer.numerics.arrays import Floats, Mask
from claimlayer.ranges.weights import MultinomialWeights, PoissonWeights
from claimlayer.runtime.streams import Stream
from claimlayer.study.ranges_section import RangesSection
from claimlayer.study.study import memory_bytes

_BATCH_SIZES = (1024, 512, 256, 128, 64, 32, 16, 8, 4, 2)
_LARGE_BATCH = 32  # replicates; a larger batch is faster only while it fits in the processor's cache
_CACHE_BYTES = 64_000_000
# A batch of over 128 replicates saves Python's time on a small segment. A large one needs many batches, for the cores.
_USUAL_BATCH, _MOST_WEIGHTS = 128, 2_000_000


@dataclass(frozen=True)
class CaseDraws:
    """The results of some replicates. Each array is origins x replicates.

    development: what the resampled claims have yet to add to their losses.
    actual: the same for the actual claims, under the resample's fit.
    case_reserves: those of the resampled claims, on the incurred basis, where they are part of the reserve.
    fallbacks: how many of the replicates were too thin to fit as the estimate was.
    """

    development: Floats
    actual: Floats
    case_reserves: Floats
    fallbacks: int


class _Refitted(NamedTuple):
    """A method's fit, and origins x (ages + 1): the future cells that count."""

    fit: Fit
    horizon: Mask


@dataclass(frozen=True)
class CaseTask:
    """The work for any batch of replicates, under each of some methods of one segment."""

    methods: Sequence[_Refitted]
    ranges: RangesSection

    def weights(self, replicates: range) -> Resample:
        """The resamples. They depend on the seed and the segment alone, so every method is fitted on the same ones."""
        segment = self.methods[0].fit.segment
        stream = Stream(self.ranges.seed).split(segment.name, "case")
        resample = PoissonWeights(stream, replicates)
        if self.ranges.weights == "multinomial":
            resample = MultinomialWeights(stream, replicates, segment.block_sizes)
        of_triangles = [fit.segment for fit, _ in self.methods if isinstance(fit, TriangleFit)]
        has_several_passes = len(self.methods) - len(of_triangles) > 1 or segment.basis == "incurred" or segment.early
        return SharedResample(resample, of_triangles, is_kept=bool(has_several_passes))

    def __call__(self, replicates: range) -> list[CaseDraws]:
        weights, draws = self.weights(replicates), []
        for fit, horizon in self.methods:
            refit = fit.resample(weights)
            draws.append(
                CaseDraws(
                    development=within(refit.resampled.future, horizon),
                    actual=within(refit.actual.future, horizon),
                    case_reserves=_case_reserves(fit.segment, weights) * horizon[:, :1],
                    fallbacks=int(refit.resampled.fallbacks.sum()),
                )
            )
        return draws


def _case_reserves(segment: Segment, weights: Weights) -> Floats:
    """Origins x replicates: the weighted claims' losses on the study's basis, less their payments."""
    sums = np.zeros((segment.grid.n_origins, weights.count))
    if segment.basis == "incurred":
        for block, weight in weighted_blocks(segment, weights):
            sums[block.origin] += (block.losses("incurred")[:, -1] - block.paid[:, -1]) @ weight
    return sums


def case_draws(work: SegmentAnalysis, method: str) -> CaseDraws:
    """Bootstrap a method on a segment, once. Its `case` and `predictive` ranges share the result."""
    return work.view_of(method).kept(("case", method), lambda: _run_replicates(work, [method])[method], of=method)


def resample_together(work: SegmentAnalysis, methods: Sequence[str]) -> None:
    """Have `case_draws` ready for several methods, from one drawing of the weights.

    The first that the cache lacks is refitted with all that follow it, so those that change least often come first. If
    any is refused, they are left to be drawn one by one, where each refusal is reported.
    """
    in_order = sorted(methods, key=lambda method: (method != LAYERED, not work.method(method).needs_claims))
    drawn: dict[str, CaseDraws] = {}

    def draws_of(method: str) -> CaseDraws:
        if method not in drawn:
            drawn.update(_run_replicates(work, in_order[in_order.index(method) :]))
        return drawn[method]

    with suppress(InputError):
        for method in in_order:
            work.view_of(method).kept(("case", method), partial(draws_of, method), of=method)


def _run_replicates(work: SegmentAnalysis, methods: Sequence[str]) -> dict[str, CaseDraws]:
    """The batches under way at one time take up to half of the study's memory."""
    refitted = [_Refitted(work.fit(method), work.view_of(method).horizon) for method in methods]
    task, memory = CaseTask(refitted, work.study.ranges), memory_bytes(work.study)
    largest = max((fit for fit, _ in refitted), key=lambda fit: fit.replicate_bytes)
    batch_size = _batch_size(largest, memory)
    most_jobs = max(1, memory // 2 // (batch_size * largest.replicate_bytes))
    label = f"Resampling claims: {', '.join(methods)}"
    batches = work.runner.map(label, task, task.ranges.replicates, batch_size, most_jobs=most_jobs)
    return dict(zip(methods, map(_joined, zip(*batches, strict=True)), strict=True))


def _joined(batches: Sequence[CaseDraws]) -> CaseDraws:
    return CaseDraws(
        development=np.hstack([batch.development for batch in batches]),
        actual=np.hstack([batch.actual for batch in batches]),
        case_reserves=np.hstack([batch.case_reserves for batch in batches]),
        fallbacks=sum(batch.fallbacks for batch in batches),
    )


def _batch_size(fit: Fit, memory: int) -> int:
    """The largest batch that takes no more than an eighth of the memory."""
    for size in _BATCH_SIZES:
        limit = min(memory // 8, _CACHE_BYTES) if size > _LARGE_BATCH else memory // 8
        is_too_long = size > _USUAL_BATCH and size * fit.segment.n_claims > _MOST_WEIGHTS
        if size * fit.replicate_bytes <= limit and not is_too_long:
            return size
    return 1
