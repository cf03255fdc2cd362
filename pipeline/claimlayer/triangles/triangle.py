"""A triangle of losses to date, and a projection of one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.ingest.book import Segment, latest_age_of, latest_of
from claimlayer.periods import Grid


@dataclass(frozen=True)
class Triangle:
    """`cumulative` is origins x ages on the study's basis, NaN where unobserved."""

    grid: Grid
    cumulative: Floats
    paid_to_date: Floats
    premium: Floats | None = None
    earned: float = 1.0

    @classmethod
    def of(cls, segment: Segment) -> Triangle:
        return cls(segment.grid, segment.losses, segment.paid_to_date, segment.premium, segment.earned)

    @cached_property
    def observed(self) -> Mask:
        return ~np.isnan(self.cumulative)

    @cached_property
    def increments(self) -> Floats:
        """NaN unless the cell and the one before it are both observed."""
        return np.diff(self.cumulative, axis=1, prepend=0.0)

    @cached_property
    def latest_age(self) -> Ints:
        return latest_age_of(self.cumulative)

    @cached_property
    def latest(self) -> Floats:
        return latest_of(self.cumulative)

    @cached_property
    def future(self) -> Mask:
        """Origins x ages: the cells beyond each origin's latest."""
        return np.arange(self.grid.n_ages) > self.latest_age[:, None]

    @cached_property
    def pairs(self) -> Mask:
        """Origins x links: where both ends of a link ratio are observed."""
        return self.observed[:, :-1] & self.observed[:, 1:]

    @cached_property
    def as_replicate(self) -> Floats:
        """Origins x ages x 1, with zeros for the unobserved: the form that every method takes."""
        return np.nan_to_num(self.cumulative)[:, :, None]

    def latest_in(self, cumulative: Floats) -> Floats:
        """Origins x replicates, from origins x ages x replicates."""
        latest: Floats = cumulative[np.arange(len(cumulative)), self.latest_age]
        return latest * (self.latest_age >= 0)[:, None]


@dataclass(frozen=True)
class Projection:
    """Expected development, for some replicates. A point estimate has one replicate.

    latest: origins x replicates, on the study's basis.
    future: origins x (ages + 1) x replicates, the increments to come; the last age is the tail.
    unreported: the part of `future` that is on claims not yet reported, if the method can tell.
    fallbacks: the replicates in which some link could not be estimated and a stated rule stood in.
    """

    latest: Floats
    future: Floats
    fallbacks: Mask
    unreported: Floats | None = None

    def earned(self, share: float) -> Projection:
        """Without the last origin's accidents that come after the valuation date.

        Links from earlier origins develop a part of an origin to the whole, so its ultimate is cut to `share`.
        """
        if share == 1:
            return self
        last = self.future[-1]
        timing = ratio(last, last.sum(axis=0))
        if self.unreported is not None:
            timing = ratio(self.unreported[-1], self.unreported[-1].sum(axis=0), timing)
        later = np.zeros_like(self.future)
        later[-1] = timing * (1 - share) * (self.latest[-1] + last.sum(axis=0))
        return replace(
            self, future=self.future - later, unreported=None if self.unreported is None else self.unreported - later
        )
