"""The volume-weighted chain ladder, for many replicates at once. Replicates are on the last axis."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.errors import listing
from claimlayer.study.model import ModelSection
from claimlayer.triangles.tail import NO_TAIL, tail_factors
from claimlayer.triangles.triangle import Opinions, Projection, Triangle


def usable_pairs(triangle: Triangle, model: ModelSection) -> Mask:
    """Origins x links: the link ratios that a model learns from."""
    return _latest(triangle.pairs, model) & ~triangle.named(model.exclude)[:, 1:]


def _latest(cells: Mask, model: ModelSection, more: int = 0) -> Mask:
    return np.asarray(cells & (cells[::-1].cumsum(axis=0)[::-1] <= (model.latest_origins or len(cells)) + more))


def link_sums(cumulative: Floats, usable: Mask | Floats) -> tuple[Floats, Floats]:
    """Links x replicates: the usable origins' losses before and after each link."""
    weights = usable.astype(float)
    return np.einsum("oj,ojr->jr", weights, cumulative[:, :-1]), np.einsum("oj,ojr->jr", weights, cumulative[:, 1:])


def develop(latest: Floats, latest_age: Ints, links: Floats) -> Floats:
    """Origins x (links + 1) x replicates: the increments that the links give after each latest age."""
    future = np.zeros((len(latest), len(links) + 1, links.shape[1]))
    amount = np.broadcast_to(latest, future[:, 0].shape).copy()
    for age, link in enumerate(links, start=1):
        is_moving = latest_age < age
        first = int(is_moving.argmax()) if is_moving.any() else len(latest)
        step = np.multiply(amount[first:], link - 1, out=future[first:, age])
        step[~is_moving[first:]] = 0.0
        amount[first:] += step
    return future


@dataclass(frozen=True)
class ChainLadder:
    """A link with nothing before it is taken as 1."""

    triangle: Triangle
    model: ModelSection = field(default_factory=ModelSection)

    @cached_property
    def usable(self) -> Mask:
        return usable_pairs(self.triangle, self.model)

    @cached_property
    def fitted_cells(self) -> Mask:
        """The increments that have residuals. An average of n links rests on the last n + 1 diagonals."""
        return _latest(~np.isnan(self.triangle.increments), self.model, 1) & ~self.triangle.named(self.model.exclude)

    @cached_property
    def weights(self) -> Floats:
        """Origins x links."""
        return self.usable / self.triangle.exposure(self.model)[:, None]

    @cached_property
    def _selected(self) -> Floats:
        """Links x 1; NaN where the link is estimated."""
        return np.array([self.model.factors.get(age, np.nan) for age in self.triangle.grid.ages[1:]])[:, None]

    def _estimate(self, before: Floats, after: Floats) -> tuple[Floats, Floats, Mask]:
        links = np.where(np.isnan(self._selected), ratio(after, before, 1.0), self._selected)
        return links, *tail_factors(self.model.tail, links)

    def links(self, cumulative: Floats, opinions: Opinions | None = None) -> tuple[Floats, Mask]:
        """(Links + tail) x replicates, and the replicates with a sum that has turned zero or negative."""
        before, after = link_sums(cumulative, self.weights)
        degenerate: Mask = np.any(np.minimum(before, after)[self._sound & np.isnan(self._selected[:, 0])] <= 0, axis=0)
        links, tail, no_tail = self._estimate(before, after)
        if opinions:
            tail = tail + self.model.tail_sd * opinions.tail
        return np.vstack([links, tail]), degenerate | (no_tail & ~self._lacks_tail)

    @cached_property
    def _lacks_tail(self) -> Mask:
        return self._estimate(*(own[:, None] for own in self._sums))[2]

    def project(self, cumulative: Floats, opinions: Opinions | None = None) -> Projection:
        links, degenerate = self.links(cumulative, opinions)
        latest = self.triangle.latest_in(cumulative)
        return Projection(latest, develop(latest, self.triangle.latest_age, links), degenerate)

    @cached_property
    def factors(self) -> Floats:
        """The triangle's own links, and last the tail."""
        return self.links(self.triangle.as_replicate)[0][:, 0]

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        before, after = link_sums(self.triangle.as_replicate, self.weights)
        return before[:, 0], after[:, 0]

    @cached_property
    def _sound(self) -> Mask:
        return (self._sums[0] > 0) & (self._sums[1] > 0)

    @property
    def link_warnings(self) -> list[str]:
        triangle, before, ages = self.triangle, self._sums[0], self.triangle.grid.ages
        applied = (triangle.future[:, 1:] & (triangle.latest != 0)[:, None]).any(axis=0) & np.isnan(
            self._selected[:, 0]
        )
        found = [NO_TAIL] * bool(self._lacks_tail[0])
        if empty := [ages[link + 1] for link in np.flatnonzero(applied & (before == 0))]:
            found.append(
                f"The links to {listing(empty)} months have no losses to be estimated from, and are taken as 1. "
                "Development at those ages is not in the reserve."
            )
        if negative := [ages[link + 1] for link in np.flatnonzero(applied & (before != 0) & ~self._sound)]:
            found.append(
                f"The links to {listing(negative)} months rest on sums that are zero or negative; distrust the reserve."
            )
        return found

    @property
    def warnings(self) -> list[str]:
        triangle, origins, found = self.triangle, self.triangle.grid.origins, self.link_warnings
        developing = (triangle.future[:, 1:] & (self.factors[:-1] > 1.01)).any(axis=1)
        if nil := [origins[origin] for origin in np.flatnonzero(developing & (triangle.latest == 0))]:
            found.append(f"Origins {listing(nil)} have no losses to date, so the chain ladder gives them no reserve.")
        return found
