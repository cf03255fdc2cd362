"""The chain ladder's links, for many replicates at once. Replicates are on the last axis.

The link from age j to the next is sum(w C[j + 1]) / sum(w C[j]), over the origins that show both ages. An origin's
weight w is 1, or 1 / premium with `per_exposure`, or 0 if the study leaves its ratio out. For a simple average it is
1 / C[j], and for a regression C[j], both as they are in the actual triangle.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, kept_share, ratio
from claimlayer.errors import InputError, listing
from claimlayer.study.judgement_sections import ULTIMATE, Curve
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.tail import tail_factors, tail_warnings
from claimlayer.triangles.tail_curves import CURVES, FittedCurve, fit_curve
from claimlayer.triangles.triangle import AssumptionShocks, Projection, Triangle
from claimlayer.triangles.typed_links import log_development


class LinkSums(NamedTuple):
    """The usable origins' losses before each link and after it."""

    before: Floats
    after: Floats


def usable_pairs(triangle: Triangle, model: ModelSection) -> Mask:
    """Origins x links: the link ratios that a model learns from. An excluded ratio takes no place in the window."""
    pairs = triangle.pairs & ~triangle.left_out(model)[:, 1:]
    has_losses = np.nan_to_num(triangle.cumulative) != 0
    return _within_window(pairs, has_losses[:, :-1] | has_losses[:, 1:], _windows(triangle, model))


def _windows(triangle: Triangle, model: ModelSection) -> Floats:
    """By link: how many ratios it takes, which is infinite where there is no window."""
    return np.array([model.windows.get(age, model.latest_origins or np.inf) for age in triangle.grid.ages[1:]])


def _within_window(cells: Mask, counts: Mask, sizes: Floats) -> Mask:
    """In each column, the cells from the last up to the `sizes`-th of those that count."""
    counted = cells & counts
    n_later = counted[::-1].cumsum(axis=0)[::-1] - counted
    return np.asarray(cells & (n_later < sizes))


def without_extremes(ratios: Floats, usable: Mask, n_high: int, n_low: int) -> Mask:
    """Drop each link's highest and lowest ratios, where at least one is left. A ratio from nothing, NaN, stays."""
    kept = usable.copy()
    for link in range(usable.shape[1] if n_high or n_low else 0):
        origins = np.flatnonzero(usable[:, link] & ~np.isnan(ratios[:, link]))
        if len(origins) > n_high + n_low:
            by_size = origins[np.argsort(ratios[origins, link], kind="stable")]
            kept[by_size[:n_low], link] = kept[by_size[len(by_size) - n_high :], link] = False
    return kept


def link_sums(cumulative: Floats, weights: Mask | Floats) -> LinkSums:
    """Sum origins x ages x replicates over origins, by weights that are origins x links. Gives links x replicates."""
    weights = weights.astype(float)
    return LinkSums(
        np.einsum("oj,ojr->jr", weights, cumulative[:, :-1]), np.einsum("oj,ojr->jr", weights, cumulative[:, 1:])
    )


def develop(latest: Floats, latest_age: Ints, links: Floats) -> Floats:
    """Apply links x replicates to each origin from its latest age on. Gives increments, origins x ages x replicates."""
    future = np.zeros((len(latest), len(links) + 1, links.shape[1]))
    amount = np.broadcast_to(latest, future[:, 0].shape).copy()
    for age, link in enumerate(links, start=1):
        is_moving = latest_age < age
        if not is_moving.any():
            continue
        first = int(is_moving.argmax())  # the older origins are skipped, which halves the work
        step = np.multiply(amount[first:], link - 1, out=future[first:, age])
        step[~is_moving[first:]] = 0.0
        amount[first:] += step
    return future


@dataclass(frozen=True)
class Ladder:
    """A triangle's links under the study's exclusions, window, selected factors and tail.

    A link with no losses before it is taken as 1.
    """

    triangle: Triangle
    model: ModelSection = field(default_factory=ModelSection)

    @cached_property
    def in_window(self) -> Mask:
        """Origins x links: the ratios that are not excluded, before the highest and lowest are dropped."""
        return usable_pairs(self.triangle, self.model)

    @cached_property
    def usable(self) -> Mask:
        """Origins x links: the ratios that the links are estimated from."""
        return without_extremes(self.triangle.link_ratios, self.in_window, self.model.drop_high, self.model.drop_low)

    @cached_property
    def fitted_cells(self) -> Mask:
        """Origins x ages: the increments that have residuals. An average of n ratios rests on n + 1 diagonals.

        A ratio that is dropped for being the highest or the lowest keeps its residual, or the range would shrink.
        """
        triangle, windows = self.triangle, _windows(self.triangle, self.model)
        cells = ~np.isnan(triangle.increments) & ~triangle.left_out(self.model)
        sizes = np.concatenate([windows[:1], windows]) + 1 if len(windows) else np.array([np.inf])
        return _within_window(cells, triangle.has_losses[:, None], sizes)

    @cached_property
    def averages(self) -> list[str]:
        """By link, the kind of its average."""
        average = self.model.average
        return [
            average if isinstance(average, str) else average.get(age, "volume") for age in self.triangle.grid.ages[1:]
        ]

    @cached_property
    def weights(self) -> Floats:
        """Origins x links: each origin's weight in a link's sums."""
        before, kinds = self.triangle.as_replicate[:, :-1, 0], np.array(self.averages, str)
        by_volume = self.usable / self.triangle.exposure(self.model)[:, None]
        return np.select(
            [kinds == "simple", kinds == "regression"], [ratio(self.usable, before), by_volume * before], by_volume
        )

    @cached_property
    def factors(self) -> Floats:
        """The triangle's own links, and last the tail."""
        return self.links(self.triangle.as_replicate)[0][:, 0]

    @cached_property
    def unselected(self) -> Ladder:
        """The links as the data gives them, without typed factors or a curve."""
        if not self.model.factors and not self.model.tail_curve:
            return self
        return Ladder(self.triangle, self.model.model_copy(update={"factors": {}, "tail_curve": None}))

    @cached_property
    def sources(self) -> list[str]:
        """Where each link comes from, and last the tail."""
        model = self.model
        of_links = np.where(
            self._is_estimated, np.where(self._is_attached, model.tail_curve or "", self.averages), "typed"
        )
        if ULTIMATE in model.factors or not (model.tail_curve or model.tail == "fitted"):
            return [*of_links.tolist(), "typed" if self.factors[-1] != 1 or ULTIMATE in model.factors else "none"]
        return [*of_links.tolist(), model.tail_curve or "fitted"]

    def links(
        self, cumulative: Floats, shocks: AssumptionShocks | None = None, actual: Floats | None = None
    ) -> tuple[Floats, Mask]:
        """Estimate (links + tail) x replicates, and say which replicates are degenerate.

        One is degenerate if a link's sum has turned zero or negative, or if it has lost its fitted tail. Replicates
        come with `shocks`. In them a typed factor moves as the average that it replaces does, from its value on the
        `actual` triangle: typing a factor says where the link is, and does not make it better known.
        """
        sums = link_sums(cumulative, self.weights)
        is_degenerate: Mask = np.any(np.minimum(sums.before, sums.after)[self._has_positive_sums] <= 0, axis=0)
        links = self._links_from(sums)
        if shocks and not self._is_estimated.all():
            centre = link_sums(self.triangle.as_replicate if actual is None else actual, self.weights)
            own = ratio(centre.after, centre.before, 1.0)
            # An average that has lost all its losses falls to 1, and takes the typed link with it in proportion.
            moved = np.where(sums.before != 0, links + ratio(sums.after, sums.before) - own, ratio(links, own, links))
            links = np.where((self._has_positive_sums & ~self._is_estimated)[:, None], moved, links)
        links, tail, lacks_tail = self._with_tail(links)
        if shocks:
            tail = tail + self.model.tail_sd * shocks.tail
        return np.vstack([links, tail]), is_degenerate | (lacks_tail & ~self._lacks_tail)

    def _with_tail(self, links: Floats) -> tuple[Floats, Floats, Mask]:
        """The links once any curve is attached, the tail, and the replicates to which none could be fitted."""
        model = self.model
        tail, lacks_tail = tail_factors(model.factors.get(ULTIMATE, model.tail), links)
        if model.tail_curve is None:
            return links, self._after_late_links(tail), lacks_tail
        own, fitted = self.curve(model.tail_curve), self.curve(model.tail_curve, links)
        if not own.decays[0]:
            raise InputError(
                f'tail_curve = "{model.tail_curve}" gives no tail: it needs at least two links above 1, and a curve '
                "through them that falls towards 1. Change tail_fit_from, or give tail a factor."
            )
        attached = np.where(fitted.decays, fitted.within, own.within)
        links = np.where((self._is_attached & self._is_estimated)[:, None], attached, links)
        if ULTIMATE not in model.factors:
            tail = np.where(fitted.decays, fitted.tail, own.tail)
        return links, self._after_late_links(tail), ~fitted.decays

    @cached_property
    def late_links(self) -> dict[int, float]:
        """The typed links that end after the last age, by that end."""
        last_age = self.triangle.grid.ages[-1]
        return {age: link for age, link in self.model.factors.items() if isinstance(age, int) and age > last_age}

    def _after_late_links(self, tail: Floats) -> Floats:
        """The links past the last age, and then the tail. A fitted one keeps only the part that comes after them."""
        if not self.late_links:
            return tail
        grid, model, later_share = self.triangle.grid, self.model, 1.0
        curve = self.curve(model.tail_curve or "exponential")
        if (model.tail_curve or model.tail == "fitted") and curve.decays[0]:
            reached = np.append(0.0, np.log(curve.beyond[:, 0]).cumsum())
            periods = (max(self.late_links) - grid.ages[-1]) / grid.calendar.development_months
            later_share -= float(ratio(np.interp(periods, np.arange(len(reached)), reached), reached[-1]))
        return np.asarray(np.prod(list(self.late_links.values())) * tail**later_share)

    def curve(self, curve: Curve, links: Floats | None = None) -> FittedCurve:
        """A curve through links x replicates; by default through the triangle's own, with any that are typed."""
        grid = self.triangle.grid
        if links is None:
            links = self._links_from(link_sums(self.triangle.as_replicate, self.weights))
        is_fitted = np.array(grid.ages[:-1]) >= (self.model.tail_fit_from or 0)
        return fit_curve(curve, links, is_fitted, 12 // grid.calendar.development_months)

    @cached_property
    def _is_attached(self) -> Mask:
        attach = self.model.tail_attach if self.model.tail_curve else None
        return np.array(self.triangle.grid.ages[:-1]) >= (attach or np.inf)

    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        """Develop each origin of origins x ages x replicates by that replicate's own links."""
        links, is_degenerate = self.links(cumulative, shocks)
        latest = self.triangle.latest_in(cumulative)
        return Projection(latest, develop(latest, self.triangle.latest_age, links), is_degenerate)

    @cached_property
    def _selected(self) -> Floats:
        """Links x 1: the study's selected factors, and NaN where the link is estimated."""
        return np.array([self.model.factors.get(age, np.nan) for age in self.triangle.grid.ages[1:]])[:, None]

    @cached_property
    def _is_estimated(self) -> Mask:
        return np.asarray(np.isnan(self._selected[:, 0]))

    def _links_from(self, sums: LinkSums) -> Floats:
        return np.where(np.isnan(self._selected), ratio(sums.after, sums.before, 1.0), self._selected)

    @cached_property
    def _sums(self) -> LinkSums:
        """The triangle's own sums, by link."""
        sums = link_sums(self.triangle.as_replicate, self.weights)
        return LinkSums(sums.before[:, 0], sums.after[:, 0])

    @cached_property
    def _has_positive_sums(self) -> Mask:
        return (self._sums.before > 0) & (self._sums.after > 0)

    @cached_property
    def _lacks_tail(self) -> Mask:
        """Whether the triangle itself has no fitted tail, in which case a replicate without one is nothing unusual."""
        links = self._links_from(link_sums(self.triangle.as_replicate, self.weights))
        return tail_factors(self.model.tail, links)[1]

    @cached_property
    def has_begun(self) -> Mask:
        """By age: False up to the last at which no origin had any losses yet, unless its link is typed and not 1.

        A link from nothing is taken as 1, as it has nothing to act on. In a pattern it means that none of the ultimate
        comes before it.
        """
        before, after = self._sums
        from_nothing = (before == 0) & (after > 0) & (self._is_estimated | (self._selected[:, 0] == 1))
        return np.append(~np.logical_or.accumulate(from_nothing[::-1])[::-1], True)

    def developed(self, links: Floats) -> Floats:
        """(Ages + 1) x replicates: the share of the ultimate reached by each age, from (links + tail) x replicates."""
        shares = ratio(1.0, np.cumprod(links[::-1], axis=0)[::-1]) * self.has_begun[:, None]
        return np.vstack([shares, np.ones(links.shape[1])])

    @cached_property
    def early_as_replicate(self) -> Floats | None:
        """Origins x ages x 1: the losses of the accidents that are like a part origin's, where claims show them."""
        return None if self.triangle.early is None else self.triangle.early.as_replicate

    def earned_shares(self, cumulative: Floats, early: Floats | None) -> tuple[Floats, Floats]:
        """The share of the last origin's losses at each age that is on accidents up to the valuation date.

        `early` holds the losses of the accidents that came as early in every origin. Each of its links, over the whole
        triangle's, is how far the share moves in that step. Without them accidents are taken to be even, and the share
        at an age is the time elapsed over the time covered by that age. Returns the shares and the early links that
        lead to each age, both (ages + 1) x replicates.
        """
        triangle, grid = self.triangle, self.triangle.grid
        segment, current = triangle.segment, grid.reached[-1] - 1
        covered = np.minimum(np.array([*grid.ages, grid.ages[-1]]) / grid.calendar.origin_months, 1.0)[:, None]
        is_ahead = (np.arange(grid.n_ages + 1) > current - bool(grid.short_months))[:, None]
        by_time = np.where(is_ahead, np.minimum(segment.earned / covered, 1.0), 1.0)
        if early is None:
            return by_time, np.ones_like(by_time)

        (before, after), (early_before, early_after) = (
            link_sums(losses, self.weights) for losses in (cumulative, early)
        )
        is_seen = (before > 0) & (after > 0) & (early_before > 0) & is_ahead[1:-1]
        early_links = np.where(is_seen, ratio(early_after, early_before), 1.0)
        # Accidents dated by period may run past the valuation date. That excess is taken off by time.
        excess = np.where(is_ahead, np.minimum(segment.earned / np.minimum(covered, segment.dated_share), 1.0), 1.0)
        learned = ratio(early_links, ratio(after, before)) * (excess[1:-1] / excess[:-2])
        steps_by_time = by_time[1:-1] / by_time[:-2]
        # Before the origin is complete, a step is for accidents that are yet to come, whatever link is typed.
        kept = np.where(covered[:-2] < 1, 1.0, self._kept_under_typed_links)
        steps = np.where(is_seen, kept * learned + (1 - kept) * steps_by_time, steps_by_time)
        steps = steps * np.where(is_ahead[1:-1] & (covered[:-2] == 1), self._lag_in_unseen_links, 1.0)
        early_links = kept * early_links + (1 - kept)
        starts_here = (before == 0) & (after > 0) & is_ahead[1:-1]  # there is no link, but the share can be seen
        shares = np.ones((grid.n_ages + 1, steps.shape[1]))
        for link, step in enumerate(steps):
            seen = ratio(early_after[link], after[link]) * excess[link + 1]
            shares[link + 1 :] = np.where(starts_here[link], seen, shares[link] * step)
        return shares, np.pad(early_links, ((1, 1), (0, 0)), constant_values=1.0)

    @cached_property
    def _kept_under_typed_links(self) -> Floats:
        """Links x 1: how far early accidents still develop less than whole origins, as the data shows.

        A typed link is a whole origin's. At the data's own value or above, they lag as far as ever. At 1, no accident
        develops, so none can lag.
        """
        if self.early_as_replicate is None or self._is_estimated.all():
            return np.ones_like(self._selected)
        early = link_sums(self.early_as_replicate, self.weights)
        own, of_early = ratio(self._sums.after, self._sums.before, 1.0)[:, None], ratio(early.after, early.before, 1.0)
        typed = np.where(np.isnan(self._selected), own, self._selected)
        return kept_share(own - 1, typed - 1, of_early - own)

    @cached_property
    def _lag_in_unseen_links(self) -> Floats:
        """Links x 1: early accidents' development over a whole origin's, in the links past the last that is seen.

        They are older than their origin's average accident by half of what is left of it, and so are that much further
        along the same pattern.
        """
        grid = self.triangle.grid
        is_unseen = self.triangle.pairs.sum(axis=0)[::-1].cumsum()[::-1] == 0
        if self._is_estimated[is_unseen].all():
            return np.ones_like(self._selected)
        links, ages = self._links_from(link_sums(self.triangle.as_replicate, self.weights))[:, 0], np.array(grid.ages)
        lead = (1 - self.triangle.segment.earned) * grid.calendar.origin_months / 2
        ahead = log_development(ages, links, ages + lead) - log_development(ages, links, ages)
        return np.where(is_unseen, np.exp(np.diff(ahead)), 1.0)[:, None]

    @cached_property
    def earned_share(self) -> float:
        """The share of the last origin's ultimate that is on accidents up to the valuation date."""
        return float(self.earned_shares(self.triangle.as_replicate, self.early_as_replicate)[0][-1, 0])

    def premium(self, *, needed: Mask | bool = True) -> Floats:
        """By origin: the premium to which a loss ratio is applied, before a part origin is cut to its earned share.

        Premium given as earned to date comes out of that cut as it was given, whatever the share is.
        """
        segment, premium = self.triangle.segment, self.triangle.premium(needed=needed)
        if segment.is_premium_earned and self.earned_share > 0:
            premium[-1] *= segment.earned / self.earned_share
        return premium

    def warnings(self) -> list[str]:
        """What is doubtful about the links that some origin's losses go through, and about a fitted tail."""
        triangle, ages = self.triangle, np.array(self.triangle.grid.ages[1:])
        is_applied = (triangle.future[:, 1:] & (triangle.latest != 0)[:, None]).any(axis=0) & self._is_estimated
        is_empty = self._sums.before == 0
        warnings = [] if ULTIMATE in self.model.factors else tail_warnings(self.model.tail, self.factors[:-1])
        if self.sources[-1] in CURVES and self.factors[-1] > self.factors[len(self.factors) // 3 : -1].prod():
            warnings.append(
                f"The {self.sources[-1]} curve gives a tail of {self.factors[-1]:.4g}, which is more development than "
                "the last two thirds of the links show. Check it against a benchmark."
            )
        if empty := ages[is_applied & is_empty].tolist():
            warnings.append(
                f"The links to {listing(empty)} months have no losses to be estimated from, and are taken as 1. "
                "Development at those ages is not in the reserve."
            )
        if negative := ages[is_applied & ~is_empty & ~self._has_positive_sums].tolist():
            warnings.append(
                f"The links to {listing(negative)} months rest on sums that are zero or negative; distrust the reserve."
            )
        return warnings
