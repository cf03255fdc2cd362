"""A triangle of losses to date, and a projection of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.errors import InputError
from claimlayer.ingest.book import ALL, Segment, latest_age_of, latest_of
from claimlayer.periods import Grid
from claimlayer.study.model import CellSection, ModelSection


@dataclass(frozen=True)
class Triangle:
    """`cumulative` is origins x ages on the study's basis, NaN where unobserved."""

    grid: Grid
    cumulative: Floats
    paid_to_date: Floats
    premium: Floats | None = None
    earned: float = 1.0
    name: str = ALL

    @classmethod
    def of(cls, segment: Segment) -> Triangle:
        return cls(segment.grid, segment.losses, segment.paid_to_date, segment.premium, segment.earned, segment.name)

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
    def future_and_tail(self) -> Mask:
        return np.pad(self.future, ((0, 0), (0, 1)), constant_values=True)

    @property
    def next_cell(self) -> Floats:
        """Origins x (ages + 1): 1 in each origin's first future cell."""
        return np.asarray(np.eye(self.grid.n_ages + 1)[self.latest_age + 1])

    def by_period(self, future: Floats) -> Floats:
        """Future cells (origins x (ages + 1) x ...) summed by period, from the next one on."""
        period = (np.arange(self.grid.n_ages + 1) - self.grid.elapsed[:, None]).clip(min=0)
        sums = np.zeros((period.max() + 1, *future.shape[2:]))
        for periods, own in zip(period, future, strict=True):
            np.add.at(sums, periods, own)
        return sums

    @property
    def required_premium(self) -> Floats:
        if self.premium is None or (self.premium < 0).any():
            raise InputError("it needs premium that is not negative, from losses.premium or an [exposure] table.")
        return self.premium

    def exposure(self, model: ModelSection) -> Floats:
        """By origin: what losses are divided by before they are modelled."""
        if model.per_exposure and not self.required_premium.all():
            raise InputError("model.per_exposure needs premium above zero in every origin.")
        return self.required_premium if model.per_exposure else np.ones(self.grid.n_origins)

    def named(self, cells: Sequence[CellSection]) -> Mask:
        """Origins x ages: these cells."""
        found = np.zeros(self.cumulative.shape, bool)
        for cell in cells:
            if cell.segment in (None, self.name):
                found |= np.outer(np.array(self.grid.origins) == cell.origin, np.array(self.grid.ages) == cell.age)
        return found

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


@dataclass(frozen=True)
class Opinions:
    """A standard normal for each replicate, to vary each figure that the user gives with an uncertainty."""

    tail: Floats
    loss_ratio: Floats


class TriangleMethod(Protocol):
    @property
    def triangle(self) -> Triangle: ...

    @property
    def warnings(self) -> list[str]: ...

    def project(self, cumulative: Floats, opinions: Opinions | None = None) -> Projection:
        """From origins x ages x replicates. A point estimate has no opinions."""
