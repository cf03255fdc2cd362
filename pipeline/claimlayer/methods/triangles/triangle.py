"""A triangle of losses to date, as the methods fit it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.book.segment import Segment, cells_at, latest_age_of
from claimlayer.book.stacks import refuse, remarks
from claimlayer.errors import InputError, listing
from claimlayer.numerics.arrays import Floats, Ints, Mask, nan_as_zero, ratio, with_columns
from claimlayer.periods import Grid
from claimlayer.study.judgement_sections import CellSection
from claimlayer.study.model_section import ModelSection


class Triangle:
    """A segment's losses as the methods fit them. `cumulative` is origins x ages, NaN where unobserved.

    It keeps the segment without its claims, so that it is cheap to send to a worker. `early` is the triangle of the
    accidents that are like a part origin's, where claims show them. A stack's arrays have an axis of segments too.
    """

    def __init__(self, segment: Segment) -> None:
        self.segment = segment
        if segment.blocks is not None or segment.exposure is not None:
            self.segment = replace(segment, blocks=None, covariates=pl.DataFrame(), exposure=None)
        self.early = Triangle(segment.early.segment) if segment.early else None

    @property
    def grid(self) -> Grid:
        return self.segment.grid

    @cached_property
    def cumulative(self) -> Floats:
        return self.segment.losses

    @cached_property
    def paid_to_date(self) -> Floats:
        return self.segment.paid_to_date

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
    def latest_cells(self) -> tuple[Ints, ...]:
        """The index of each origin's latest cell. Without its first part, it picks from figures by age."""
        return cells_at(self.latest_age)

    @cached_property
    def latest(self) -> Floats:
        return nan_as_zero(self.cumulative[self.latest_cells])

    @cached_property
    def rest_shares(self) -> Floats:
        """By origin: the share of the latest increment that is still to come, where a short diagonal is annualised."""
        if not self.grid.short_months:
            return np.zeros(self.latest_age.shape)
        rest = (self.cumulative - self.segment.recorded_losses)[self.latest_cells]
        step = nan_as_zero(self.increments[self.latest_cells])
        is_short = self.grid.periods_ahead[self.latest_cells[:2]] == 0
        usual = self.grid.short_months / self.grid.calendar.development_months
        return np.asarray(ratio(nan_as_zero(rest), step, usual) * is_short)

    @cached_property
    def recorded_latest(self) -> Floats:
        """By origin: the latest losses, without what annualising adds to them."""
        return nan_as_zero(self.segment.recorded_losses[self.latest_cells])

    @cached_property
    def future(self) -> Mask:
        """Origins x ages: the cells beyond each origin's latest."""
        return self.segment.shared(np.arange(self.grid.n_ages)) > self.latest_age[:, None]

    @cached_property
    def future_and_tail(self) -> Mask:
        """Origins x (ages + 1): the future cells, and the tail after them."""
        return with_columns(self.future, True)

    @property
    def next_cell(self) -> Floats:
        """Origins x (ages + 1): 1 in each origin's first future cell."""
        ages = self.segment.shared(np.arange(self.grid.n_ages + 1))
        return np.asarray(ages == self.latest_age[:, None] + 1, float)

    def _periods_of(self, n_columns: int) -> Ints:
        """Origins x columns: the periods ahead in which future cells fall. A tail may have a column for each period.

        Period 0 is the rest of a short last period. What is overdue, such as an old origin's tail, falls in period 1.
        """
        period = np.arange(1, n_columns + 1) - self.grid.elapsed[:, None]
        is_rest = (period == 0) & (self.grid.short_months > 0)
        is_rest[:, self.grid.n_ages :] = False
        return np.where(is_rest, 0, period.clip(min=1))

    def by_period(self, future: Floats) -> Floats:
        """Future cells (origins x (ages + 1) x ...) summed by the periods ahead in which they fall."""
        period = self._periods_of(future.shape[1])
        sums = np.zeros((period.max() + 1, *future.shape[2:]))
        for periods, cells in zip(period, future, strict=True):
            np.add.at(sums, periods, cells)
        return sums

    def by_origin_and_period(self, future: Floats) -> Floats:
        """Future cells, origins x (ages + 1), as origins x periods ahead."""
        period = self._periods_of(future.shape[1])
        sums = np.zeros((len(future), period.max() + 1, *future.shape[2:]))
        np.add.at(sums, (np.arange(len(future))[:, None], period), future)
        return sums

    def premium(self, *, needed: Mask | bool = True) -> Floats:
        """By origin, each for its whole period. Refuses if an origin that is `needed` has losses and no premium.

        An origin with neither is taken as not written, and has 0; see `is_unwritten`.
        """
        premium, names = self.segment.premium, self.segment.names
        no_premium = "it needs premium that is not negative, from losses.premium or an [exposure] table."
        if premium is None:
            raise InputError(no_premium)
        refuse(names, np.isnan(premium).all(axis=0) | (premium < 0).any(axis=0), no_premium)
        lacking = np.isnan(premium) & needed & self.has_losses
        refuse(
            names,
            lacking.any(axis=0),
            lambda at: (
                f"origins {listing(self.origins_where(lacking[at]))} have losses and no premium. A missing "
                "premium is not a zero: add it."
            ),
        )
        return nan_as_zero(premium)

    @cached_property
    def has_losses(self) -> Mask:
        return np.asarray(self.as_replicate[..., 0].any(axis=1))

    @property
    def is_unwritten(self) -> Mask:
        """The origins of which no losses are expected: their premium is zero, or they have neither it nor losses."""
        premium = self.segment.premium
        if premium is None:
            return np.zeros_like(self.has_losses)
        return np.asarray((premium == 0) | (np.isnan(premium) & ~self.has_losses))

    def of_origins(self, chosen: Mask, text: str) -> list[str]:
        """A warning for each segment that has any of the chosen origins. Their names go in the text's {}."""
        return remarks(
            self.segment.names, chosen.any(axis=0), lambda at: text.format(listing(self.origins_where(chosen[at])))
        )

    def origins_where(self, chosen: Mask) -> list[str]:
        """The names of some origins, for a message."""
        return [self.grid.origins[origin] for origin in np.flatnonzero(chosen)]

    def exposure(self, model: ModelSection) -> Floats:
        """By origin: what losses are divided by before they are modelled."""
        if not model.per_exposure:
            return np.ones(self.latest_age.shape)
        premium = self.premium()
        cause = "model.per_exposure needs premium above zero in every origin with losses."
        refuse(self.segment.names, (self.has_losses & (premium == 0)).any(axis=0), cause)
        largest = premium.max(axis=0)
        return np.where(premium > 0, premium, np.where(largest > 0, largest, 1.0))

    def named(self, cells: Sequence[CellSection]) -> Mask:
        """Origins x ages: the cells that these entries of the study name, in this segment."""
        is_named = np.zeros(self.cumulative.shape, bool)
        for cell in cells:
            is_here = np.array([cell.segment in (None, name) for name in self.segment.names])
            is_cell = np.outer(np.array(self.grid.origins) == cell.origin, np.array(self.grid.ages) == cell.age)
            is_named |= self.segment.shared(is_cell) & is_here
        return is_named

    def left_out(self, model: ModelSection) -> Mask:
        """Origins x ages: the cells that the study excludes, one by one or by their diagonal."""
        cells = self.named(model.exclude)
        for text in model.exclude_diagonals:
            cells |= self.segment.shared(np.isin(self.grid.periods_ahead, self.grid.diagonals_in(text)))
        return cells

    @cached_property
    def link_ratios(self) -> Floats:
        """Origins x links; NaN where either end is unobserved, or the first is zero."""
        return ratio(self.cumulative[:, 1:], self.cumulative[:, :-1], np.nan)

    @cached_property
    def pairs(self) -> Mask:
        """Origins x links: where both ends of a link ratio are observed."""
        return self.observed[:, :-1] & self.observed[:, 1:]

    @cached_property
    def as_replicate(self) -> Floats:
        """Origins x ages x 1, with zeros for the unobserved: the form that every method takes."""
        return nan_as_zero(self.cumulative)[..., None]

    def latest_in(self, cumulative: Floats) -> Floats:
        """Pick each origin's latest cell out of origins x ages x replicates; zeros for an origin that has none."""
        latest: Floats = cumulative[self.latest_cells]
        return latest * (self.latest_age >= 0)[..., None]


@dataclass(frozen=True)
class AssumptionShocks:
    """A standard normal for each replicate, by which to vary each figure that the user gives with an uncertainty."""

    tail: Floats
    loss_ratio: Floats
