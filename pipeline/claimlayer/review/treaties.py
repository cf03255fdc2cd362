"""The terms of treaties, applied to a claim's losses."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from claimlayer.arrays import Floats
from claimlayer.study.judgement_sections import TreatySection


class Cover(NamedTuple):
    """A treaty takes `share` of a claim's losses between `retention` and `top`.

    is_on_gross: those are the whole claim's losses, and not what earlier treaties leave of them.
    """

    retention: float
    top: float = math.inf
    share: float = 1.0
    is_on_gross: bool = False

    @classmethod
    def of(cls, treaty: TreatySection) -> Cover:
        is_on_gross = treaty.subject == "gross"
        if treaty.retention is None:
            return cls(-math.inf, math.inf, treaty.quota_share or 0.0, is_on_gross)
        return cls(treaty.retention, treaty.retention + (treaty.limit or math.inf), 1.0, is_on_gross)

    @property
    def is_layer(self) -> bool:
        return self.retention >= 0

    def recovered(self, losses: Floats) -> Floats:
        if not self.is_layer:
            return self.share * losses
        return np.asarray(np.clip(losses, self.retention, self.top) - self.retention)


@dataclass(frozen=True)
class Programme:
    """The treaties that cover some claims, in order."""

    covers: tuple[Cover, ...]

    @classmethod
    def of(cls, treaties: Sequence[TreatySection], segment: str, origin: str) -> Programme:
        """Those that cover an origin of a segment."""
        return cls(tuple(Cover.of(treaty) for treaty in treaties if _covers(treaty, segment, origin)))

    @property
    def has_layer(self) -> bool:
        return any(cover.is_layer for cover in self.covers)

    def retained(self, losses: Floats) -> Floats:
        """What is kept of claims that have cost so much. No treaty recovers more than the earlier ones leave."""
        net = losses
        for cover in self.covers:
            recovered = cover.recovered(losses if cover.is_on_gross else net)
            net = net - np.clip(recovered, np.minimum(net, 0.0), np.maximum(net, 0.0))
        return net

    def ceded(self, losses: Floats) -> Floats:
        """What is recovered on claims that have cost so much."""
        return losses - self.retained(losses)

    @property
    def proportional_share(self) -> float:
        """The share that the quota shares alone cede."""
        return float(Programme(tuple(cover for cover in self.covers if not cover.is_layer)).ceded(np.ones(1))[0])

    @property
    def _turning_points(self) -> Floats:
        """Sizes of claim at which a layer on the whole claim begins or ends, and two that are beyond every layer."""
        ends = [end for cover in self.covers for end in (cover.retention, cover.top) if math.isfinite(end)]
        beyond = 1e4 * (1 + sum(ends))  # quota shares that leave under 0.01% are not allowed for
        return np.array([*sorted({0.0, *ends}), beyond, 2 * beyond])

    @property
    def most_retained(self) -> float:
        """Of any one claim. It is infinite unless the top layer has no limit."""
        kept = self.retained(self._turning_points)
        return math.inf if kept[-1] - kept[-2] > 1e-12 * self._turning_points[-1] else float(kept.max())

    @property
    def overlaps(self) -> bool:
        """Whether some part of a claim is recovered twice, so that a larger claim leaves no more than a smaller one."""
        sizes = self._turning_points
        shares = sum(cover.share for cover in self.covers if not cover.is_layer and cover.is_on_gross)
        return bool((np.diff(self.retained(sizes)) < -1e-9 * sizes[1:]).any() or shares > 1 + 1e-9)


def _covers(treaty: TreatySection, segment: str, origin: str) -> bool:
    return segment in (treaty.segments or [segment]) and origin in (treaty.origins or [origin])


def towers_in_turn(
    treaties: Sequence[TreatySection], segment: str, origins: Sequence[str]
) -> Iterator[tuple[int, int]]:
    """The numbers of each two layers that look like a tower, but of which the upper acts on what the lower leaves."""
    for (first, lower), (second, upper) in combinations(enumerate(treaties, start=1), 2):
        is_above = Cover.of(lower).is_layer and Cover.of(upper).retention >= Cover.of(lower).top
        share_claims = any(_covers(lower, segment, origin) and _covers(upper, segment, origin) for origin in origins)
        if is_above and share_claims and upper.subject is None:
            yield first, second
