"""Mack's (1993) prediction error of the chain ladder, and Merz and Wuthrich's (2008) for the next year alone.

Given losses C at one age, those at the next have mean link x C and variance sigma^2 x C. An error made in one step is
carried to the ultimate by the links that follow it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimlayer.book.stacks import remarks
from claimlayer.errors import InputError
from claimlayer.methods.triangles.chain_ladder import ChainLadderMethod
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.link_variances import informative_pairs, link_variances
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, Mask, ratio, with_columns, with_row
from claimlayer.ranges.distribution import with_total


@dataclass(frozen=True)
class Mack:
    """A part origin's share belongs to its pattern: each of its links, and that link's sigma, moves with the share."""

    ladder: Ladder

    @cached_property
    def _shares(self) -> Floats:
        return Unpaid(ChainLadderMethod(self.ladder)).shares[..., 0]

    @cached_property
    def volumes(self) -> Floats:
        """By link: the losses that it was estimated from. An average that is not by volume is worth fewer."""
        before, weights = informative_pairs(self.ladder)[0], self.ladder.weights
        return ratio((weights * before).sum(axis=0) ** 2, (weights**2 * before).sum(axis=0))

    @cached_property
    def variances(self) -> Floats:
        """Each link's sigma squared."""
        return link_variances(self.ladder)

    @cached_property
    def _starts(self) -> Floats:
        """Origins x (links + tail): the losses that each future link starts from."""
        triangle = self.ladder.triangle
        future = self.ladder.project(triangle.as_replicate).future[..., 0]
        return np.asarray((triangle.latest[:, None] + future.cumsum(axis=1))[:, :-1] * triangle.future_and_tail[:, 1:])

    def _onward(self, horizon: Mask) -> Floats:
        """Origins x (links + tail): what a unit of losses after each link is worth at the horizon."""
        is_within = self.ladder.triangle.segment.shared(horizon[:, 1:])
        later_links = with_columns(np.where(is_within, self.ladder.factors, 1.0)[:, 1:], 1.0)
        onward = np.cumprod(later_links[:, ::-1], axis=1)[:, ::-1] * is_within
        onward[-1] *= self._shares[max(horizon[-1].sum() - 1, 0)]
        return np.asarray(onward)

    def errors(self, horizon: Mask) -> Floats:
        """The prediction error by origin and in total."""
        return np.asarray(np.sqrt(sum(self.error_variances(horizon))))

    def error_variances(self, horizon: Mask) -> tuple[Floats, Floats]:
        """The process and the parameter variance. Origins share their links, so their parameter errors add up."""
        onward = self._onward(horizon)
        volumes = np.abs(self._starts)
        volumes[-1] = ratio(volumes[-1], np.abs(self._shares[:-1]))  # a part's variance goes with its size, unsquared
        process = (volumes * onward**2 * with_row(self.variances, 0.0)).sum(axis=1)
        of_links = ratio(self.variances, self.volumes)
        if leaning := self.ladder.credibility:  # a link with no losses of its own is as uncertain as its prior
            of_links = leaning.weight * of_links + (1 - self.ladder.evidence.says) * leaning.between
        of_links = with_row(of_links, self.ladder.model.tail_sd**2)
        sensitivity = self._starts * onward  # of the reserve to each link
        return with_total(process), (with_total(sensitivity) ** 2 * of_links).sum(axis=1)

    def one_year_errors(self, horizon: Mask) -> Floats:
        """The error of next year's re-estimate, by origin and in total.

        Next year's diagonal moves the origins that it falls on, and through the links it revises, the younger ones.
        """
        triangle = self.ladder.triangle
        if triangle.grid.calendar.development_months != 12 or not horizon.all():
            raise InputError(
                "it measures the change in next year's estimate, so it needs yearly ages and cannot be backtested."
            )
        starts, onward = self._starts[:, :-1], self._onward(horizon)[:, :-1]
        is_next = triangle.latest_age[:, None] == triangle.segment.shared(np.arange(starts.shape[1]))
        diagonal = np.abs(starts * is_next).sum(axis=0)
        surprise = self.variances * (diagonal + ratio(diagonal**2, self.volumes))  # each new cell's error variance
        sensitivity = onward * np.where(is_next, ratio(starts, diagonal), ratio(starts, self.volumes + diagonal))
        return np.asarray(np.sqrt((with_total(sensitivity) ** 2 * surprise).sum(axis=1)))

    def warnings(self) -> list[str]:
        triangle = self.ladder.triangle
        has_losses_after = triangle.as_replicate[:, 1:, ..., 0] != 0
        is_left_out = self.ladder.usable & (informative_pairs(self.ladder)[0] == 0) & has_losses_after
        text = "link ratios that start from zero or less are left out of the variances."
        return remarks(triangle.segment.names, is_left_out.any(axis=(0, 1)), text)
