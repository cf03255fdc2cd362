"""The volume-weighted chain ladder, for many replicates at once. Replicates are on the last axis."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.errors import listing
from claimlayer.study.methods import ModelSection
from claimlayer.triangles.tail import NO_TAIL, tail_factors
from claimlayer.triangles.triangle import Projection, Triangle


def usable_pairs(triangle: Triangle, model: ModelSection) -> Mask:
    """Origins x links: the link ratios that a model learns from."""
    from_latest = triangle.pairs[::-1].cumsum(axis=0)[::-1]
    return np.asarray(triangle.pairs & (from_latest <= (model.latest_origins or len(from_latest))))


def link_sums(cumulative: Floats, usable: Mask) -> tuple[Floats, Floats]:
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

    def links(self, cumulative: Floats) -> tuple[Floats, Mask]:
        """(Links + tail) x replicates, and the replicates with a sum that has turned zero or negative."""
        before, after = link_sums(cumulative, self.usable)
        degenerate: Mask = np.any(np.minimum(before, after)[self._sound] <= 0, axis=0)
        links = ratio(after, before, 1.0)
        tail, no_tail = tail_factors(self.model.tail, links)
        return np.vstack([links, tail]), degenerate | (no_tail & ~self._lacks_tail)

    @cached_property
    def _lacks_tail(self) -> Mask:
        return tail_factors(self.model.tail, ratio(self._sums[1], self._sums[0], 1.0)[:, None])[1]

    def project(self, cumulative: Floats) -> Projection:
        links, degenerate = self.links(cumulative)
        latest = self.triangle.latest_in(cumulative)
        return Projection(latest, develop(latest, self.triangle.latest_age, links), degenerate)

    @cached_property
    def factors(self) -> Floats:
        """The triangle's own links, and last the tail."""
        return self.links(self.triangle.as_replicate)[0][:, 0]

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        before, after = link_sums(self.triangle.as_replicate, self.usable)
        return before[:, 0], after[:, 0]

    @cached_property
    def _sound(self) -> Mask:
        return (self._sums[0] > 0) & (self._sums[1] > 0)

    @property
    def warnings(self) -> list[str]:
        triangle, (before, _) = self.triangle, self._sums
        ages, origins = triangle.grid.ages, triangle.grid.origins
        applied = (triangle.future[:, 1:] & (triangle.latest != 0)[:, None]).any(axis=0)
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
        developing = (triangle.future[:, 1:] & (self.factors[:-1] > 1.01)).any(axis=1)
        if nil := [origins[origin] for origin in np.flatnonzero(developing & (triangle.latest == 0))]:
            found.append(f"Origins {listing(nil)} have no losses to date, so the chain ladder gives them no reserve.")
        return found
