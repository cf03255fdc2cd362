"""The terms of treaties, applied to a claim's losses."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from claimlayer.numerics.arrays import Floats
from claimlayer.study.judgement_sections import TreatySection

_DIGITS = 9  # of a share; later ones are rounding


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

    @cached_property
    def _bends(self) -> tuple[Floats, Floats]:
        """The sizes of claim at which the retained share changes; and that share below each, and above the last."""
        ends = [end for cover in self.covers for end in (cover.retention, cover.top) if math.isfinite(end)]
        # Between these sizes all that is retained so far is a straight line. The outer two are beyond every layer,
        # unless quota shares leave under 0.01%.
        sizes = (1 + sum(ends)) * np.array([-1.0, 0.0, 1e4])
        for place, cover in enumerate(self.covers):
            earlier = Programme(self.covers[:place])
            for end in filter(math.isfinite, (cover.retention, cover.top)):
                sizes = _with_zeros(sizes, (sizes if cover.is_on_gross else earlier.retained(sizes)) - end)
            net = earlier.retained(sizes)
            sizes = _with_zeros(sizes, net - cover.recovered(sizes if cover.is_on_gross else net))
        shares = (np.diff(self.retained(sizes)) / np.diff(sizes)).round(_DIGITS)
        is_bend = np.diff(shares) != 0
        return sizes[1:-1][is_bend], shares[np.append(is_bend, True)]

    @property
    def as_caps(self) -> dict[float, float]:
        """By cap, a weight. What is retained of a claim is the weighted sum of its losses under these caps.

        A layer of 400 in excess of 100 retains the losses capped at 100, less those capped at 500, plus the whole.
        """
        sizes, shares = self._bends
        weights = dict(zip([*sizes.tolist(), math.inf], (-np.diff(shares, append=0.0)).tolist(), strict=True))
        return {cap: weight for cap, weight in weights.items() if weight}

    def in_layers(self, losses: Floats) -> Floats:
        """What is recovered beyond the quota shares' part."""
        return self.ceded(losses) - self.proportional_share * losses

    @property
    def most_retained(self) -> float:
        """Of any one claim. It is infinite unless the top layer has no limit."""
        sizes, shares = self._bends
        return math.inf if shares[-1] else float(self.retained(sizes).max(initial=0.0))

    @property
    def most_in_layers(self) -> float:
        """On any one claim. It is infinite if the top layer has no limit."""
        sizes, shares = self._bends
        if shares[-1] < 1 - self.proportional_share - 10.0**-_DIGITS:
            return math.inf
        return float(self.in_layers(sizes).max(initial=0.0))

    @property
    def overlaps(self) -> bool:
        """Whether some part of a claim is recovered twice, so that a larger claim leaves less than a smaller one."""
        shares = sum(cover.share for cover in self.covers if not cover.is_layer and cover.is_on_gross)
        return bool((self._bends[1] < 0).any() or shares > 1 + 10.0**-_DIGITS)


def _with_zeros(sizes: Floats, values: Floats) -> Floats:
    """Add the sizes at which a line through some values crosses zero, unless they are there but for rounding."""
    values = np.where(np.abs(values) > 10.0**-_DIGITS * np.abs(sizes), values, 0.0)
    before = np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0)
    crossings = sizes[before] - values[before] * (np.diff(sizes)[before] / np.diff(values)[before])
    return np.union1d(sizes, crossings)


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
