"""A claim-level model's estimate of what is unpaid on the valuation date.

A model projects whole origins. That is the estimate, unless the valuation date falls inside the last origin. At 30
June, the accidents of July to December have not happened: they are not late reports, and no link may bring them in.
The last origin is then projected by a second fit of the same model, on the accidents of January to June in every
origin. Among those it is a whole origin, so nothing has to be cut afterwards.

Where accidents are dated only by their period, the later ones cannot be told from late reports. The reported claims
still develop in full, and only the unreported part is reduced.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from claimlayer.arrays import Floats, Ints, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import OfEarlyAccidents, Weights
from claimlayer.errors import InputError
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.triangle import Projection


class ClaimModel(Protocol):
    """A model fitted on a segment's claims, whose projections are of whole origins."""

    segment: Segment
    model: ModelSection
    point: Projection

    def for_last_origin(self, segment: Segment) -> Self:
        """The same model on the claims from which a part origin learns. Their late ages are too thin to give a tail."""

    @property
    def replicate_bytes(self) -> int: ...

    def resample(self, weights: Weights) -> tuple[Projection, Projection]:
        """Refit on the resampled claims. Project those claims, and also the actual ones."""

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """Claims x ages: each claim's expected losses by some future ages."""


Model = TypeVar("Model", bound=ClaimModel, covariant=True)


@dataclass(frozen=True)
class ClaimEstimate(Generic[Model]):
    """`whole` is fitted on every claim. `early`, if there is one, is fitted for a last origin that is a part one.

    `without_policies` is the last origin's projection by report lag, where that is needed and differs from the model's.
    """

    whole: Model
    early: Model | None = None
    without_policies: Projection | None = None
    warnings: tuple[str, ...] = ()

    @property
    def segment(self) -> Segment:
        return self.whole.segment

    @property
    def last(self) -> Model:
        """The fit that projects the last origin."""
        return self.early or self.whole

    @cached_property
    def point(self) -> Projection:
        return self._joined(self.whole.point, self.last.point)

    @property
    def replicate_bytes(self) -> int:
        return self.whole.replicate_bytes + (self.early.replicate_bytes if self.early else 0)

    def resample(self, weights: Weights) -> tuple[Projection, Projection]:
        """Refit on the resampled claims. Project those claims, and also the actual ones."""
        whole = last = self.whole.resample(weights)
        if self.early:
            last = self.early.resample(OfEarlyAccidents(weights, self.segment.early) if self.segment.early else weights)
        return self._joined(whole[0], last[0]), self._joined(whole[1], last[1])

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """Claims x ages: each claim's expected losses by some future ages; the last is its ultimate."""
        if self.early is None or block.origin < self.segment.grid.n_origins - 1:
            return self.whole.claim_paths(block, ages)
        # Every claim of the last origin is an early accident, and they come last in both segments.
        n_left_out = self.segment.n_claims - self.early.segment.n_claims
        return self.early.claim_paths(replace(block, start=block.start - n_left_out), ages)

    def changed(self, change: Callable[[Model], Model]) -> ClaimEstimate[Model]:
        """The estimate with the same change made to each of its fits."""
        return replace(self, whole=change(self.whole), early=change(self.early) if self.early else None)

    def by_origin(self, figures: Callable[[Model], Floats]) -> Floats:
        """Figures whose first axis is the origin, each from the fit that projects that origin."""
        whole = figures(self.whole)
        return whole if self.early is None else np.concatenate([whole[:-1], figures(self.early)[-1:]])

    @cached_property
    def _happened_share(self) -> float:
        """The share of the last origin's unreported losses that is on accidents up to the valuation date.

        Those accidents make up the earned share of the ultimate, and include every reported claim.
        """
        earned, point = self.last.segment.earned, self.without_policies or self.last.point
        if earned == 1 or point.unreported is None:
            return 1.0
        ultimate, unreported = point.latest[-1, 0] + point.future[-1].sum(), point.unreported[-1].sum()
        return float(np.clip(1 - ratio((1 - earned) * ultimate, unreported, 1 - earned), 0, 1))

    def _joined(self, whole: Projection, last: Projection) -> Projection:
        """The earlier origins of one projection, and the last origin of the other without accidents yet to happen."""
        if self.segment.earned == 1:
            return whole
        assert whole.unreported is not None and last.unreported is not None
        not_happened = last.unreported[-1:] * (1 - self._happened_share)
        return Projection(
            whole.latest,
            np.concatenate([whole.future[:-1], last.future[-1:] - not_happened]),
            whole.fallbacks | last.fallbacks,
            np.concatenate([whole.unreported[:-1], last.unreported[-1:] - not_happened]),
        )


def estimate_with(
    fit: Callable[[Segment, ModelSection], Model], segment: Segment, model: ModelSection
) -> ClaimEstimate[Model]:
    """Fit a model on a segment, and again on its early accidents if its last origin is a part one."""
    whole, early, warnings = fit(segment, model), None, []
    if segment.earned < 1:
        try:
            early = whole.for_last_origin(segment.early.segment if segment.early else segment)
        except InputError as error:
            warnings.append(
                f"The accidents like those of origin {segment.grid.origins[-1]} cannot be fitted apart, so its "
                f"unreported losses are cut by time. {error}"
            )
    last, without_policies = early or whole, None
    if last.segment.earned < 1 and last.segment.exposure:
        without_policies = whole.for_last_origin(replace(last.segment, exposure=None)).point
    return ClaimEstimate(whole, early, without_policies, tuple(warnings))
