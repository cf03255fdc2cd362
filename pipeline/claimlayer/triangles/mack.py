"""Mack's prediction error of the chain ladder, and Merz and Wuthrich's for the next year alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.errors import InputError
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.unpaid import Unpaid


@dataclass(frozen=True)
class Mack:
    """A part origin's share belongs to its pattern: each of its links, and that link's sigma, moves with the share."""

    ladder: ChainLadder

    @cached_property
    def _shares(self) -> Floats:
        return Unpaid(self.ladder, self.ladder).shares[:, 0]

    @cached_property
    def _pairs(self) -> tuple[Floats, Floats]:
        """Origins x links, before and after; zero where a link ratio is not used or does not start above zero."""
        if self.ladder.model.per_exposure:
            raise InputError("Mack's model weights by losses, so it takes no model.per_exposure.")
        cumulative = self.ladder.triangle.as_replicate[:, :, 0]
        used = self.ladder.usable & (cumulative[:, :-1] > 0)
        return cumulative[:, :-1] * used, cumulative[:, 1:] * used

    @cached_property
    def volumes(self) -> Floats:
        return np.asarray(self._pairs[0].sum(axis=0))

    @cached_property
    def variances(self) -> Floats:
        """Each link's sigma squared. With one ratio it follows Mack's rule from the two links before it."""
        before, after = self._pairs
        counts = np.count_nonzero(before, axis=0)
        if not (counts > 1).any():
            raise InputError("no link has two ratios that start above zero, so no variance can be estimated.")
        found = ratio(
            ratio((after - self.ladder.factors[:-1] * before) ** 2, before).sum(axis=0), np.maximum(counts - 1, 0)
        )
        for link in np.flatnonzero(counts == 1):
            earlier = found[max(link - 2, 0) : link] if link else found[counts > 1][:1]
            found[link] = min(*earlier, float(ratio(earlier[-1] ** 2, earlier[0])))
        return found

    @cached_property
    def _starts(self) -> Floats:
        """Origins x (links + tail): the losses that each future link starts from."""
        triangle = self.ladder.triangle
        future = self.ladder.project(triangle.as_replicate).future[:, :, 0]
        return np.asarray((triangle.latest[:, None] + future.cumsum(axis=1))[:, :-1] * triangle.future_and_tail[:, 1:])

    def _onward(self, horizon: Mask) -> Floats:
        """Origins x (links + tail): what a unit after each link is worth at the horizon."""
        links = np.where(horizon[:, 1:], self.ladder.factors, 1.0)
        onward = (
            np.cumprod(np.column_stack([links[:, 1:], np.ones(len(links))])[:, ::-1], axis=1)[:, ::-1] * horizon[:, 1:]
        )
        onward[-1] *= self._shares[max(horizon[-1].sum() - 1, 0)]
        return np.asarray(onward)

    def errors(self, horizon: Mask) -> Floats:
        """By origin and in total."""
        onward, variances = self._onward(horizon), np.append(self.variances, 0.0)
        of_links = np.append(ratio(self.variances, self.volumes), self.ladder.model.tail_sd**2)
        volumes = np.abs(self._starts)
        volumes[-1] = ratio(
            volumes[-1], np.abs(self._shares[:-1])
        )  # a part's variance falls with its size, not the square
        process, loads = (volumes * onward**2) @ variances, self._starts * onward
        return np.asarray(
            np.sqrt(np.append(process + loads**2 @ of_links, process.sum() + loads.sum(axis=0) ** 2 @ of_links))
        )

    def one_year_errors(self, horizon: Mask) -> Floats:
        """Next year's diagonal moves its own origins, and through the links that it revises, the younger ones."""
        triangle = self.ladder.triangle
        if triangle.grid.calendar.development_months != 12 or not horizon.all():
            raise InputError(
                "it measures the change in next year's estimate, so it needs yearly ages and cannot be backtested."
            )
        starts, onward = self._starts[:, :-1], self._onward(horizon)[:, :-1]
        is_next = triangle.latest_age[:, None] == np.arange(starts.shape[1])
        diagonal = np.abs(starts * is_next).sum(axis=0)
        surprise = self.variances * (diagonal + ratio(diagonal**2, self.volumes))
        loads = onward * np.where(is_next, ratio(starts, diagonal), ratio(starts, self.volumes + diagonal))
        return np.asarray(np.sqrt(np.vstack([loads, loads.sum(axis=0)]) ** 2 @ surprise))

    @property
    def warnings(self) -> list[str]:
        triangle = self.ladder.triangle
        skipped = self.ladder.usable & (self._pairs[0] == 0) & (triangle.as_replicate[:, 1:, 0] != 0)
        return ["link ratios that start from zero or less are left out of the variances."] * bool(skipped.any())
