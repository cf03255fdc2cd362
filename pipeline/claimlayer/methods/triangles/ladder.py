"""The chain ladder's links, for many replicates at once. Replicates are on the last axis.

This module chooses the ratios that count, and lays typed links, curves and the tail over their averages. The averaging
itself is in `claimlayer.book.links`. The weights are always those of the actual triangle, in a replicate too.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from claimlayer.book.links import LinkSums, average_weights, link_sums
from claimlayer.book.stacks import refuse, remarks
from claimlayer.errors import listing
from claimlayer.methods.projection import Projection
from claimlayer.methods.triangles.credibility import Credibility, Evidence, Fellows
from claimlayer.methods.triangles.earned_shares import EarnedShares
from claimlayer.methods.triangles.tail import tail_factors, tail_warnings
from claimlayer.methods.triangles.tail_curves import CURVES, FittedCurve, fit_curve
from claimlayer.methods.triangles.triangle import AssumptionShocks, Triangle
from claimlayer.methods.triangles.typed_links import TAIL_START
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio, with_row
from claimlayer.study.judgement_sections import ULTIMATE, Curve
from claimlayer.study.model_section import ModelSection

_LEAST_LINK = 1e-6  # one that is zero or negative has no logarithm
CREDIBILITY = "credibility"  # the source of a link that leans on a pool or a benchmark


def usable_pairs(triangle: Triangle, model: ModelSection) -> Mask:
    """Origins x links: the link ratios that a model learns from. An excluded ratio takes no place in the window."""
    pairs = triangle.pairs & ~triangle.left_out(model)[:, 1:]
    if not (model.windows or model.latest_origins):
        return np.asarray(pairs)
    has_losses = triangle.as_replicate[..., 0] != 0
    windows = triangle.segment.shared(_windows(triangle, model))
    return _within_window(pairs, has_losses[:, :-1] | has_losses[:, 1:], windows)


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
    if not (n_high or n_low):
        return usable
    is_ranked = usable & ~np.isnan(ratios)
    n_ranked = is_ranked.sum(axis=0)
    by_size = np.argsort(np.where(is_ranked, ratios, np.nan), axis=0, kind="stable")  # NaN comes last
    rank = np.argsort(by_size, axis=0)
    is_extreme = is_ranked & ((rank < n_low) | (rank >= n_ranked - n_high))
    return np.asarray(usable & ~(is_extreme & (n_ranked > n_high + n_low)))


def develop(latest: Floats, latest_age: Ints, links: Floats) -> Floats:
    """Apply links x replicates to each origin from its latest age on. Gives increments, origins x ages x replicates."""
    future = np.zeros((len(latest), len(links) + 1, *links.shape[1:]))
    amount = np.broadcast_to(latest, future[:, 0].shape).copy()
    for age, link in enumerate(links, start=1):
        is_moving = latest_age < age
        if not is_moving.any():
            continue
        first = int(np.nonzero(is_moving)[0][0])  # the older origins are skipped, which halves the work
        step = np.multiply(amount[first:], link - 1, out=future[first:, age])
        step[~is_moving[first:]] = 0.0
        amount[first:] += step
    return future


@dataclass(frozen=True)
class Ladder:
    """A triangle's links under the study's exclusions, window, selected factors and tail.

    A link with no losses before it is taken as 1. `tail` is one that was worked out for each segment, and takes the
    place of the model's. `yearly_weight` is that of a diagonal, beside the one a year later.
    """

    triangle: Triangle
    model: ModelSection = field(default_factory=ModelSection)
    tail: Floats | None = None
    yearly_weight: float = 1.0

    def _for_replicates(self, by_link: Floats) -> Floats:
        """Shape a setting by link to broadcast against links x replicates, or a stack's."""
        return self.triangle.segment.shared(by_link)[..., None]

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
        return _within_window(cells, triangle.has_losses[:, None], triangle.segment.shared(sizes))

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
        exposure = self.triangle.exposure(self.model)[:, None]
        weights = average_weights(self.triangle.as_replicate[..., 0], self.usable, self.averages, exposure)
        if self.yearly_weight == 1:
            return weights
        grid = self.triangle.grid
        years_ago = -grid.periods_ahead[:, 1:].clip(max=0) * grid.calendar.development_months / 12
        return np.asarray(weights * self.triangle.segment.shared(self.yearly_weight**years_ago))

    @cached_property
    def evidence(self) -> Evidence:
        """What the triangle itself says of each link."""
        losses = self.triangle.as_replicate[..., 0]
        return Evidence.of(losses[:, :-1], losses[:, 1:], self.weights)

    def fellows(self, subject: str) -> Fellows | None:
        """What the segment's pool shows of its "links" or its "loss ratio", if the model pools."""
        segment = self.triangle.segment
        if not self.model.pool or not segment.fellows:
            return None
        found: Fellows | None = segment.fellows.get((subject, segment.basis, self.yearly_weight))
        return found and found.first(segment.grid.n_ages - 1 if subject == "links" else 1)

    @cached_property
    def credibility(self) -> Credibility | None:
        """How far each link leans on the pool or the benchmark; None if there is neither."""
        fellows, benchmark = self.fellows("links"), None
        if self.model.benchmark:
            by_link = [self.model.benchmark.get(age, np.nan) for age in self.triangle.grid.ages[1:]]
            benchmark = self.triangle.segment.shared(np.array(by_link))
        elif fellows is None:
            return None
        return Credibility.of(self.evidence, fellows, benchmark)

    @cached_property
    def _has_prior(self) -> Mask:
        return self.credibility.has_prior if self.credibility else np.zeros(self._sums.before.shape, bool)

    @cached_property
    def _benchmark_tail(self) -> Floats | None:
        """What the links have left of the benchmark's tail. Any other tail in the study comes first."""
        model, ages = self.model, np.array(self.triangle.grid.ages)
        if ULTIMATE not in model.benchmark or model.tail != 1 or model.tail_curve or self._has_typed_end:
            return None
        links = self._links_from(link_sums(self.triangle.as_replicate, self.weights))[..., 0]
        shares_after = np.clip(np.log(ages[1:] / model.benchmark[TAIL_START]) / np.diff(np.log(ages)), 0, 1)
        used = (self.triangle.segment.shared(shares_after) * np.log(links.clip(min=_LEAST_LINK))).sum(axis=0)
        whole = np.log(model.benchmark[ULTIMATE])
        return np.asarray(np.exp(np.clip(whole - used, min(whole, 0.0), max(whole, 0.0))))

    @property
    def _has_typed_end(self) -> bool:
        """Whether `factors` says anything of the development after the last age."""
        return any(end == ULTIMATE or int(end) > self.triangle.grid.ages[-1] for end in self.model.factors)

    @cached_property
    def factors(self) -> Floats:
        """The triangle's own links, and last the tail."""
        return self.links(self.triangle.as_replicate)[0][..., 0]

    @cached_property
    def unselected(self) -> Ladder:
        """The links as the data gives them, without typed factors, a curve or a prior."""
        if not (self.model.factors or self.model.tail_curve or self.credibility):
            return self
        plain: dict[str, object] = {"factors": {}, "tail_curve": None, "pool": False, "benchmark": {}}
        return Ladder(self.triangle, self.model.model_copy(update=plain))

    @cached_property
    def sources(self) -> list[str]:
        """Where each link comes from, and last the tail."""
        model = self.model
        leans = self._has_prior.reshape(len(self.averages), len(self.triangle.segment.names)).any(axis=1)
        estimated = np.where(leans, CREDIBILITY, np.array(self.averages, str))
        of_links = np.where(self._is_estimated, np.where(self._is_attached, model.tail_curve or "", estimated), "typed")
        if self._benchmark_tail is not None or (self.late_links and not self._has_typed_end and model.tail == 1):
            return [*of_links.tolist(), "benchmark"]
        if ULTIMATE in model.factors or not (model.tail_curve or model.tail == "fitted"):
            has_tail = ULTIMATE in model.factors or (self.factors[-1] != 1).any()
            return [*of_links.tolist(), "typed" if has_tail else "none"]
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
        is_degenerate: Mask = np.any((np.minimum(*sums) <= 0) & self._has_positive_sums[..., None], axis=0)
        links = self._links_from(sums)
        if shocks and not self._is_estimated.all():
            centre = link_sums(self.triangle.as_replicate if actual is None else actual, self.weights)
            own = centre.links
            # An average that has lost all its losses falls to 1, and takes the typed link with it in proportion.
            moved = np.where(sums.before != 0, links + ratio(sums.after, sums.before) - own, ratio(links, own, links))
            is_typed = self._for_replicates(~self._is_estimated)
            links = np.where(self._has_positive_sums[..., None] & is_typed, moved, links)
        links, tail, lacks_tail = self._with_tail(links)
        if shocks:
            tail = tail + self.model.tail_sd * shocks.tail
        return with_row(links, tail), is_degenerate | (lacks_tail & ~self._lacks_tail)

    def _with_tail(self, links: Floats) -> tuple[Floats, Floats, Mask]:
        """The links once any curve is attached, the tail, and the replicates to which none could be fitted."""
        model = self.model
        tail, lacks_tail = tail_factors(model.factors.get(ULTIMATE, model.tail), links)
        if self._benchmark_tail is not None:
            tail = tail * self._benchmark_tail[..., None]
        if self.tail is not None:
            return links, tail * self.tail[..., None], lacks_tail
        if model.tail_curve is None:
            return links, self._after_late_links(tail), lacks_tail
        own, fitted = self.curve(model.tail_curve), self.curve(model.tail_curve, links)
        refuse(
            self.triangle.segment.names,
            ~own.decays[..., 0],
            f'tail_curve = "{model.tail_curve}" gives no tail: it needs at least two links above 1, and a curve '
            "through them that falls towards 1. Change tail_fit_from, or give tail a factor.",
        )
        attached = np.where(fitted.decays, fitted.within, own.within)
        links = np.where(self._for_replicates(self._is_attached & self._is_estimated), attached, links)
        if ULTIMATE not in model.factors:
            tail = np.where(fitted.decays, fitted.tail, own.tail)
        return links, self._after_late_links(tail), ~fitted.decays

    @cached_property
    def late_links(self) -> dict[int, float]:
        """The typed links that end after the last age, by that end; or else the benchmark's."""
        last_age = self.triangle.grid.ages[-1]
        links = self.model.factors if self._has_typed_end else self.model.benchmark
        return {age: link for age, link in links.items() if isinstance(age, int) and age > last_age}

    def _after_late_links(self, tail: Floats) -> Floats:
        """The links past the last age, and then the tail. A fitted one keeps only the part that comes after them."""
        if not self.late_links:
            return tail
        grid, model = self.triangle.grid, self.model
        if model.tail_curve or model.tail == "fitted":
            curve = self.curve(model.tail_curve or "exponential")
            logs = np.log(curve.beyond)
            periods = (max(self.late_links) - grid.ages[-1]) / grid.calendar.development_months
            share_typed = self._for_replicates(np.clip(periods - np.arange(len(logs)), 0, 1))
            tail = tail ** (1 - curve.decays * ratio((logs * share_typed).sum(axis=0), logs.sum(axis=0)))
        return np.asarray(np.prod(list(self.late_links.values())) * tail)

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
        ages = self.triangle.grid.ages[1:]
        return self._for_replicates(np.array([self.model.factors.get(age, np.nan) for age in ages]))

    @cached_property
    def _is_estimated(self) -> Mask:
        """By link, for every segment of a stack."""
        return np.asarray(np.isnan(self._selected.ravel()))

    def _links_from(self, sums: LinkSums) -> Floats:
        """A link that leans on a prior is better known: its variance is Z times that of its own value."""
        estimated = sums.links
        if leaning := self.credibility:
            departure = np.sqrt(leaning.weight)[..., None] * (estimated - leaning.own[..., None])
            estimated = leaning.blended[..., None] + departure
        return np.where(np.isnan(self._selected), estimated, self._selected)

    @cached_property
    def _sums(self) -> LinkSums:
        """The triangle's own sums, by link."""
        sums = link_sums(self.triangle.as_replicate, self.weights)
        return LinkSums(sums.before[..., 0], sums.after[..., 0])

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
        typed = self._selected[..., 0]
        from_nothing = (before == 0) & (after > 0) & ((np.isnan(typed) & ~self._has_prior) | (typed == 1))
        return with_row(~np.logical_or.accumulate(from_nothing[::-1])[::-1], True)

    def developed(self, links: Floats) -> Floats:
        """(Ages + 1) x replicates: the share of the ultimate reached by each age, from (links + tail) x replicates."""
        return with_row(ratio(1.0, np.cumprod(links[::-1], axis=0)[::-1]) * self.has_begun[..., None], 1.0)

    @cached_property
    def part_origin(self) -> EarnedShares:
        """How the last origin is cut to the accidents up to the valuation date, under these links."""
        given = self._selected
        if self.credibility:  # to the early accidents, a link that leans on a prior is as one that is typed
            given = np.where(
                self._has_prior[..., None], self._links_from(link_sums(self.triangle.as_replicate, self.weights)), given
            )
        return EarnedShares(self.triangle, self.weights, given, self.late_links)

    @cached_property
    def earned_share(self) -> float:
        """The share of the last origin's ultimate that is on accidents up to the valuation date."""
        shares = self.part_origin.of(self.triangle.as_replicate, self.part_origin.early_losses).shares
        return float(shares[-1].item())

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
        triangle, factors = self.triangle, self.factors
        names, ages = triangle.segment.names, np.array(triangle.grid.ages[1:])
        warnings = []
        if self.model.tail == "fitted" and ULTIMATE not in self.model.factors:
            warnings += tail_warnings(self.model.tail, factors[:-1], names)
        if self.sources[-1] in CURVES:
            warnings += remarks(
                names,
                factors[-1] > factors[len(factors) // 3 : -1].prod(axis=0),
                lambda at: (
                    f"The {self.sources[-1]} curve gives a tail of {factors[-1][at]:.4g}, which is more "
                    "development than the last two thirds of the links show. Check it against a benchmark."
                ),
            )

        is_applied = (triangle.future[:, 1:] & (triangle.latest != 0)[:, None]).any(axis=0)
        is_applied &= triangle.segment.shared(self._is_estimated) & ~self._has_prior
        is_empty = is_applied & (self._sums.before == 0)
        is_negative = is_applied & ~is_empty & ~self._has_positive_sums
        warnings += remarks(
            names,
            is_empty.any(axis=0),
            lambda at: (
                f"The links to {listing(ages[is_empty[at]].tolist())} months have no losses to be estimated "
                "from, and are taken as 1. Development at those ages is not in the reserve."
            ),
        )
        return warnings + remarks(
            names,
            is_negative.any(axis=0),
            lambda at: (
                f"The links to {listing(ages[is_negative[at]].tolist())} months rest on sums that are zero or "
                "negative; distrust the reserve."
            ),
        )
