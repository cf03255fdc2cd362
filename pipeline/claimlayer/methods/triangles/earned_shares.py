"""The share of a part origin's losses, at each age, that is on accidents up to the valuation date.

Links from earlier origins develop a part origin to a whole period's losses, so their result has to be cut. Claims show
by how much: the "early" accidents are those that came as early in every origin as the part origin's have. Each of
their links, over the whole triangle's, is how far the share moves in that step. Without claims, accidents are taken to
be even, and the share at an age is the time elapsed over the time covered by that age.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claimlayer.book.links import link_sums
from claimlayer.book.stacks import MixedStack
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.typed_links import log_development
from claimlayer.numerics.arrays import Floats, kept_share, ratio


class SharesByAge(NamedTuple):
    """The shares, and the early accidents' links that lead to each age. Both are (ages + 1) x replicates."""

    shares: Floats
    early_links: Floats


@dataclass(frozen=True)
class EarnedShares:
    """`weights` are the ladder's, origins x links. `typed` is links x 1, with NaN where the link is estimated.

    `late_links` are those given for after the last age, by the age at which each ends.
    """

    triangle: Triangle
    weights: Floats
    typed: Floats
    late_links: Mapping[int, float]

    @property
    def early_losses(self) -> Floats | None:
        """Origins x ages x 1: the losses of the early accidents, where claims show them."""
        return None if self.triangle.early is None else self.triangle.early.as_replicate

    def of(self, cumulative: Floats, early: Floats | None) -> SharesByAge:
        """Find the shares from all losses and from the early accidents', each origins x ages x replicates."""
        segment, grid = self.triangle.segment, self.triangle.grid
        covered = np.minimum(np.array([*grid.ages, grid.ages[-1]]) / grid.calendar.origin_months, 1.0)[:, None]
        last_complete_age = grid.reached[-1] - 1 - bool(grid.short_months)
        is_ahead = (np.arange(grid.n_ages + 1) > last_complete_age)[:, None]
        by_time = np.where(is_ahead, np.minimum(segment.earned / covered, 1.0), 1.0)
        if early is None:
            return SharesByAge(self._without_falls(segment.shared(by_time)), segment.shared(np.ones_like(by_time)))

        before, after = link_sums(cumulative, self.weights)
        early_before, early_after = link_sums(early, self.weights)
        is_link_ahead = is_ahead[1:-1]
        is_seen = (before > 0) & (after > 0) & (early_before > 0) & is_link_ahead
        early_links = np.where(is_seen, ratio(early_after, early_before), 1.0)

        # Accidents dated by period may run past the valuation date. That excess is taken off by time.
        excess = np.where(is_ahead, np.minimum(segment.earned / np.minimum(covered, segment.dated_share), 1.0), 1.0)
        learned_steps = ratio(early_links, ratio(after, before)) * (excess[1:-1] / excess[:-2])
        steps_by_time = by_time[1:-1] / by_time[:-2]

        # Before the origin is complete, a step is for accidents that are yet to come, whatever link is typed.
        is_complete = covered[:-2] == 1
        kept = np.where(is_complete, self._kept_under_typed_links, 1.0)
        steps = np.where(is_seen, kept * learned_steps + (1 - kept) * steps_by_time, steps_by_time)
        steps = steps * np.where(is_link_ahead & is_complete, self._lag_in_unseen_links[:-1], 1.0)
        early_links = kept * early_links + (1 - kept)

        starts_here = (before == 0) & (after > 0) & is_link_ahead  # there is no link, but the share can be seen
        shares = np.ones((grid.n_ages + 1, steps.shape[1]))
        for link, step in enumerate(steps):
            seen_share = ratio(early_after[link], after[link]) * excess[link + 1]
            shares[link + 1 :] = np.where(starts_here[link], seen_share, shares[link] * step)
        if covered[-1] == 1:
            shares[-1] *= self._lag_in_unseen_links[-1]
        return SharesByAge(self._without_falls(shares), np.pad(early_links, ((1, 1), (0, 0)), constant_values=1.0))

    def _without_falls(self, shares: Floats) -> Floats:
        """Raise the shares where a typed link is too low to bring in the accidents that they take out.

        At one month, a link of 2 and a share of a twelfth would take the losses below what has been paid. They may
        fall only as far as the typed link itself does, or as they would under the data's own.
        """
        grid = self.triangle.grid
        is_incomplete = self.triangle.segment.shared(np.array(grid.ages[:-1]) < grid.calendar.origin_months)[..., None]
        steps = ratio(shares[1:-1], shares[:-2], 1.0)
        least = np.minimum(np.minimum(self._selected_links, 1.0), self._own_links * steps)
        lifts = np.where(is_incomplete, np.maximum(ratio(least, self._selected_links * steps, 1.0), 1.0), 1.0)
        if (lifts == 1).all():
            return shares
        if self.triangle.segment.stacked_names:  # whose segments must all have the same shares
            raise MixedStack((lifts != 1).any(axis=(0, 2)), have_one_cause=False)
        lifted = lifts.cumprod(axis=0)
        return np.asarray(shares * np.concatenate([np.ones_like(lifted[:1]), lifted, lifted[-1:]]))

    @cached_property
    def _own_links(self) -> Floats:
        """Links x 1, as the data gives them."""
        return link_sums(self.triangle.as_replicate, self.weights).links

    @property
    def _selected_links(self) -> Floats:
        """Links x 1, with the typed ones in their places."""
        return np.where(np.isnan(self.typed), self._own_links, self.typed)

    @cached_property
    def _kept_under_typed_links(self) -> Floats:
        """Links x 1: how far early accidents still develop less than whole origins, as the data shows.

        A typed link is a whole origin's. At the data's own value or above, they lag as far as ever. At 1, no accident
        develops, so none can lag.
        """
        if self.early_losses is None or np.isnan(self.typed).all():
            return np.ones_like(self.typed)
        early_links = link_sums(self.early_losses, self.weights).links
        return kept_share(self._own_links - 1, self._selected_links - 1, early_links - self._own_links)

    @cached_property
    def _lag_in_unseen_links(self) -> Floats:
        """(Links + 1) x 1: early accidents' development over a whole origin's, in the links past the last that is seen.

        They are older than their origin's average accident by half of what is left of it, and so are that much further
        along the same pattern. The last row is for the late links together.
        """
        grid = self.triangle.grid
        is_unseen = self.triangle.pairs.sum(axis=0)[::-1].cumsum()[::-1] == 0
        if np.isnan(self.typed[is_unseen]).all() and not self.late_links:
            return np.ones((grid.n_ages, 1))
        late_ends = sorted(self.late_links)
        ages = np.array([*grid.ages, *late_ends])
        links = np.array([*self._selected_links[:, 0], *(self.late_links[end] for end in late_ends)])
        lead_months = (1 - self.triangle.segment.earned) * grid.calendar.origin_months / 2
        ahead = log_development(ages, links, ages + lead_months) - log_development(ages, links, ages)
        steps = np.diff([*ahead[: grid.n_ages], ahead[-1]])
        return np.where([*is_unseen, True], np.exp(steps), 1.0)[:, None]
