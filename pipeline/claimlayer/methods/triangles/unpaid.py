"""From a method's projection of whole origins and whole periods to what is unpaid on the valuation date.

Two things can stand between them.

A part origin. At 30 June the last origin holds only the accidents of January to June, but links from earlier origins
develop it to a whole year's. Its expected losses at each age are therefore multiplied by a share: that which belongs to
accidents up to the valuation date. The share acts on what the method expects, never on what has been paid.

A short last period. Where the last diagonal has been annualised, the rest of its period is still to come. It becomes a
future increment in the latest cell, so that it has a cash flow and a range like any other.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from claimlayer.book.segment import cells_at
from claimlayer.book.stacks import At, remarks
from claimlayer.methods.projection import Projection
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import AssumptionShocks, Triangle
from claimlayer.numerics.arrays import Floats, ratio

if TYPE_CHECKING:
    from claimlayer.methods.triangles.triangle_method import TriangleMethod

_LONG_TAIL = 1.2  # with less, a part origin's head start is seldom worth over 2% of its ultimate


@dataclass(frozen=True)
class Unpaid:
    """A triangle method whose projections are of what is unpaid. Its ladder gives the part origin's shares."""

    method: TriangleMethod

    @property
    def ladder(self) -> Ladder:
        return self.method.ladder

    @property
    def triangle(self) -> Triangle:
        return self.ladder.triangle

    @cached_property
    def whole_point(self) -> Projection:
        """The method's own estimate, before either adjustment."""
        return self.method.project(self.triangle.as_replicate)

    @cached_property
    def point(self) -> Projection:
        return self.adjusted(self.whole_point, self.triangle.as_replicate, self.shares)

    @cached_property
    def shares(self) -> Floats:
        """(Ages + 1) x 1: the point estimate's share of the last origin at each age. All are 1 for a whole origin."""
        triangle = self.triangle
        if triangle.segment.earned == 1:
            return np.ones(self.whole_point.future.shape[1:])
        shares = self._attainable(self.whole_point, triangle.as_replicate, self.ladder.part_origin.early_losses)
        return np.broadcast_to(shares, self.whole_point.future.shape[1:])

    @property
    def _is_whole(self) -> bool:
        """Whether the valuation date ends both an origin and a period, so that there is nothing to adjust."""
        return self.triangle.segment.earned == 1 and not self.triangle.grid.short_months

    def project(
        self, cumulative: Floats, shocks: AssumptionShocks | None = None, early: Floats | None = None
    ) -> Projection:
        """From origins x ages x replicates.

        A resample of claims also gives `early`, the triangles of its early accidents, and gets shares of its own.
        """
        whole = self.method.project(cumulative, shocks)
        if self._is_whole:
            return whole
        shares = self.shares if early is None else self._attainable(whole, cumulative, early)
        return self.adjusted(whole, cumulative, shares)

    def adjusted(self, whole: Projection, cumulative: Floats, shares: Floats) -> Projection:
        """A projection of whole origins from `cumulative`, with the rest of a short period and the last origin cut."""
        triangle = self.triangle
        if self._is_whole:
            return whole
        rest, expected_rest = self._rests(whole, cumulative)
        future = whole.future.copy()
        future[cells_at(triangle.latest_age.clip(min=0))] += expected_rest
        if triangle.segment.earned < 1:
            start, path = self._last_path(whole, expected_rest)
            future[-1] = np.diff(path * shares, axis=0, prepend=start[None])
        return Projection(whole.latest - rest, future, whole.fallbacks)

    def _rests(self, whole: Projection, cumulative: Floats) -> tuple[Floats, Floats]:
        """Origins x replicates: what annualising added to the latest losses, and what the method expects for it."""
        triangle = self.triangle
        step = triangle.latest_in(np.diff(cumulative, axis=1, prepend=0.0))
        expected = step if whole.expected_step is None else whole.expected_step
        return step * triangle.rest_shares[..., None], expected * triangle.rest_shares[..., None]

    def _last_path(self, whole: Projection, expected_rest: Floats) -> tuple[Floats, Floats]:
        """The whole last origin's expected losses on the valuation date, and at each age from then on."""
        latest = (whole.latest if whole.expected_latest is None else whole.expected_latest)[-1]
        path = latest + whole.future[-1].cumsum(axis=0)
        start = np.broadcast_to(latest - expected_rest[-1], path.shape[1:])
        is_past = self.triangle.segment.shared(np.arange(len(path))) < self.triangle.latest_age[-1]
        return start, np.where(is_past[..., None], start, path)

    def _attainable(self, whole: Projection, cumulative: Floats, early: Floats | None) -> Floats:
        """The shares, raised where they would take back what has been paid.

        If accidents lean to the start of the period, an even share can be less than the part origin has paid already.
        Its payments are then held level until the share catches up with them, unless recoveries explain the fall.
        """
        shares, early_links = self.ladder.part_origin.of(cumulative, early)
        if self.triangle.segment.basis != "paid":
            return shares
        paid, path = self._last_path(whole, self._rests(whole, cumulative)[1])
        links = ratio(path, np.concatenate([paid[None], path[:-1]]), 1.0)
        lowest_links = np.minimum(np.minimum(links, early_links), 1.0)
        attainable = np.empty_like(path)
        for age in range(len(path) - 1):
            paid = np.maximum(path[age] * shares[age], paid * lowest_links[age])
            attainable[age] = ratio(paid, path[age], shares[age])
        attainable[-1] = attainable[-2] * ratio(shares[-1], shares[-2], 1.0)
        return attainable

    def warnings(self) -> list[str]:
        """Say so if the part origin takes a long tail, or has outrun its share, or is projected to."""
        triangle, tail = self.triangle, self.ladder.factors[-1]
        warnings = self._warnings_of_share()
        if triangle.early and triangle.segment.earned < 1 and tail > _LONG_TAIL:
            warnings.append(
                f"Origin {triangle.grid.origins[-1]} takes a whole origin's tail, {tail:.3f}, though its accidents "
                "will be further along by the last age. So its reserve is too high; type the later links instead."
            )
        return warnings

    def _warnings_of_share(self) -> list[str]:
        triangle = self.triangle
        if triangle.segment.earned == 1:
            return []
        origin = triangle.grid.origins[-1]
        share = f"{self.ladder.earned_share:.1%} of a whole origin's expected ultimate"
        has_stopped = np.abs(self.point.future[-1, :-1, ..., 0]).sum(axis=0) <= 1e-9 * np.abs(triangle.latest[-1])

        def words(at: At) -> str:
            if has_stopped[at]:
                text = (
                    f"Origin {origin} has already paid more than {share}, so a triangle method develops it no further."
                )
            else:
                text = f"Origin {origin} passes {share} before its last age, so a triangle method then holds it level."
            return text if triangle.early else f"{text} Claims with accident dates would show if accidents come early."

        return remarks(triangle.segment.names, self.shares[-1, ..., 0] > self.ladder.earned_share * (1 + 1e-9), words)
